import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import aphynity_jax as ap

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def spring(tmp_path_factory):
    names = SimpleNamespace(**runpy.run_path(HERE / "spring.py"))
    names.file = tmp_path_factory.mktemp("spring") / "data.npz"
    np.savez(names.file, **names.arrays)
    given = {name: vars(names)[name] for name in ("physics", "residual", "settings")}
    given["explain"] = False
    given["data"] = ap.read_data(names.file, names.physics)
    names.fit = lambda **changes: ap.fit(**given | changes)
    names.sweep = lambda **changes: ap.sweep(**given | changes)
    return names


@pytest.fixture(scope="session")
def swept(spring, tmp_path_factory):
    """On one device, in one chunk."""
    folder = tmp_path_factory.mktemp("swept") / "run"
    return SimpleNamespace(found=spring.sweep(**spring.GRID, out=folder), folder=folder)


@pytest.fixture(scope="session")
def same_table():
    def check(table, expected):
        for row, other in zip(table, expected, strict=True):
            assert row == pytest.approx(other, rel=2e-3, nan_ok=True)

    return check


@pytest.fixture
def launch(spring, tmp_path):
    """Start a function of `workers.py` in a process with that many CPU devices."""
    started = []

    def start(job, devices, *arguments):
        # A proxy would take the connection between two processes off this machine.
        variables = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        variables["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={devices}"
        variables["JAX_PLATFORMS"] = "cpu"
        command = [sys.executable, HERE / "workers.py", job, spring.file, *map(str, arguments)]
        started.append(subprocess.Popen(command, cwd=tmp_path, env=variables))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def pytest_collection_modifyitems(items):
    # These fits are too short to be good ones.
    for item in items:
        if item.path.parent == HERE:
            item.add_marker(pytest.mark.filterwarnings("ignore::aphynity_jax.AphynityWarning"))
