"""Fits from beginning to end, each beside its peer and, if its source is given, release 0.1."""

import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from benchmarks import commands, steps
from benchmarks.isolation import Figures, isolated

_SYSID_PYTHON = commands.ROOT / ".venv" / "sysid" / "bin" / "python"


def _beside_release(function: str, arguments: tuple[object, ...], machine: Figures) -> Figures:
    figures = isolated(function, *arguments)
    if machine.get("released"):
        # A new process takes this one's path, and so finds the released package first.
        sys.path.insert(0, machine["released"])
        try:
            released = isolated(function, *arguments)
        finally:
            sys.path.pop(0)
        figures["released_cpu_seconds"] = released["cpu_seconds"]
    return figures


def tanks(machine: Figures) -> Figures:
    figures = _beside_release("small_fits.tanks", (machine["tanks"],), machine)
    if not _SYSID_PYTHON.exists():
        return figures | {"note": "jax-sysid was skipped. `make bench` installs it."}
    command = [_SYSID_PYTHON, Path(__file__).with_name("sysid_tanks.py"), machine["tanks"]]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return figures | {"peer": "jax-sysid"} | json.loads(lines[-1])


def explained(machine: Figures) -> Figures:
    figures = _beside_release("missing_terms.medians", (machine["systems"],), machine)
    if not find_spec("pysindy"):
        return figures | {"note": "PySINDy was skipped. `make bench` installs it."}
    peer = isolated("missing_terms.medians", machine["systems"], "PySINDy")
    peer = {"peer": "PySINDy", "peer_seconds": peer["seconds"], "peer_error": peer["error"]}
    return figures | peer


QUICK: dict[str, Callable[[Figures], Figures]] = {
    "import_fit": partial(_beside_release, "small_fits.imports", ()),
    "physics_fit": partial(_beside_release, "small_fits.predators", (False,)),
    "hybrid_fit": partial(_beside_release, "small_fits.predators", (True,)),
}
SLOW: dict[str, Callable[[Figures], Figures]] = {
    **steps.for_each_system("experiment", commands.experiment),
    **{
        f"chain_{n}_fit": partial(_beside_release, "small_fits.chain", (n,))
        for n in (10, 20, 50, 100)
    },
    "tanks_fit": tanks,
    "explained_fit": explained,
}
