"""MATLAB files up to version 7: matrices, cells of runs, and the fields of structs."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from aphynity_jax.data.reading import limits
from aphynity_jax.data.reading.memory import as_array
from aphynity_jax.data.reading.options import Options
from aphynity_jax.data.reading.table import Variables
from aphynity_jax.errors import AphynityError

_HEADER_BYTES = 128
_COMPRESSED_ELEMENT = 15


def read_matlab(path: Path, options: Options) -> Variables:
    from scipy.io import matlab

    label = str(path)
    limits.check_limit(label, path.stat().st_size, limits.MAX_ARRAY_BYTES, "bytes")
    with path.open("rb") as file:
        version, _ = matlab.matfile_version(file)
        if version == 2:
            raise AphynityError(
                f"{path} is a MATLAB 7.3 file, which cannot be read. Save it again with "
                "save(name, '-v7')."
            )
        if version == 1:
            _check_expansion(label, file)
        counts = [(math.prod(shape), kind) for _, shape, kind in matlab.whosmat(file)]
        values = sum(count for count, kind in counts if kind != "sparse")
        limits.check_limit(label, values, limits.MAX_ARRAY_VALUES, "values")
        cells = max((count for count, kind in counts if kind in ("cell", "struct")), default=0)
        limits.check_limit(label, cells, limits.MAX_RUNS, "runs in a cell or struct array")
        contents = matlab.loadmat(file)
    found = [
        entry
        for name, value in contents.items()
        if not name.startswith("__")
        for entry in _flatten(name, value)
    ]
    arrays = {name: value for name, value in found if value is not None}
    unread = [name for name, value in found if value is None]
    caveat = f"These are not plain numbers, and were left out: {unread}." if unread else ""
    return Variables(label, arrays, caveat=caveat, details={"format": "mat"})


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray | list[np.ndarray] | None]]:
    """The variable's arrays by name, with None for whatever else it holds."""
    if _is_numeric(value):
        yield name, _without_matrix_axis(value)
    elif type(value) is np.ndarray and value.dtype.names:
        for field in value.dtype.names:
            inner = value[field]
            yield from _flatten(f"{name}.{field}", inner.item() if inner.size == 1 else inner)
    elif type(value) is np.ndarray and value.size and all(map(_is_numeric, value.flat)):
        yield name, [_without_matrix_axis(run) for run in value.ravel(order="F")]
    else:
        yield name, None


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def _without_matrix_axis(array: np.ndarray) -> np.ndarray:
    """MATLAB stores scalars and vectors as matrices."""
    return as_array(array.squeeze() if array.ndim == 2 else array)


def _check_expansion(label: str, file: IO[bytes]) -> None:
    """Expand each variable and throw it away, since the size that it declares may be false."""
    file.seek(_HEADER_BYTES - 2)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    total = 0
    while len(head := file.read(tag.size)) == tag.size:
        kind, length = tag.unpack(head)
        end = file.tell() + length
        if kind == _COMPRESSED_ELEMENT:
            for number, piece in enumerate(_expand(file, end)):
                declared = tag.unpack_from(piece)[1] if number == 0 else 0
                limits.check_limit(
                    label,
                    total + max(declared, len(piece)),
                    limits.MAX_ARRAY_BYTES,
                    "bytes once expanded",
                )
                total += len(piece)
        file.seek(end)
    file.seek(0)


def _expand(file: IO[bytes], end: int) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    while not stream.eof:
        packed = stream.unconsumed_tail or file.read(min(limits.BLOCK, end - file.tell()))
        if not packed:
            return
        yield stream.decompress(packed, limits.BLOCK)
