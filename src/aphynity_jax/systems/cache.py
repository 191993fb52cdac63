"""Simulated arrays kept on disk by their settings, and memory-mapped from there."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from tokenize import TokenError

import numpy as np

from aphynity_jax.errors import AphynityWarning
from aphynity_jax.locations import cache_folder, holding, replacing

Chunks = Callable[[], Iterable[np.ndarray]]

_DTYPE = np.dtype("<f4")


def cached(
    name: str, settings: Mapping[str, object], shape: tuple[int, ...], chunks: Chunks
) -> np.ndarray:
    """A read-only float32 array, computed only if the cache does not hold it.

    Args:
        name: The start of the file's name.
        settings: Everything that decides the values besides the shape, fit for JSON.
        shape: The shape of the whole array.
        chunks: Computes the array as consecutive pieces of its first axis, so that the whole
            need never be in memory.
    """
    key = json.dumps([dict(settings), shape], sort_keys=True, default=lambda number: number.item())
    path = cache_folder() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.npy"
    try:
        # A file appears whole or not at all, so readers need no lock, nor a writable folder.
        array = _open(path, shape)
        return _build(path, shape, chunks) if array is None else array
    except OSError as error:
        warnings.warn(
            f"Cannot use the data cache {path.parent} ({error.strerror or error}), so the {name} "
            "data are simulated into memory and not kept. Free some space there, or set "
            "APHYNITY_CACHE to a writable folder.",
            AphynityWarning,
            stacklevel=3,
        )
    return _in_memory(shape, chunks)


def _open(path: Path, shape: tuple[int, ...]) -> np.ndarray | None:
    """The stored array, or None if it is absent or damaged."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (FileNotFoundError, ValueError, EOFError, SyntaxError, TokenError):
        return None
    return np.asarray(array) if (array.shape, array.dtype) == (shape, _DTYPE) else None


def _build(path: Path, shape: tuple[int, ...], chunks: Chunks) -> np.ndarray:
    path.parent.mkdir(parents=True, exist_ok=True)
    with holding(path.with_suffix(".lock")) as locked:
        # Another process may have built it while this one waited.
        if (array := _open(path, shape)) is not None:
            return array
        damaged = path.exists()
        path.unlink(missing_ok=True)
        with replacing(path, locked=locked) as partial:
            _write(partial, shape, chunks)
    # Only now: if the disk is full too, that is the one thing to report.
    if damaged:
        warnings.warn(
            f"The cached data {path} were truncated or damaged, and have been simulated again.",
            AphynityWarning,
            stacklevel=4,
        )
    return np.asarray(np.lib.format.open_memmap(path, mode="r"))


def _write(path: Path, shape: tuple[int, ...], chunks: Chunks) -> None:
    # Plain writes raise on a full disk, where writing through a memory map kills the process.
    with path.open("wb") as file:
        header = {"descr": _DTYPE.str, "fortran_order": False, "shape": tuple(map(int, shape))}
        np.lib.format.write_array_header_1_0(file, header)
        for chunk in chunks():
            file.write(np.ascontiguousarray(chunk, _DTYPE).data)


def _in_memory(shape: tuple[int, ...], chunks: Chunks) -> np.ndarray:
    array = np.empty(shape, _DTYPE)
    start = 0
    for chunk in chunks():
        array[start : start + len(chunk)] = chunk
        start += len(chunk)
    array.flags.writeable = False
    return array
