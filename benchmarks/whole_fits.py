"""Fits from beginning to end, each beside its peer."""

import json
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import commands, steps
from benchmarks.isolation import Figures, isolated

_SYSID_PYTHON = commands.ROOT / ".venv" / "sysid" / "bin" / "python"


def _measured(function: str, arguments: tuple[object, ...], machine: Figures) -> Figures:
    return isolated(function, *arguments)


def tanks(machine: Figures) -> Figures:
    figures = isolated("small_fits.tanks", machine["tanks"])
    if not _SYSID_PYTHON.exists():
        return figures | {"note": "jax-sysid was skipped. `make bench` installs it."}
    command = [_SYSID_PYTHON, Path(__file__).with_name("sysid_tanks.py"), machine["tanks"]]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return figures | {"peer": "jax-sysid"} | json.loads(lines[-1])


QUICK: dict[str, Callable[[Figures], Figures]] = {
    "import_fit": partial(_measured, "small_fits.imports", ()),
    "physics_fit": partial(_measured, "small_fits.predators", (False,)),
    "hybrid_fit": partial(_measured, "small_fits.predators", (True,)),
}
SLOW: dict[str, Callable[[Figures], Figures]] = {
    **steps.for_each_system("experiment", commands.experiment),
    **{f"chain_{n}_fit": partial(_measured, "small_fits.chain", (n,)) for n in (10, 20, 100)},
    **{
        f"{name}_fit": partial(_measured, f"hard_fits.{name}", ())
        for name in ("oscillator", "battery", "neuron")
    },
    "tanks_fit": tanks,
}
