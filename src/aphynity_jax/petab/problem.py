"""`read_petab`, and the tables that PEtab's tools read back."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.locations import replacing
from aphynity_jax.model.physics import Physics

if TYPE_CHECKING:
    from aphynity_jax.petab.translation import Translation

_MODEL_FILE = """import aphynity_jax as ap

FILES = {{
{files}}}
physics, data = ap.read_petab(FILES)
residual = None
"""
Source = str | os.PathLike[str] | Mapping[str, bytes]


def read_petab(
    path: Source, guesses: Mapping[str, float] | None = None
) -> tuple[Physics, Trajectories]:
    """The physics and the data of a PEtab problem, of version 1 or 2, whose model is SBML.

    It needs the `petab` extra. What is not supported is refused by name.

    Args:
        path: Its YAML file. Or its files' contents by name, with that one first.
        guesses: By parameter, on the linear scale. Default: the nominal values.

    Example:
        >>> model, measured = ap.read_petab("tutorials/petab/problem.yaml")  # doctest: +SKIP
    """
    found = translated(path, guesses)
    return found.physics, found.data


def translated(path: Source, guesses: Mapping[str, float] | None = None) -> "Translation":
    try:
        from aphynity_jax.petab.tables import tables_of
        from aphynity_jax.petab.translation import Translation
    except ImportError as error:
        raise AphynityError(
            f"Reading PEtab needs {error.name}. Install aphynity-jax[petab]."
        ) from error
    files = path if isinstance(path, Mapping) else files_of(Path(path))
    first = next(iter(files))
    description = _description(first, files[first])
    with TemporaryDirectory() as folder:
        # So that the libraries see only these files, and fetch nothing that the YAML names.
        for name in (first, *_named_files(description)):
            if name not in files:
                raise AphynityError(f"{first} names {name}, which is not among the files. Add it.")
            (place := Path(folder, _inside(name))).parent.mkdir(parents=True, exist_ok=True)
            place.write_bytes(files[name])
        try:
            tables = tables_of(Path(folder, first), int(str(description["format_version"])[0]))
        except AphynityError:
            raise
        except Exception as error:
            raise AphynityError(
                f"{first} cannot be read as a PEtab problem ({type(error).__name__}: {error}). "
                "Check it with petablint."
            ) from error
    for name in guesses or ():
        if name not in tables.parameters:
            raise unknown_name("parameter in guesses", name, tables.parameters)
    return Translation(tables, guesses or {})


def files_of(path: Path) -> dict[str, bytes]:
    """The YAML file, and those that it names."""
    try:
        files = {path.name: path.expanduser().read_bytes()}
        names = _named_files(_description(path.name, files[path.name]))
        return files | {
            name: (path.expanduser().parent / _inside(name)).read_bytes() for name in names
        }
    except OSError as error:
        raise AphynityError(
            f"Cannot read {error.filename}: {error.strerror}. Check the path."
        ) from None


def _description(name: str, text: bytes) -> dict[str, object]:
    import yaml

    try:
        found = yaml.safe_load(text)
    except yaml.YAMLError:
        found = None
    if not isinstance(found, dict) or str(found.get("format_version"))[0] not in "12":
        raise AphynityError(
            f"{name} has no format_version of 1 or 2. Give the problem's YAML file."
        )
    if found.get("extensions"):
        raise AphynityError(f"{name} uses extensions of PEtab, which are not supported.")
    return found


def _named_files(node: object, key: str = "") -> Iterator[str]:
    if isinstance(node, str) and key.endswith(("_file", "_files", "location")):
        yield node
    elif isinstance(node, list | dict):
        for inner, one in node.items() if isinstance(node, dict) else ((key, one) for one in node):
            yield from _named_files(one, str(inner))


def _inside(name: str) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts or ":" in name:
        raise AphynityError(f"The problem names {name}, which is outside its folder. Move it in.")
    return name


def model_file_of(path: Path) -> bytes:
    """A model file that holds the problem's files as data."""
    files = "".join(f"    {name!a}: {content!r},\n" for name, content in files_of(path).items())
    return _MODEL_FILE.format(files=files).encode()


def write_tables(
    path: Source,
    params: Mapping[str, float],
    predicted: Sequence[np.ndarray],
    files: Sequence[Path],
) -> None:
    """The parameter table with these values, and the simulations of each run's rows."""
    found = translated(path)
    measurements, parameters = (frame.copy() for frame in found.tables.frames)
    parameters["nominalValue"] = [params[name] for name in found.tables.parameters]
    measurements["measurement"] = [predicted[run][row, column] for run, row, column in found.places]
    simulations = measurements.rename(columns={"measurement": "simulation"})
    for file, frame in zip(files, (parameters.reset_index(), simulations), strict=True):
        with replacing(file) as partial:
            frame.to_csv(partial, sep="\t", index=False)
