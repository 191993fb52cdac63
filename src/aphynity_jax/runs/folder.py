"""A run's folder: who may write it, and which files in it are the run's own.

`run.json` is written last, and says whether the rest is complete.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import Timeout

from aphynity_jax.errors import AphynityError
from aphynity_jax.locations import holding, writing
from aphynity_jax.runs.files import damaged, exists, read_json, write_json
from aphynity_jax.runs.model_source import IMPORTS, MODEL, Origin, write_sources
from aphynity_jax.runs.trust import remember

# The one that is written, and the newest that can be read.
FORMAT = 3
RECORD, ARRAYS, DATA = "run.json", "weights.npz", "fitted_data.npz"
METRICS, HISTORY, CHECKPOINTS = "metrics.json", "history.csv", "checkpoints"
FORECAST_PLOT, HISTORY_PLOT, FUNCTIONS_PLOT = "forecast.png", "history.png", "functions.png"
SWEEP_TABLE, SWEEP_PLOT = "sweep.csv", "sweep.png"
STARTS_PLOT = "starts.png"
_PLOTS = (STARTS_PLOT, FORECAST_PLOT, HISTORY_PLOT, FUNCTIONS_PLOT, SWEEP_PLOT)
PETAB_TABLES = ("petab_parameters.tsv", "petab_simulations.tsv")
_OURS = (*PETAB_TABLES, ARRAYS, DATA, METRICS, HISTORY, CHECKPOINTS, SWEEP_TABLE, *_PLOTS)
EXPLANATION, REPORT, COMPLETED = "explanation.json", "report.html", "completed"
_COMPLETED_MODEL = f"{COMPLETED}/{MODEL}"
# What `aphynity explain` adds would be untrue of the next run.
_DERIVED = (EXPLANATION, REPORT, _COMPLETED_MODEL)
_LOCK, _STAGING = ".lock", ".staging"
_FORMAT_KEY = "aphynity_run_format"


@dataclass(frozen=True)
class RunFolder:
    """Serves as a path. Given as `out` to `fit`, it carries a command's model file into the run."""

    path: Path
    origin: Origin = field(default_factory=Origin)

    @classmethod
    def of(cls, path: "str | os.PathLike[str]") -> "RunFolder":
        if isinstance(path, cls):
            return path
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise AphynityError(f"A run's folder must be a path, not {path!r}.")
        return cls(Path(path).expanduser())

    def __fspath__(self) -> str:
        return str(self.path)

    def files(self) -> list[Path]:
        """The files that make up the run, whether or not they are there."""
        return [self.path / name for name in (RECORD, MODEL, *_OURS)]

    def record(self) -> dict[str, Any] | None:
        """What `run.json` holds, or None if there is none."""
        if not exists(self.path / RECORD):
            return None
        record = read_json(self.path / RECORD)
        found = record.get(_FORMAT_KEY)
        if not isinstance(found, int) or found < 1:
            raise damaged(self.path / RECORD, "it does not describe a run")
        if found > FORMAT:
            raise AphynityError(
                f"{self.path} is a run of format {found}, and this version reads up to format "
                f"{FORMAT}. Upgrade aphynity-jax."
            )
        return record

    def finished_by_another_release(self) -> bool:
        record = self.record() or {}
        return bool(record.get("finished")) and record.get("written_by") != _release()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, show that it can be written, and keep other processes out."""
        made = not os.path.lexists(self.path)
        lock = ExitStack()
        with writing(self.path, "Choose a folder that can be written, on a disk with room."):
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.path, buffering=0) as trial:
                trial.write(bytes(4096))
            try:
                lock.enter_context(holding(self.path / _LOCK, wait=False))
            except Timeout:
                raise AphynityError(
                    f"Another process is writing {self.path}. Wait for it, or choose another "
                    "folder."
                ) from None
        try:
            yield
        finally:
            lock.close()
            # A fit that was refused leaves no folder behind.
            with suppress(OSError):
                if made and {one.name for one in self.path.iterdir()} <= {_LOCK}:
                    shutil.rmtree(self.path)

    def check_free(self, replace: bool) -> None:
        """Refuse to write over a run unless `replace`, and over anything else at all."""
        record = self.record()
        if record is not None and not replace:
            state, way = "a finished run", ""
            if not record.get("finished"):
                state, way = "an unfinished run", "go on with --resume (resume=True), "
            raise AphynityError(
                f"{self.path} holds {state}. Choose another folder, {way}or replace it with "
                "--overwrite (overwrite=True)."
            )
        for name in (*_OURS, *_DERIVED, *self._source_names()):
            if exists(self.path / name) and name not in self._owned(record):
                raise AphynityError(
                    f"{self.path / name} is not part of a run, and a run would replace it. "
                    f"Choose another folder, such as {self.path / 'run'}."
                )

    def start(self, fit: Mapping[str, Any] | None) -> None:
        """Delete the files of any earlier run, and record what the new one was given."""
        with writing(self.path):
            owned = self._owned(self.record())
            # If this is cut short, what is left must not pass for either run.
            self._write({"finished": False, "sources": [n for n in (MODEL, IMPORTS) if n in owned]})
            # The new model file may be the very copy that is here, and the completed one edited.
            for name in set(owned) - {*self.origin.sources, _COMPLETED_MODEL}:
                _delete(self.path / name)
            self._write({"finished": False, "sources": self._source_names(), "fit": fit})
            self._write_sources()

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """A place for a result's files, so that a full disk costs nothing that was there."""
        staged = self.path / _STAGING
        with writing(self.path, "Free some space. A fit then finishes with --resume."):
            _delete(staged)
            staged.mkdir()
            try:
                yield staged
            finally:
                _delete(staged)

    def finish(self, staged: Path, fit: Mapping[str, Any] | None, result: Any) -> None:
        for file in list(staged.iterdir()):
            file.replace(self.path / file.name)
        self._write_sources()
        origin = {"sources": self._source_names(), "reading": self.origin.reading}
        self._write({"finished": True, **origin, "fit": fit, "result": result})

    def _source_names(self) -> list[str]:
        return sorted({name.partition("/")[0] for name in self.origin.sources})

    def _write_sources(self) -> None:
        write_sources(self.path, self.origin.sources)
        if self.origin.sources and self.origin.trusted:
            remember(self.origin.sources)

    def _write(self, record: Mapping[str, Any]) -> None:
        head = {_FORMAT_KEY: FORMAT, "written_by": _release()}
        write_json(self.path / RECORD, head | dict(record))

    @staticmethod
    def _owned(record: Mapping[str, Any] | None) -> tuple[str, ...]:
        if record is None:
            return ()
        # Only known names: a folder from elsewhere must not choose what is deleted.
        return (*_OURS, *_DERIVED, *(n for n in (MODEL, IMPORTS) if n in record.get("sources", ())))


def add_metrics(run: str | os.PathLike[str], metrics: Mapping[str, Any]) -> None:
    """Add keys to a finished run's `metrics.json`."""
    folder = RunFolder.of(run)
    path = folder.path / METRICS
    with folder.locked(), writing(path):
        write_json(path, read_json(path) | dict(metrics))


def _release() -> str:
    return f"aphynity-jax {version('aphynity-jax')}"


def _delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
