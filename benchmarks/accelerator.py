"""Check and time a device within ten minutes, from a bare checkout with PYTHONPATH=src.

Each result is written as soon as it is known. A task that fails or runs out of time is recorded as
such, and the others go on.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from aphynity_jax.cli.main import Parser, guard
from aphynity_jax.errors import AphynityError, unknown_name
from aphynity_jax.locations import writing
from aphynity_jax.runs.files import write_json
from benchmarks import commands, steps
from benchmarks.isolation import Figures, isolated
from experiments.trial import PENDULUM

_MEMBERS, _STARTS, _STEP_SECONDS = 1024, 32, 3.0


def _agreement(system: str, machine: Figures, small: bool) -> Figures:
    return isolated("on_device.agreement", system, machine["platform"])


def _step(system: str, machine: Figures, small: bool) -> Figures:
    sizes = steps.SIZES[system] | ({"train": 2, "steps": 2} if small else {})
    sizes |= {"size": 8} if small and system != PENDULUM else {}
    platform, budget = machine["platform"], 0 if small else _STEP_SECONDS
    figures, case = isolated("jax_step.measure", system, platform, sizes, {}, budget)
    if platform == "tpu" or not all(map(find_spec, ("torch", "torchdiffeq"))):
        return figures | {"note": "The baseline needs PyTorch and torchdiffeq, on a CPU or a GPU."}
    figures |= isolated("torch_step.measure", case, platform, budget)
    return figures | {"speedup": figures["baseline_step_seconds"] / figures["step_seconds"]}


def _experiment(system: str, machine: Figures, small: bool) -> Figures:
    return commands.experiment(system, machine, *["--preset", "tiny"] * small)


def _sweep(machine: Figures, small: bool) -> Figures:
    return isolated("on_device.sweep", machine["platform"], *((2, 4) if small else (_MEMBERS, 500)))


def _starts(machine: Figures, small: bool) -> Figures:
    return isolated("on_device.starts", machine["platform"], 2 if small else _STARTS)


# Those that are quickest come first, so that the time which they leave goes to the others.
TASKS = {
    **steps.for_each_system("agreement", _agreement),
    **steps.for_each_system("step", _step),
    "starts": _starts,
    "sweep": _sweep,
    **steps.for_each_system("experiment", _experiment),
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="python -m benchmarks.accelerator", description=__doc__)
    add = parser.add_argument
    add("--platform", choices=("cpu", "gpu", "tpu"), default="gpu", help="default: gpu")
    add("--json", metavar="FILE", type=Path, default=Path("runs/accelerator.json"))
    add("--only", metavar="NAME", nargs="+", default=list(TASKS), help=", ".join(TASKS))
    add("--seconds", type=float, default=570, help="the time for all tasks (default: 570)")
    add("--small", action="store_true", help="tiny sizes, which show only that it runs")
    add("--task", help=argparse.SUPPRESS)
    return guard(lambda: _run(parser.parse_args(argv)))


def _run(args: argparse.Namespace) -> None:
    if args.task:
        print(json.dumps(TASKS[args.task]({"platform": args.platform}, args.small)))
        return
    for name in args.only:
        if name not in TASKS:
            raise unknown_name("task", name, TASKS)
    end = time.monotonic() + args.seconds
    found = {"machine": isolated("machine.describe", args.platform), "small": args.small}
    for number, name in enumerate(args.only):
        # Twice its even share, since most take less.
        left = max(end - time.monotonic(), 0)
        found[name] = _within(min(2 * left / (len(args.only) - number), left), name, args)
        print(name, json.dumps(found[name]), flush=True)
        with writing(args.json):
            write_json(args.json, found)
    if failed := [name for name in args.only if "failure" in found[name]]:
        raise AphynityError(
            f"These did not finish: {', '.join(failed)}. {args.json} says why. To give one more "
            "time, name it with --only."
        )


def _within(seconds: float, name: str, args: argparse.Namespace) -> Figures:
    """In a group of processes of its own, so that all of them can be stopped."""
    flags = ["--task", name, "--platform", args.platform, *["--small"] * args.small]
    # JAX would otherwise reserve most of a GPU, and the paths must outlast a change of folder.
    paths = os.pathsep.join(str(Path(one).resolve()) for one in sys.path)
    variables = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | os.environ | {"PYTHONPATH": paths}
    with subprocess.Popen(
        [sys.executable, "-m", "benchmarks.accelerator", *flags],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=variables,
        start_new_session=True,
    ) as process:
        try:
            output, complaint = process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            return {"failure": f"It was stopped after {seconds:.0f} s."}
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    if process.returncode:
        return {"failure": complaint[-2000:]}
    return json.loads(output.splitlines()[-1])


if __name__ == "__main__":
    sys.exit(main())
