"""Which reader takes which source. A new format is a reader and a line in `_SIGNATURES`."""

import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aphynity_jax.data.reading.matlab import read_matlab
from aphynity_jax.data.reading.memory import from_array, from_frame, from_mapping
from aphynity_jax.data.reading.netcdf import from_dataset, read_netcdf
from aphynity_jax.data.reading.numpy_files import read_npy, read_npz
from aphynity_jax.data.reading.options import Options
from aphynity_jax.data.reading.table import Table, Variables
from aphynity_jax.data.reading.text import read_text
from aphynity_jax.data.reading.workbook import read_workbook
from aphynity_jax.errors import AphynityError

Reader = Callable[[Path, Options], Table | Variables]


def _read_zip(path: Path, options: Options) -> Table | Variables:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return read_workbook(path, options)
    if any(name.endswith(".npy") for name in names):
        return read_npz(path, options)
    raise AphynityError(
        f"{path} is an archive, but neither an xlsx workbook nor an npz file. Unpack it, or save "
        "the data as CSV or xlsx."
    )


# The content decides, because instruments write text into files called .xls or .dat.
_SIGNATURES: dict[tuple[bytes, ...], Reader] = {
    (b"PK\x03\x04", b"PK\x05\x06"): _read_zip,
    (b"\xd0\xcf\x11\xe0",): read_workbook,
    (b"\x93NUMPY",): read_npy,
    (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"): read_matlab,
    (b"CDF\x01", b"CDF\x02", b"\x89HDF"): read_netcdf,
}


def open_source(source: Any, label: str, options: Options) -> Table | Variables:
    """`label` is what messages call a source that is not a file."""
    if isinstance(source, str | os.PathLike):
        return _open_file(Path(source).expanduser(), options)
    # By their attributes, so that neither pandas nor xarray has to be imported to ask.
    if hasattr(source, "data_vars"):
        return from_dataset(label, source)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return from_frame(label, source)
    if isinstance(source, Mapping):
        return from_mapping(label, source)
    if hasattr(source, "__array__"):
        return from_array(label, np.asanyarray(source))
    raise AphynityError(
        f"Cannot read data from a {type(source).__name__}. Give a path, a DataFrame, a mapping "
        "of arrays, an xarray Dataset, or a list of these."
    )


def _open_file(path: Path, options: Options) -> Table | Variables:
    try:
        if not path.exists():
            raise AphynityError(f"{path} does not exist. Check the path.")
        if not path.is_file():
            kind = "a folder" if path.is_dir() else "a pipe or a device"
            raise AphynityError(f"{path} is {kind}. Give the data files themselves.")
        with path.open("rb") as file:
            start = file.read(32)
        if not start:
            raise AphynityError(f"{path} is empty. Export the data again.")
        # Version 4 of MATLAB's format has no signature.
        other = read_matlab if path.suffix.lower() == ".mat" and 0 in start else read_text
        reader = next((r for marks, r in _SIGNATURES.items() if start.startswith(marks)), other)
        return reader(path, options)
    except (AphynityError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except PermissionError:
        raise AphynityError(f"{path} may not be read. Check its permissions.") from None
    except MemoryError:
        raise AphynityError(f"{path} is too large for the memory. Thin it out.") from None
    # Parsers raise errors of every type on a damaged file, and a Rust panic is no `Exception`.
    except BaseException as error:
        raise AphynityError(
            f"{path} cannot be read, and may be damaged or cut short ({type(error).__name__}: "
            f"{str(error)[:200]}). Copy or export it again."
        ) from error
