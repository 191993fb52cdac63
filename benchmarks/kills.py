"""Kill fits and sweeps at seeded random moments. Every resume must end as the unbroken run does."""

import argparse
import hashlib
import json
import multiprocessing
import os
import random
import shutil
import signal
import sys
import time
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import numpy as np

import aphynity_jax
from aphynity_jax.cli import main as cli

CASES = ("ode-fit", "grid-sweep", "grid-fit", "ode-sweep")

_ODE = """
def field(t, x, u, params):
    return jnp.array([x[1], -params["k"] * x[0]])

physics = ap.Physics(field, ("x", "v"), params={"k": ap.Param(2.0, lower=0.0)})
residual = ap.Residual(network=ap.MLP((8,)))
"""
_GRID = """
grid = ap.Grid(2 * jnp.pi / 8)

def field(t, x, u, params):
    return params["d"] * grid.laplacian(x[..., 0])[..., None]

physics = ap.Physics(field, ("c",), params={"d": ap.Param(0.2, lower=0.0)})
residual = ap.Residual(pointwise=True, network=ap.MLP((8,)))
"""
_MODEL = """
import jax.numpy as jnp
import aphynity_jax as ap
from aphynity_jax.runs import checkpoints

# So that a fit of seconds has as many saves as one of minutes.
checkpoints.SECONDS_BETWEEN = 0
settings = ap.Settings(steps=8, polish=False, starts=1, substeps=1, window=47)
"""
# Each command is a new process, which is spared only these imports. None of them starts JAX.
_IMPORTS = ["aphynity_jax.training.sweep", "aphynity_jax.reporting.plots", "orbax.checkpoint"]


@dataclass(frozen=True)
class Case:
    """A command, and the folder that holds its inputs and its runs."""

    name: str
    folder: Path

    def start(self, run: Path, *flags: str) -> BaseProcess:
        command = self.name.partition("-")[2]
        members = ["--seed", "0-2", "--chunk", "2"] if command == "sweep" else []
        inputs = [str(self.folder / name) for name in ("model.py", "data.npz")]
        line = [command, *inputs, "--out", str(run), "--no-explain", *members, *flags]
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_IMPORTS)
        process = context.Process(target=_command, args=(line, run.with_suffix(".log")))
        process.start()
        return process

    def unbroken(self) -> list[tuple[float, float]]:
        """Run to the end, once. Each stage that was seen, and the seconds that it lasted."""
        kept, run = self.folder / "stages.json", self.folder / "unbroken"
        if not kept.exists():
            shutil.rmtree(self.folder, ignore_errors=True)
            self._write_inputs()
            seconds: dict[float, float] = {}
            process = self.start(run)
            while process.is_alive():
                began, now = time.monotonic(), stage(run)
                time.sleep(0.01)
                seconds[now] = seconds.get(now, 0) + time.monotonic() - began
            if process.exitcode or not any(1 <= one < np.inf for one in seconds):
                raise SystemExit(f"{self.name} failed, or saved no checkpoint. See {run}.log.")
            kept.write_text(json.dumps(sorted(seconds.items())))
        return json.loads(kept.read_text())

    def _write_inputs(self) -> None:
        self.folder.mkdir(parents=True)
        t = np.arange(60) / 10
        if self.name.startswith("ode"):
            x = np.exp(-0.1 * t) * np.cos(t)
            model, data = _ODE, {"x": x, "v": -0.1 * x - np.exp(-0.1 * t) * np.sin(t)}
        else:
            wave = np.sin(np.arange(8) * np.pi / 4)
            model, data = _GRID, {"c": np.outer(np.exp(-0.3 * t), wave) + 0.3 * t[:, None]}
        (self.folder / "model.py").write_text(_MODEL + model)
        np.savez(self.folder / "data.npz", allow_pickle=False, t=t, **data)


