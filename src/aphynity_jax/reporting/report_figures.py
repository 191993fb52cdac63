"""An explanation's figures: the completed model against the data, and what it added."""

import io
import os
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure, FigureBase

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.discovery.expressions import by_equation
from aphynity_jax.discovery.findings import Findings
from aphynity_jax.discovery.responses import variable_values
from aphynity_jax.errors import AphynityWarning
from aphynity_jax.inference.field_sample import FieldSample
from aphynity_jax.inference.function_curves import function_values
from aphynity_jax.model.physics import measures_every_state
from aphynity_jax.reporting.drawing import (
    ALONE,
    HYBRID,
    NETWORK,
    PRINT_DPI,
    WIDTH,
    Plate,
    label,
    legend,
    limits,
    picture_path,
    save,
    subplots,
)
from aphynity_jax.reporting.fit_plot import Series, axis_name
from aphynity_jax.reporting.plots import figure_of, runs_to_show, series_of, without_bands

# Users' names stay text, and do not become outlines of glyphs that a font may lack.
_FOR_BROWSERS: Any = {"svg.fonttype": "none", "svg.hashsalt": "report"}
_NETWORK_MARKS = {"label": "network", "ls": "", "marker": "o", "ms": 4, "color": NETWORK}
_FORMULA_MARKS = {"label": "formula", "ls": "", "marker": ".", "ms": 3, "color": HYBRID}
_MOST_PANELS = 6
_MOST_MARKS = 400
_LABELS = {
    "formula": "physics + formula",
    "missing state": "physics + state",
    "delay": "physics + delay",
    "nothing missing": "physics, refitted",
}


def plot_explanation(
    explanation: Findings,
    data: Trajectories | None,
    warmup: int | None,
    bands: bool,
    out: str | os.PathLike[str] | None,
) -> Figure:
    """The arguments are those of `Explanation.plot`."""
    path, evidence = None if out is None else picture_path(out), explanation._evidence
    data = evidence.data if data is None else data
    shown = runs_to_show(evidence.result, data, warmup)
    series = _series(explanation, shown, warmup, bands)
    plates = () if shown.grid_shape else (law_plate(explanation), residual_plate(explanation))
    figure = figure_of(series, *filter(None, plates))
    if len(shown) < len(data):
        note = f"{len(data) - len(shown)} of {len(data)} runs are left out."
        figure.supxlabel(note, fontsize="small")
    if path is not None:
        save(figure, path, PRINT_DPI)
    return figure


