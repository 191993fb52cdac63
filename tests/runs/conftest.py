import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import aphynity_jax as ap

SOURCE = """
import jax.numpy as jnp
import aphynity_jax as ap

def field(t, x, u, params):
    return jnp.array([x[1], -params["k"] * x[0] + params["gain"] * u[0]])

params = {"k": ap.Param(2.0, lower=0.0), "gain": ap.Param(1.0, fixed=True)}
physics = ap.Physics(field, ("x", "v"), inputs=("force",), params=params)
settings = ap.Settings(steps=6, polish=False, starts=1, substeps=1, window=47)
"""


def define(old="", new=""):
    assert old in SOURCE
    names = {}
    exec(SOURCE.replace(old, new), names)
    return names["physics"], names["settings"]


@pytest.fixture(scope="session")
def spring():
    """A damped spring with the damping left out. `edited(old, new)` is its physics, changed."""
    physics, settings = define()
    t = np.arange(60) / 10
    decay = np.exp(-0.1 * t)
    columns = {"t": t, "x": decay * np.cos(t), "v": -decay * (np.sin(t) + 0.1 * np.cos(t))}
    columns["force"] = 0.01 * np.sign(np.sin(3 * t))
    data = ap.read_data(columns, physics)

    def fit(out=None, **changes):
        return ap.fit(
            **{"physics": physics, "data": data, "settings": settings} | changes,
            explain=False,
            out=out,
        )

    return SimpleNamespace(
        source=SOURCE,
        physics=physics,
        settings=settings,
        columns=columns,
        data=data,
        fit=fit,
        edited=lambda old, new: define(old, new)[0],
    )


@pytest.fixture(scope="session")
def finished(spring, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "run"
    return SimpleNamespace(result=spring.fit(folder), folder=folder)


@pytest.fixture
def run(finished, tmp_path):
    """A copy of the finished run, to do harm to."""
    return shutil.copytree(finished.folder, tmp_path / "run")


@pytest.fixture(scope="session")
def contents():
    def read(folder):
        files = (file for file in folder.rglob("*") if file.is_file() and file.name != ".lock")
        return {str(file.relative_to(folder)): file.read_bytes() for file in files}

    return read


def pytest_collection_modifyitems(items):
    # These fits are too short to be good ones.
    for item in items:
        if item.path.parent.name == "runs":
            item.add_marker(pytest.mark.filterwarnings("ignore::aphynity_jax.AphynityWarning"))