def _command(line: list[str], log: Path) -> None:
    with log.open("ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.exit(cli.main(line))


def _status(process: BaseProcess) -> int:
    process.join()
    return process.exitcode or 0


def stage(run: Path) -> float:
    """-1 before the run is recorded, then its last checkpoint or 0, and infinity once finished."""
    try:
        if json.loads((run / "run.json").read_bytes())["finished"]:
            return np.inf
    except FileNotFoundError:
        return -1
    names = (entry.name for entry in (run / "checkpoints").glob("*"))
    return max((int(name) for name in names if name.isdecimal()), default=0)


def kill(case: Case, run: Path, sent: signal.Signals, target: float, delay: float) -> int:
    """Run until `delay` seconds after the stage `target` begins. Returns the exit status."""
    process = case.start(run, "--resume")
    while process.is_alive() and stage(run) < target:
        time.sleep(0.01)
    # With its programs in the cache, a stage may be over far sooner than it first was.
    end = time.monotonic() + delay
    while time.monotonic() < end and process.is_alive() and stage(run) <= target + 1:
        time.sleep(0.002)
    if sent == signal.SIGKILL:
        process.kill()
    else:
        process.terminate()
    return _status(process)


def kill_and_resume(case: Case, number: int, kills: int = 1) -> dict[str, Any]:
    """A moment is a stage and a delay within it, so that start-up does not take most of them."""
    chance, run = random.Random(number), case.folder / f"kill [{number}]"
    sent = chance.choices([signal.SIGKILL, signal.SIGTERM], [4, 1])[0]
    statuses = [0]
    # A process that had ended was not killed, so other moments are drawn.
    while 0 in statuses:
        moments = sorted(chance.sample(case.unbroken(), kills))
        shutil.rmtree(run, ignore_errors=True)
        statuses = [kill(case, run, sent, at, chance.uniform(0, long)) for at, long in moments]
    reached = stage(run)
    in_a_save = any((run / "checkpoints").glob("*tmp*")) or (run / ".staging").exists()
    status = _status(case.start(run, "--resume"))
    faults = [f"it failed with status {one}" for one in statuses if one not in (-sent, 128 + sent)]
    faults += (
        [f"the resume gave status {status}"]
        if status
        else differences(run, case.folder / "unbroken")
    )
    # A resume that starts again would end with the same bits, and yet have lost the work.
    if any((run / "checkpoints").glob("unread-*")):
        faults.append("a checkpoint was lost")
    if not faults:
        shutil.rmtree(run)
        run.with_suffix(".log").unlink()
    moment = {"signal": sent.name, "stage": str(reached), "in_a_save": in_a_save}
    return {"number": number, "case": case.name, **moment, "faults": faults}


def differences(run: Path, other: Path) -> list[str]:
    ours, theirs = _contents(run), _contents(other)
    return sorted(key for key in {*ours, *theirs} if ours.get(key) != theirs.get(key))


def _contents(run: Path) -> dict[str, Any]:
    """Everything in a run but its plots, its checkpoints and how long it took."""

    def timeless(entries: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in entries.items() if "seconds" not in key}

    found: dict[str, Any] = {file.name: file.read_bytes() for file in run.glob("*.csv")}
    for file in run.glob("*.json"):
        found[file.name] = json.dumps(json.loads(file.read_bytes(), object_hook=timeless))
    for file in run.glob("*.npz"):
        with np.load(file) as arrays:
            found |= timeless({f"{file.name}/{key}": arrays[key].tobytes() for key in arrays})
    return found


def _version() -> str:
    """Results are kept by the code that gave them."""
    files = [*sorted(Path(aphynity_jax.__file__).parent.rglob("*.py")), Path(__file__)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kills", description=__doc__)
    parser.add_argument("--kills", type=int, default=100, metavar="N", help="(default: 100)")
    parser.add_argument("--out", type=Path, help="the folder of results (default: in runs/kills)")
    args = parser.parse_args()
    out = args.out or Path("runs", "kills", _version())
    kept = out / "results.jsonl"
    lines = kept.read_text().splitlines() if kept.exists() else []
    results = [json.loads(line) for line in lines]
    for number in range(len(results), args.kills):
        name = CASES[number % len(CASES)]
        results.append(kill_and_resume(Case(name, out / name), number))
        with kept.open("a") as file:
            print(line := json.dumps(results[-1]), file=file)
        print(line, flush=True)
    failed = sum(bool(result["faults"]) for result in results)
    saving = sum(result["in_a_save"] for result in results)
    print(f"{len(results)} kills, {saving} of them inside a save; {failed} failed. See {kept}.")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
