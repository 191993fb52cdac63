"""`load`: from a run folder to a result."""

import copyreg
import os
import pickle
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import flax.errors

from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.model.encoder import Encoder
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.residual import Residual
from aphynity_jax.runs.changes import changes
from aphynity_jax.runs.files import damaged, put_back, read_arrays, read_json
from aphynity_jax.runs.fingerprints import differing, probe
from aphynity_jax.runs.folder import ARRAYS, DATA, METRICS, RECORD, RunFolder
from aphynity_jax.runs.model_source import (
    MODEL,
    MODULE,
    Origin,
    read_sources,
    run_sources,
    write_sources,
)
from aphynity_jax.runs.records import Code, data_from, fitted_from, fitted_record
from aphynity_jax.runs.result import Result
from aphynity_jax.runs.structure import describe_physics
from aphynity_jax.runs.trust import is_remembered


def load(
    path: str | os.PathLike[str],
    physics: Physics | None = None,
    *,
    residual: Residual | None = None,
    encoder: Encoder | None = None,
    solver: Any = None,
    trust: bool = False,
) -> Result:
    """Open a run that `fit`, `Result.save` or the command line wrote.

    Args:
        path: The run's folder.
        physics: The physics that was fitted. If it is left out, the folder's `model.py` is run.
        residual: Needed only if its network was a Flax module of your own.
        encoder: Likewise.
        solver: Needed only if it was your own, or had options.
        trust: Whether to run a `model.py` that you did not put into a run on this machine. It is
            Python, and can do anything that you can.

    Example:
        >>> result.save("runs/spring", overwrite=True)
        >>> ap.load("runs/spring", physics).params == result.params
        True
    """
    folder = RunFolder.of(path)
    record = folder.record()
    if record is None:
        raise AphynityError(f"{folder.path} is not a run: it has no {RECORD}. Check the path.")
    if not record.get("finished"):
        raise AphynityError(
            f"The fit in {folder.path} has not finished. Wait for it, or run it again with "
            "--resume (resume=True)."
        )
    sources = read_sources(folder.path)
    trusted = trust or not sources or is_remembered(sources)
    if physics is None:
        if MODEL not in sources:
            raise AphynityError(
                f"{folder.path} holds no {MODEL}, since it was not fitted from the command line. "
                "Give its physics: load(path, physics), or --model FILE."
            )
        if not trusted:
            raise AphynityError(
                f"Opening {folder.path} would run its Python ({', '.join(sorted(sources))}), which "
                "is not what you put into a run on this machine with this release. Read it, and if "
                "you trust it, pass --trust (trust=True)."
            )
        names = run_sources(folder.path / MODEL, sources)
        physics, residual = names["physics"], residual or names.get("residual")
        encoder = encoder or names.get("encoder")
        if not solver and hasattr(names.get("settings"), "integrator"):
            solver = names["settings"].solver
    kinds = ((physics, Physics), (residual, Residual), (encoder, Encoder))
    for value, kind in kinds:
        if not isinstance(value, kind) and (value is not None or kind is Physics):
            name = kind.__name__
            raise AphynityError(f"{name.lower()} must be an ap.{name}, not {type(value).__name__}.")
    try:
        origin = Origin(sources, record["reading"], trusted)
        return _result(folder, record, Code(physics, residual, encoder, solver), origin)
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise damaged(folder.path / RECORD, f"{type(error).__name__}: {error}") from error


def _result(folder: RunFolder, record: Mapping[str, Any], code: Code, origin: Origin) -> Result:
    if changed := changes(record["result"]["physics"], describe_physics(code.physics)):
        raise _mismatch(folder, "; ".join(changed))
    arrays = read_arrays(folder.path / ARRAYS) | read_arrays(folder.path / DATA)
    stored = put_back(record["result"], arrays)
    built = partial(fitted_from, code=code, settings=stored["settings"])

    def answer(entry: Mapping[str, Any]) -> dict[str, Any]:
        fitted = built(entry["model"])
        _check_values(folder, fitted, entry["probe"])
        return {
            "_fitted": fitted,
            "_rivals": [*map(built, entry.get("rivals", ()))],
            "metrics": entry["metrics"],
            "warnings": tuple(entry["warnings"]),
        }

    result = Result(
        **answer(stored.get("minimum_norm") or stored),
        _alone=stored["physics_alone"] and built(stored["physics_alone"]),
        _data=data_from(stored["train"], code.physics),
        _validation=data_from(stored["validation"], code.physics),
        _complete=all(
            (stored[part] or {}).get("complete", True) for part in ("train", "validation")
        ),
        _origin=origin,
        history=stored["history"],
        settings=stored["settings"],
    )
    if stored.get("minimum_norm"):
        result = replace(result, **answer(stored), _alone=None, _minimum_norm=result)
    # It has what was added later, but null for a number that is not finite.
    metrics = read_json(folder.path / METRICS)
    added = {k: v for k, v in metrics.items() if v is not None and k not in ("params", "warnings")}
    return replace(result, metrics=result.metrics | added)


def _check_values(folder: RunFolder, fitted: Fitted, stored: Mapping[str, Any]) -> None:
    try:
        found = probe(fitted, tuple(stored["input_shape"]))
    except flax.errors.FlaxError:
        raise _mismatch(folder, "a network has other layers") from None
    if names := differing(stored["values"], found):
        raise _mismatch(folder, f"the {' and the '.join(names)} gave other values")


def _mismatch(folder: RunFolder, what: str) -> AphynityError:
    return AphynityError(
        f"This is not the model that {folder.path} was fitted with: {what}. Give that model, or "
        "fit this one."
    )


def _reduced(result: Result) -> Any:
    """A physics from a run's model file, which no other process can import, goes as its run."""
    home = getattr(result.physics.field, "__module__", None)
    if not (MODEL in result._origin.sources and home == MODULE):
        if result._fitted.completion is None:
            return result.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        # A completed physics is made of closures, so it goes as its recipe.
        records = [fitted_record(one) for one in (result._fitted, *result._rivals)]
        return _recompleted, (result.minimum_norm, records, result.metrics, result.warnings)
    with TemporaryDirectory() as folder:
        result.save(folder)
        paths = (path for path in Path(folder).rglob("*") if path.is_file())
        return _unpickled, ({p.relative_to(folder).as_posix(): p.read_bytes() for p in paths},)


def _recompleted(
    base: Result, records: list[dict[str, Any]], metrics: dict[str, Any], warnings: tuple[str, ...]
) -> Result:
    code = Code(base.physics, solver=base._fitted.model.integrator.solver)
    fitted, *rivals = (fitted_from(record, code, base.settings) for record in records)
    return replace(
        base,
        _fitted=fitted,
        _alone=None,
        _rivals=rivals,
        _minimum_norm=base,
        metrics=metrics,
        warnings=warnings,
    )


def _unpickled(files: Mapping[str, bytes]) -> Result:
    with TemporaryDirectory() as folder:
        write_sources(Path(folder), files)
        # Whoever unpickles has chosen to run what the pickle holds.
        return load(folder, trust=True)


copyreg.pickle(Result, _reduced)
