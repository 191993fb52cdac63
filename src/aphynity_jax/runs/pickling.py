"""Pickle a result whose physics came from a run's model file, which no other process can import."""

from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

from aphynity_jax.runs.model_source import MODEL
from aphynity_jax.runs.outcome import Outcome
from aphynity_jax.runs.saving import save

Files = Mapping[str, bytes]


def is_from_model_file(result: Outcome) -> bool:
    home = getattr(result.physics.field, "__module__", None)
    return MODEL in result._origin.sources and home == "aphynity_model"


def as_run_folder(result: Outcome) -> tuple[Callable[[Files], Outcome], tuple[Files]]:
    """What `__reduce__` returns: the files of its run, and what opens them."""
    with TemporaryDirectory() as folder:
        save(result, folder, overwrite=False)
        paths = (path for path in Path(folder).rglob("*") if path.is_file())
        return _opened, (
            {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths},
        )


def _opened(files: Files) -> Outcome:
    # Here, since `load` makes a `Result`, whose module imports this one.
    from aphynity_jax.runs.loading import load

    with TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)
        return load(folder)
