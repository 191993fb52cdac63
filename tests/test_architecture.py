"""The shape of the package: one-way imports, and the libraries that a default fit runs on."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.solve.solvers import FixedStep

PACKAGE = Path(ap.__file__).parent
LAYERS = (
    *("errors", "formatting", "locations", "kernels", "grid", "solve", "data", "model", "readers"),
    *(
        "petab",
        "systems",
        "inference",
        "checks",
        "discovery",
        "reporting",
        "runs",
        "training",
        "cli",
    ),
)


def imports_of(path):
    """Every name that it takes from the package, also inside functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        yield from (name.split(".")[1:] for name in names if name.startswith("aphynity_jax."))


@pytest.mark.parametrize("layer", LAYERS[3:])
def test_imports_point_one_way(layer):
    allowed = {"__version__", *LAYERS[: LAYERS.index(layer) + 1]}
    if layer not in ("systems", "cli"):
        allowed -= {"systems"}
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files
    assert not {
        (f.name, name[0]) for f in files for name in imports_of(f) if name[0] not in allowed
    }


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        path.relative_to(PACKAGE).with_suffix("").parts: {tuple(n[:2]) for n in imports_of(path)}
        for path in PACKAGE.glob("*/*.py")
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS[3:])


def test_the_public_names_load_without_side_effects():
    program = """
import sys, jax
before = dict(jax.config.values)
from aphynity_jax import *
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "sympy"} & set(sys.modules), "a heavy module"
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_fit_a_forecast_and_an_export_all_step_through_diffrax(monkeypatch, tmp_path):
    assert isinstance(ap.Settings().solver, diffrax.AbstractSolver)
    calls, step = [], FixedStep.step

    def counted(solver, *arguments):
        calls.append(solver)
        return step(solver, *arguments)

    def stepped(work):
        jax.clear_caches()
        calls.clear()
        found = work()
        assert calls and all(isinstance(one, ap.RK4) for one in calls)
        return found

    monkeypatch.setattr(FixedStep, "step", counted)
    t = np.linspace(0, 2, 21)
    physics = ap.Physics(lambda t, x, u, p: -p["k"] * x, ("x",), params={"k": 0.5})
    data = ap.read_data({"t": t, "x": np.exp(-t)}, physics)
    result = stepped(lambda: ap.fit(physics, data, None))
    stepped(lambda: result.forecast([1.0], t))
    stepped(lambda: result.predict(data))
    stepped(lambda: result.export(tmp_path / "model.bin"))