def forecast_figure(explanation: Findings) -> tuple[Figure, list[str]]:
    """One stretch of the data, forecast from its opening, and what that forecast warned of."""
    evidence, result = explanation._evidence, explanation._evidence.result
    piece = _longest_piece(evidence.table, evidence.window)
    (run,) = piece
    whole = measures_every_state(result.physics) and not result._fitted.model.local_size
    warmup = 1 if whole and not np.isnan(run.x[0]).any() else max(len(run) // 4, 1)
    encoder = result._fitted.model.encoder
    warmup = min(max(warmup, encoder.frames if encoder else 1), len(run))
    figure = figure_of(_series(explanation, piece, warmup, bands=True))
    with warnings.catch_warnings(record=True, action="always", category=AphynityWarning) as caught:
        explanation.predict(piece, warmup, bands=False)
    return figure, [str(one.message) for one in caught or ()]


def as_svg(figure: Figure) -> bytes:
    # The browser draws the text, so a glyph that matplotlib's font lacks is no loss.
    with (
        io.BytesIO() as file,
        matplotlib.rc_context(_FOR_BROWSERS),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
        return file.getvalue()


def _series(explanation: Findings, data: Trajectories, warmup: int | None, bands: bool) -> Series:
    evidence, verdict = explanation._evidence, explanation.verdict
    result, main = evidence.result, evidence.predictor
    name = _LABELS.get(verdict, "physics + network" if main.fitted.uses_network else "physics")
    models = {name: main if bands and not data.grid_shape else replace(main, posterior=None)}
    if result._fitted.uses_network or evidence.completion is not None:
        models["physics alone"] = without_bands(result.physics_alone)
    if verdict in _LABELS and result._fitted.uses_network:
        models["physics + network"] = without_bands(result)
    series = series_of(result, models, data, warmup)
    # A formula's coefficients are fitted to all rows.
    return replace(series, refitted=series.refitted or evidence.conclusion.leader is not None)


def residual_plate(explanation: Findings) -> Plate | None:
    """Each state's learned residual and formula, against what it varies with most."""
    evidence = explanation._evidence
    if evidence.conclusion.finding:
        return None
    sample = evidence.sample if evidence.sample.model.tiers else _final_sample(explanation)
    physics = evidence.result.physics
    learned, added = np.zeros((2, len(sample.values), len(physics.states)))
    terms = [
        (site, term, c)
        for (site, term), c in by_equation(evidence.formula)
        if isinstance(site, int)
    ]
    with evidence.best.precision():
        if sample.model.tiers:
            learned = sample.learned() * sample.model.state_spread
        if terms:
            values = sample.apply(partial(variable_values, sites=evidence.sites)).T
            for state, term, coefficient in terms:
                added[:, state] += coefficient * term.value(np, values.__getitem__)
    size = (learned.std(axis=0) + np.abs(added).mean(axis=0)) / sample.model.state_spread
    shown = sorted(i for i in np.argsort(-size)[:_MOST_PANELS] if size[i] > 0)
    if not shown:
        return None

    def variables(state: int) -> list[int]:
        """Those that its terms read, or else those that the network depends on most plainly."""
        read = {i for site, term, _ in terms if site == state for i in term.reads}
        if read and max(read) < len(sample.names):
            return sorted(read)[:3]
        shape = added[:, state] if added[:, state].any() else learned[:, state]
        return sorted(np.argsort([_scatter_about(one, shape) for one in sample.values.T])[:3])

    pairs = [(i, j) for i in shown for j in variables(i)]
    some = slice(None, None, -(-len(sample.values) // _MOST_MARKS))

    def draw(figure: FigureBase) -> None:
        panels = _panels(figure, len(pairs))
        for (i, j), axes in zip(pairs, panels, strict=True):
            for field, style in ((learned, _NETWORK_MARKS), (added, _FORMULA_MARKS)):
                if field.any():
                    axes.plot(sample.values[some, j], field[some, i], **style)
            name = axis_name(evidence.data, sample.names[j])
            label(axes, x=name, y=f"added to d({physics.states[i]})/dt")
        legend(figure, panels)

    return Plate(WIDTH, _height(len(pairs)), draw)


def law_plate(explanation: Findings) -> Plate | None:
    """Each function's network and law, against each variable with the others at their medians."""
    evidence, sites = explanation._evidence, explanation._evidence.sites
    pairs = [(name, i) for name in sites.functions for i in sites.reads[name]][:_MOST_PANELS]
    if not pairs:
        return None
    sample = _final_sample(explanation)
    with evidence.best.precision():
        seen = sample.apply(partial(variable_values, sites=sites))
    fitted = evidence.result._fitted
    curves = evidence.result.metrics.get("functions", {})
    formulas = [evidence.formula, *(rival.formula for rival in evidence.conclusion.rivals)]

    @np.errstate(all="ignore")
    def draw(figure: FigureBase) -> None:
        panels = _panels(figure, len(pairs))
        for (name, i), axes in zip(pairs, panels, strict=True):
            values = np.tile(np.median(seen, axis=0)[:, None], 100)
            at = values[i] = np.linspace(seen[:, i].min(), seen[:, i].max(), 100)
            network = function_values(
                fitted.model, fitted.weights, name, values[list(sites.reads[name])].T
            ).ravel()
            axes.plot(at, network, color=NETWORK, label="network")
            if band := curves.get(name, {}).get(variable := sites.names[i]):
                ends = (np.array(band[key], float) for key in ("at", "low", "high"))
                axes.fill_between(*ends, color=NETWORK, alpha=0.25, lw=0, label="its 95 % band")
            for k, formula in enumerate(formulas if evidence.formula else ()):
                law = [
                    c * term.value(np, values.__getitem__)
                    for (on, term), c in formula
                    if on == name
                ]
                style = (
                    {"lw": 0.7, "color": ALONE} if k else {"color": HYBRID, "ls": "--", "zorder": 3}
                )
                axes.plot(at, sum(law, 0 * at), label="rivals" if k else "law", **style)
            axes.set_xlim(limits(at))
            label(axes, x=axis_name(evidence.data, variable), y=name)
        legend(figure, panels)

    return Plate(WIDTH, _height(len(pairs)), draw)


def _final_sample(explanation: Findings) -> FieldSample:
    """The completed model's states. Those of the fit that it mends may stray where no law holds."""
    if (posterior := explanation._evidence.conclusion.posterior) is None:
        return explanation._evidence.sample
    return FieldSample(
        posterior.estimate.model, posterior.estimate.weights, posterior.estimate.track
    )


def _panels(figure: FigureBase, count: int) -> np.ndarray:
    """Up to three in a row. A lone one is centred, and not stretched."""
    if count == 1:
        axes = subplots(figure, 1, 3, width_ratios=(1, 3, 1)).ravel()
        axes[0].set_axis_off()
        axes[2].set_axis_off()
        return axes[1:2]
    axes = subplots(figure, -(-count // 3), min(count, 3)).ravel()
    for unused in axes[count:]:
        unused.remove()
    return axes[:count]


def _height(count: int) -> float:
    return 2.0 * -(-count // 3) + 0.4


def _scatter_about(x: np.ndarray, y: np.ndarray) -> float:
    """How far `y` is from being a function of `x`."""
    return float(np.square(np.diff(y[np.argsort(x, kind="stable")])).sum())


def _longest_piece(table: Timeline, steps: int) -> Trajectories:
    """The first `steps` steps of the longest stretch, with any rows that were thinned out."""
    first, last = (edge[np.argmax(np.diff(table.stretches, axis=0))] for edge in table.stretches)
    run, times = table.data[int(table.run[first])], table.t[[first, min(first + steps, last)]]
    measured = ~np.isnan(run.x).reshape(len(run), -1).all(axis=1)
    start = int(np.argmax(measured & (run.t >= times[0])))
    stop = max(int(np.searchsorted(run.t, times[1], side="right")), start + 2)
    return replace(table.data, runs=(run[start:stop],))
