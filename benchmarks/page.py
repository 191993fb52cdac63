"""The figures as Markdown. `python -m benchmarks.page` puts the committed ones in the manual."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from benchmarks.isolation import Figures

RESULTS = Path(__file__).with_name("results.json")
PAGE = RESULTS.parents[1] / "docs" / "performance.md"
_START, _END = "<!-- figures: python -m benchmarks.page -->", "<!-- end of figures -->"

_FIT = {
    "seconds": "Time, s",
    "cpu_seconds": "CPU, s",
    "warm_seconds": "Once compiled, s",
    "peak_gb": "Memory, GB",
    "error": "Result",
    "peer": "Peer",
    "peer_seconds": "Its time, s",
    "peer_error": "Its result",
}
_EXPERIMENT = {
    "seconds": "Time, s",
    "cpu_seconds": "CPU, s",
    "log10_mse": "log10 test MSE",
    "true_model_log10_mse": "The true model's",
    "param_error_percent": "Parameter error, %",
    "projection_error_percent": "The projection's, %",
}
_STEP = {
    "devices": "Devices",
    "compile_seconds": "Compile, s",
    "step_seconds": "Step, s",
    "one_device_step_seconds": "On one, s",
    "baseline_step_seconds": "PyTorch, s",
    "speedup": "Speed-up",
    "peak_gb": "Memory, GB",
    "baseline_peak_gb": "PyTorch, GB",
    "gflops": "GFLOP/s",
    "share_of_peak": "Share of peak",
    "float64_gradient_difference": "Gradients differ by",
}
_ACCURACY = {
    "logarithm": "Logarithm",
    "paper_log_mse": "Paper's MSE",
    "seconds": "Reached after, s",
    "log_mse": "MSE then, or at the end",
}
_SCALING = {"step_seconds": "Step, s", "program_gb": "Buffers, GB", "compile_seconds": "Compile, s"}
_LISTS = {
    "sweep": {
        "members": "Pendulum fits",
        "sweep_seconds": "As one sweep, s",
        "warm_loop_seconds": "As a warm loop in one process, s",
        "speedup_over_warm_loop": "Speed-up",
    },
    "startup": {"help_seconds": "`aphynity --help`, s"},
    "large_csv": {
        "rows": "Rows",
        "read_seconds": "Reading, s",
        "fit_seconds": "Fitting, s",
        "peak_gb": "Peak memory of both, GB",
    },
}


def figures_text(results: Mapping[str, Figures]) -> str:
    return "\n\n".join(_sections(results)) or "No figures have been recorded."


def page_text() -> str:
    results = json.loads(RESULTS.read_bytes()) if RESULTS.exists() else {}
    text = PAGE.read_text("utf-8")
    before, after = text[: text.index(_START)], text[text.index(_END) :]
    return f"{before}{_START}\n\n{figures_text(results)}\n\n{after}"


def _sections(results: Mapping[str, Figures]) -> Iterator[str]:
    machines: dict[str, list[str]] = {}
    for name, one in results.items():
        machines.setdefault(_described(one["machine"]), []).append(f"`{name}`")
    for machine, names in machines.items():
        yield f"On {machine}" + (f": {', '.join(names)}." if len(machines) > 1 else ".")
    kinds = {"_fit": _FIT, "_experiment": _EXPERIMENT, "_step": _STEP, "_accuracy": _ACCURACY}
    for ending, columns in kinds.items():
        if chosen := {name: one for name, one in results.items() if name.endswith(ending)}:
            rows = ([f"`{n}`", *(one.get(k, "") for k in columns)] for n, one in chosen.items())
            yield _table(["Benchmark", *columns.values()], rows)
    if peaks := [one["machine"]["peak_gflops"] for one in results.values() if "gflops" in one]:
        yield f"A large matrix product peaked at {_cell(max(peaks))} GFLOP/s."
    if scaling := results.get("scaling"):
        yield _table(["`scaling`", *_SCALING.values()], _growth(scaling))
    if ways := results.get("adjoint"):
        rows = ([way, *map(one.get, _SCALING)] for way, one in ways.items() if way != "machine")
        yield _table(["`adjoint`", *_SCALING.values()], rows)
    for name, labels in _LISTS.items():
        if name in results:
            yield _table(
                [f"`{name}`", ""], ([text, results[name][k]] for k, text in labels.items())
            )
    yield from (f"`{name}`: {one['note']}" for name, one in results.items() if "note" in one)


def _growth(scaling: Figures) -> Iterator[list[Any]]:
    base = scaling["base"]
    yield ["Base", *map(base.get, _SCALING)]
    for name, one in scaling.items():
        if name not in ("base", "machine"):
            ratios = (f"× {one[key] / base[key]:.1f}" for key in _SCALING)
            yield [f"Ten times the {name.replace('_', ' ')}", *ratios]


def _described(machine: Figures) -> str:
    return (
        f"{machine['device']} ({machine['platform']}; {machine['cores']} cores, "
        f"{machine['memory_gb']:.0f} GB, JAX {machine['jax']})"
    )


def _table(header: list[str], rows: Iterable[list[Any]]) -> str:
    cells = [header, *([_cell(value) for value in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_cell(one)}" for name, one in value.items())
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "none" if value is None else str(value)


if __name__ == "__main__":
    PAGE.write_text(page_text(), "utf-8")
