"""The page on the `paper` preset, written from its curves and its seeds."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from aphynity_jax.reporting.drawing import ALONE, DATA, HYBRID, label, panels
from experiments.readings.pendulum import PRINTED_STEPS, READINGS
from experiments.tables.page import paper_values, table_lines
from experiments.tables.rows import UNSTOPPED, paper_model
from experiments.tables.store import Store
from experiments.trial import PENDULUM

PAGE, FIGURE = "paper-preset.md", "figures/paper-preset.png"
SEEDS_FILE = "seeds.jsonl"
_FAMILIES = ("hamiltonian", "incomplete", "complete", "true")
ROWS = [*(paper_model(PENDULUM, one) for one in _FAMILIES), UNSTOPPED]

Curve = dict[str, np.ndarray]


def read_curve(folder: Path, name: str) -> Curve:
    """Its columns. It is empty if the curve has not been run."""
    path = folder / f"{name}.jsonl"
    rows = list(map(json.loads, path.read_text().splitlines())) if path.exists() else []
    return {key: np.array([row[key] for row in rows]) for key in (rows[0] if rows else ())}


def render(folder: Path) -> str:
    tables = {
        "readings": _reading_lines(folder),
        "seeds": table_lines(ROWS, Store(folder / SEEDS_FILE, folder).read()),
        "diffusion": _diffusion_lines(read_curve(folder, "diffusion")),
    }
    text = Path(__file__).with_name("page.md").read_text("utf-8")
    return text.format_map({name: "\n".join(lines).strip() for name, lines in tables.items()})


def draw(curve: Curve) -> Figure:
    """Reaction-diffusion's parameters, test error and two norms, as training goes on."""
    figure, ((params, error, norms),) = panels(1, 3, (3.3, 2.5))
    steps = curve["step"]
    for name, colour in (("a", HYBRID), ("b", ALONE)):
        params.plot(steps, curve[name], color=colour, label=name)
        params.plot(steps, curve[f"projection_{name}"], ":", color=colour, label="its projection")
    params.axhline(0, color=DATA, lw=0.5)
    printed = paper_values()["reaction-diffusion-incomplete-convnet"]["log_mse"]
    error.plot(steps, curve["log10_mse"], color=HYBRID, label="here")
    error.axhline(float(printed.split()[0]), ls=":", color=DATA, label="the paper's")
    norms.semilogy(steps, curve["acting_norm"], color=HYBRID, label="in a forecast")
    norms.semilogy(steps, curve["penalised_norm"], color=ALONE, label="in the penalty")
    titles = ("parameter error, %", "log10 test MSE", "‖F_a‖²")
    for axes, title in zip((params, error, norms), titles, strict=True):
        label(axes, title=title, x="gradient step")
        axes.legend(frameon=False, fontsize="small", ncols=2)
        axes.margins(y=0.25)
    return figure


def _reading_lines(folder: Path) -> Iterator[str]:
    yield f"| Reading | Best within {PRINTED_STEPS:,} steps | Best of all | Steps run | `--only` |"
    yield "| --- " * 5 + "|"
    for name, reading in READINGS.items():
        if curve := read_curve(folder, name):
            last = int(curve["step"][-1])
            cells = (_best(curve, PRINTED_STEPS), _best(curve, last) * (last > PRINTED_STEPS))
            run = f"{last:,}" + ", and then not finite" * (last < reading.steps)
            yield f"| {reading.says} | {' | '.join(cells)} | {run} | `{name}` |"


def _best(curve: Curve, steps: int) -> str:
    at = np.argmin(curve["validation_ln_mse"][curve["step"] <= steps])
    return f"{curve['validation_ln_mse'][at]:.2f}; {abs(curve['period'][at]):.1f} %"


def _diffusion_lines(curve: Curve) -> Iterator[str]:
    columns = {
        "step": ("Step", ",d"),
        "cpu_seconds": ("CPU s", ",.0f"),
        "multiplier": ("λ", ".0f"),
        "a": ("Error of a, %", "+.0f"),
        "b": ("Error of b, %", "+.0f"),
        "log10_mse": ("log10 test MSE", ".2f"),
        "penalised_norm": ("‖F_a‖² in the penalty", ".2g"),
        "acting_norm": ("In a forecast", ".2g"),
    }
    yield f"| {' | '.join(heading for heading, _ in columns.values())} |"
    yield "| --- " * len(columns) + "|"
    last = len(curve.get("step", ())) - 1
    for at in sorted({0, min(1, last), last // 4, last // 2, last}) if curve else ():
        cells = (format(curve[key][at], spec) for key, (_, spec) in columns.items())
        yield f"| {' | '.join(cells)} |"
