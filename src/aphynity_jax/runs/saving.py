"""Write a result into a run folder."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from aphynity_jax.data.writing import write_csv
from aphynity_jax.inference.outcome import Outcome
from aphynity_jax.runs.files import set_aside, write_arrays, write_json
from aphynity_jax.runs.fingerprints import probe
from aphynity_jax.runs.folder import ARRAYS, DATA, HISTORY, METRICS, RunFolder
from aphynity_jax.runs.model_source import Origin
from aphynity_jax.runs.records import data_record, fitted_record
from aphynity_jax.runs.structure import describe_physics

MOST_DATA_BYTES = 48 * 2**20


def save(result: Outcome, origin: Origin, path: str | os.PathLike[str], overwrite: bool) -> None:
    if jax.process_index() != 0:
        return
    folder = RunFolder.of(path)
    if not folder.origin.sources:
        folder = RunFolder(folder.path, origin)
    with folder.locked():
        folder.check_free(overwrite)
        with folder.staging() as staged:
            record = stage(result, staged)
            folder.start(None)
            folder.finish(staged, None, record)


def stage(result: Outcome, place: Path) -> Mapping[str, Any]:
    """Write the result's files in `place`, and return its entry in `run.json`."""
    alone = result.minimum_norm._alone
    numbers = _answer(result) | {
        "physics_alone": alone and fitted_record(alone),
        "minimum_norm": result._minimum_norm and _answer(result._minimum_norm),
        "history": result.history,
        "settings": result.settings,
    }
    measured = {
        "train": data_record(result._data, MOST_DATA_BYTES),
        "validation": data_record(result._validation, MOST_DATA_BYTES // 3),
    }
    record: dict[str, Any] = {
        "physics": describe_physics(result.physics),
    }
    for file, entries in ((ARRAYS, numbers), (DATA, measured)):
        arrays: dict[str, np.ndarray] = {}
        record |= {name: set_aside(entry, arrays, name) for name, entry in entries.items()}
        write_arrays(place / file, arrays)
    metrics = {"params": result.params, **result.metrics, "warnings": result.warnings}
    write_json(place / METRICS, metrics)
    history = result.history or {"step": np.zeros(0)}
    write_csv(place / HISTORY, list(history), list(history.values()))
    return record


def _answer(result: Outcome) -> dict[str, Any]:
    """What differs between a completed model and the fit that it came from."""
    fitted, input_shape = result._fitted, result._input_shape
    return {
        "model": fitted_record(fitted),
        "rivals": [fitted_record(one) for one in result._rivals if result._minimum_norm],
        "probe": {"input_shape": input_shape, "values": probe(fitted, input_shape)},
        "metrics": result.metrics,
        "warnings": result.warnings,
    }
