"""NetCDF files and xarray Datasets."""

from pathlib import Path
from typing import Any

from aphynity_jax.data.reading import limits
from aphynity_jax.data.reading.memory import from_mapping
from aphynity_jax.data.reading.options import Options
from aphynity_jax.data.reading.table import Variables
from aphynity_jax.errors import AphynityError


def read_netcdf(path: Path, options: Options) -> Variables:
    label = str(path)
    limits.check_limit(label, path.stat().st_size, limits.MAX_ARRAY_BYTES, "bytes")
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    try:
        import xarray

        if not classic:
            import h5netcdf  # noqa: F401

            _check_expansion(path)
    except ImportError as error:
        raise AphynityError(
            f"Reading {path} needs {error.name}. Install it: pip install 'aphynity-jax[netcdf]'"
        ) from None
    engine = "scipy" if classic else "h5netcdf"
    # A duration stays in the unit that its author chose.
    with xarray.open_dataset(path, engine=engine, decode_timedelta=False) as dataset:
        return from_dataset(label, dataset.load())


def from_dataset(label: str, dataset: Any) -> Variables:
    variables = dataset.variables
    return from_mapping(
        label,
        {name: variable.values for name, variable in variables.items()},
        dimensions={str(name): tuple(map(str, v.dims)) for name, v in variables.items()},
        details={"format": "NetCDF"},
    )


def _check_expansion(path: Path) -> None:
    """Through h5py, because xarray loads the coordinates as it opens a file."""
    import h5py

    sizes: list[tuple[int, int]] = []

    def note(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.size:
            sizes.append((item.size, item.nbytes))

    with h5py.File(path, "r") as file:
        file.visititems(note)
    values, size = sum(count for count, _ in sizes), sum(size for _, size in sizes)
    limits.check_limit(str(path), values, limits.MAX_ARRAY_VALUES, "values")
    limits.check_limit(str(path), size, limits.MAX_ARRAY_BYTES, "bytes once expanded")
