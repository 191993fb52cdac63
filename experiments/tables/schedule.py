"""Run rows one after another, each in a process of its own."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from filelock import Timeout

from aphynity_jax.errors import AphynityError
from experiments.tables.budget import seeds_of
from experiments.tables.store import ROOT, Record, Store
from experiments.trial import Trial

WORKER = (sys.executable, "-m", "experiments.tables.measure")


def jobs(trials: Sequence[Trial], seeds: int | None) -> list[tuple[Trial, int]]:
    """One seed of every row comes before any further seed."""
    pairs = [(t, seed) for t in dict.fromkeys(trials) for seed in range(seeds_of(t, seeds))]
    return sorted(pairs, key=lambda pair: pair[1])


def run_all(todo: Sequence[tuple[Trial, int]], preset: str, store: Store, again: bool) -> list[str]:
    """Run what is missing or has failed, or everything if `again`. Returns the rows that fail."""
    before, failures = store.read(), []
    if others := {record["preset"] for record in before.values()} - {preset}:
        raise AphynityError(f"{store.file} holds rows of the {min(others)} preset. Change --out.")
    for number, (trial, seed) in enumerate(todo, start=1):
        key, heading = (trial.name, seed), f"[{number}/{len(todo)}] {trial.name}, seed {seed}"
        try:
            with store.lock(store.run_folder(*key).name, wait=False):
                kept = store.read().get(key)
                if kept and (kept != before.get(key) or not (again or "failure" in kept)):
                    continue
                print(heading, end=": ", flush=True)
                record = _run(trial, seed, preset, store, again)
                store.keep(record)
        except Timeout:
            print(f"{heading}: another process is running it", flush=True)
            continue
        if "failure" in record:
            failures.append(trial.name)
            print(f"FAILED: {record['failure']} (see {_log(store, *key)})", flush=True)
        else:
            figure = f"{trial.logarithm} MSE {record[f'{trial.logarithm}_mse']:.2f}"
            print(f"{figure}, {record['wall_seconds']:.0f} s", flush=True)
    return failures


def _log(store: Store, row: str, seed: int) -> Path:
    return store.run_folder(row, seed).with_suffix(".log")


def _run(trial: Trial, seed: int, preset: str, store: Store, again: bool) -> Record:
    folder, began = store.run_folder(trial.name, seed).resolve(), time.perf_counter()
    # A row on the paper's schedule takes hours, so it goes on from its checkpoint.
    start = "resume" if preset == "paper" and not again else "afresh"
    command = [*WORKER, trial.name, str(seed), preset, str(folder), start]
    log = _log(store, trial.name, seed)
    with (
        log.open("wb") as errors,
        subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=errors) as child,
    ):
        assert child.stdout is not None
        output = child.stdout.read()
        # Unlike `wait`, this says what the child used, even if it was killed.
        _, status, usage = os.wait4(child.pid, 0)
        code = child.returncode = os.waitstatus_to_exitcode(status)
    record = {"row": trial.name, "seed": seed, "preset": preset}
    cost = {
        "wall_seconds": time.perf_counter() - began,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "peak_gb": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }
    if code == 0:
        return record | json.loads(output.splitlines()[-1]) | cost
    return record | {"failure": _cause(code, log)} | cost


def _cause(code: int, log: Path) -> str:
    if code < 0:
        return f"ended by signal {-code}"
    last = log.read_text(errors="replace").strip().rpartition("\n")[2] or f"exit status {code}"
    # The record may be published, and a path says nothing to its readers.
    return last.replace(f"{ROOT}{os.sep}", "").replace(str(Path.home()), "~")[:200]
