"""What `aphynity fit` takes from a model file."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.settings import Settings
from aphynity_jax.model.encoder import Encoder
from aphynity_jax.model.physics import Physics
from aphynity_jax.model.residual import Residual
from aphynity_jax.petab.problem import model_file_of, read_petab
from aphynity_jax.runs.loading import load
from aphynity_jax.runs.model_source import MODEL, place_in, run_model_file
from aphynity_jax.runs.result import Result

_DATA_SUFFIXES = (".csv", ".tsv", ".dat", ".gz", ".xlsx", ".xls", ".npz", ".npy", ".mat", ".nc")


@dataclass(frozen=True)
class ModelFile:
    """Its four names, the `sources` that a run keeps, and a PEtab problem's own `data`."""

    physics: Physics
    residual: Residual | None
    encoder: Encoder | None
    settings: Settings
    sources: dict[str, bytes]
    data: Trajectories | None = None


def read_model_file(path: str | Path) -> ModelFile:
    if Path(path).suffix.lower() in _DATA_SUFFIXES:
        raise AphynityError(
            f"{path} is a data file, but stands where MODEL.py belongs. Check the order of the "
            "arguments; `aphynity example DIR` writes a model file to start from."
        )
    if Path(path).suffix.lower() in (".yaml", ".yml"):
        physics, data = read_petab(path)
        return ModelFile(physics, None, None, Settings(), {MODEL: model_file_of(Path(path))}, data)
    names, sources = run_model_file(Path(path))
    names = {"residual": Residual(), "encoder": None, "settings": None} | names
    for kind in (Physics, Residual, Encoder, Settings):
        name = kind.__name__.lower()
        if not isinstance(names[name], kind) and (names[name] is not None or kind is Physics):
            raise AphynityError(
                f"{path}: `{name}` must be an ap.{kind.__name__}(...), not "
                f"{type(names[name]).__name__}."
            )
    settings = names["settings"] or Settings()
    return ModelFile(names["physics"], names["residual"], names["encoder"], settings, sources)


def load_run(run: Path, model_file: Path | None, trust: bool) -> Result:
    """With `model_file` in place of the run's own, if it is given."""
    if model_file is None:
        return load(run, trust=trust)
    model = read_model_file(model_file)
    solver = model.settings.solver
    return load(run, model.physics, residual=model.residual, encoder=model.encoder, solver=solver)


@contextmanager
def citing(path: str | Path) -> Iterator[None]:
    """Give the file and the line of any error that the model's own code leads to."""
    try:
        yield
    except Exception as error:
        place = place_in(Path(path), error)
        if place is None or str(error).startswith(str(path)):
            raise
        kind = "" if isinstance(error, AphynityError) else f"{type(error).__name__}: "
        raise AphynityError(f"{place}: {kind}{error}") from None
