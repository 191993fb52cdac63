"""The report's two figures, as SVG."""

import io
import warnings
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from aphynity_jax.discovery.findings import Findings
from aphynity_jax.discovery.held_out import longest_piece
from aphynity_jax.discovery.responses import variable_values
from aphynity_jax.errors import AphynityWarning
from aphynity_jax.models.physics import measures_every_state
from aphynity_jax.reporting.drawing import ALONE, DATA, HYBRID, NETWORK, panels
from aphynity_jax.runs.functions import call_function

_STYLE: Any = {
    "font.size": 9,
    # Users' names stay text: not mathematics, and not outlines of glyphs that a font may lack.
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "report",
}
_NETWORK_MARKS = {"label": "network", "ls": "", "marker": "o", "ms": 4, "color": NETWORK}
_FORMULA_MARKS = {"label": "formula", "ls": "", "marker": ".", "ms": 3, "color": HYBRID}
# Of a row of panels, in inches.
_WIDTH = 8.4
_MOST_PANELS = 6
_MOST_MARKS = 400
_LABELS = {"formula": "physics + formula", "nothing missing": "physics, refitted"}


def forecast_figure(explanation: Findings) -> tuple[bytes, list[str]]:
    """The figure, and what the forecast warned of. Of a grid it shows the liveliest point."""
    evidence, result = explanation._evidence, explanation._evidence.result
    fitted, physics = evidence.best, result.physics
    piece = longest_piece(evidence.table, evidence.window)
    (run,) = piece
    whole = measures_every_state(physics) and not result._fitted.model.local_size
    warmup = 1 if whole and not np.isnan(run.x[0]).any() else max(len(run) // 4, 1)
    encoder = result._fitted.model.encoder
    warmup = min(max(warmup, encoder.frames if encoder else 1), len(run))
    lines = {}
    with warnings.catch_warnings(action="ignore", category=AphynityWarning):
        if result._alone is not None or explanation.verdict == "formula":
            lines["physics alone", ALONE] = result.physics_alone.predict(piece, warmup)[0]
        if explanation.verdict in _LABELS and result._fitted.uses_network:
            lines["physics + network", NETWORK] = result.predict(piece, warmup)[0]
    with warnings.catch_warnings(record=True, action="always", category=AphynityWarning) as caught:
        (band,) = explanation.predict(piece, warmup)
    label = _LABELS.get(
        explanation.verdict, "physics + network" if fitted.model.tiers else "physics"
    )

    change = np.nan_to_num(np.abs(np.diff(run.x[..., 0], axis=0))).sum(axis=0)
    point = tuple(int(i) for i in np.unravel_index(np.argmax(change), fitted.grid_shape))
    names, marks = physics.observed[:_MOST_PANELS], slice(None, None, -(-len(run) // _MOST_MARKS))
    with matplotlib.rc_context(_STYLE):
        figure, rows = panels(len(names), 2, (_WIDTH / 2, 2), sharex=True, width_ratios=(3, 2))
        for i, (name, (axes, gaps)) in enumerate(zip(names, rows, strict=True)):
            at: Any = (slice(None), *point, i)
            data, centre = run.x[at], band.observed[at]
            axes.plot(run.t[marks], data[marks], ".", color=DATA, ms=3, label="data", zorder=4)
            gaps.plot(run.t[marks], (data - centre)[marks], ".", color=DATA, ms=3)
            axes.plot(run.t, centre, color=HYBRID, label=label, zorder=3)
            if band.low is not None and band.high is not None:
                ends, shade = np.array([band.low[at], band.high[at]]), {"alpha": 0.25, "lw": 0}
                axes.fill_between(run.t, *ends, color=HYBRID, label="95 % band", **shade)
                gaps.fill_between(run.t, *(ends - centre), color=HYBRID, **shade)
            low, high = axes.get_ylim()
            for (text, colour), forecast in lines.items():
                axes.plot(run.t, forecast.observed[at], "--", color=colour, lw=1, label=text)
            # A model that blows up must not flatten the rest.
            axes.set_ylim(np.clip(axes.get_ylim(), 2 * low - high, 2 * high - low))
            axes.set_ylabel(f"{name}, cell {', '.join(map(str, point))}" if point else name)
            gaps.set_ylabel("data less forecast")
        for axes in rows[-1]:
            axes.set_xlabel("time")
        return _svg(figure, rows[0, 0]), [str(one.message) for one in caught or ()]


def residual_figure(explanation: Findings) -> bytes | None:
    """Each state's learned residual and formula, against what it varies with most."""
    evidence = explanation._evidence
    sample, physics = evidence.sample, evidence.result.physics
    learned, added = np.zeros((2, len(sample.values), len(physics.states)))
    with evidence.best.precision():
        if sample.model.tiers:
            learned = sample.learned() * sample.model.state_spread
        terms = [(site, term, c) for (site, term), c in evidence.formula if isinstance(site, int)]
        if terms:
            values = sample.apply(partial(variable_values, sites=evidence.sites)).T
            for state, term, coefficient in terms:
                added[:, state] += coefficient * term.value(np, values.__getitem__)
    size = (learned.std(axis=0) + np.abs(added).mean(axis=0)) / sample.model.state_spread
    shown = sorted(i for i in np.argsort(-size)[:_MOST_PANELS] if size[i] > 0)
    if not shown:
        return None
    with matplotlib.rc_context(_STYLE):
        count = min(len(sample.names), 3)
        figure, rows = panels(len(shown), count, (_WIDTH / count, 2), sharey="row")
        for i, row in zip(shown, rows, strict=True):
            shape = added[:, i] if added[:, i].any() else learned[:, i]
            closest = np.argsort([_scatter_about(value, shape) for value in sample.values.T])
            for j, axes in zip(sorted(closest[:count]), row, strict=True):
                for field, style in ((learned, _NETWORK_MARKS), (added, _FORMULA_MARKS)):
                    if field.any():
                        axes.plot(sample.values[:_MOST_MARKS, j], field[:_MOST_MARKS, i], **style)
                axes.set_xlabel(sample.names[j])
            row[0].set_ylabel(f"added to d({physics.states[i]})/dt")
        return _svg(figure, rows[0, 0])


def law_figure(explanation: Findings) -> bytes | None:
    """Each function's network and law, against each variable with the others at their medians."""
    evidence, sites = explanation._evidence, explanation._evidence.sites
    pairs = [(name, i) for name in sites.functions for i in sites.reads[name]][:_MOST_PANELS]
    if not pairs:
        return None
    seen = np.column_stack([evidence.sample.values, evidence.sample.at_points(evidence.sample.t)])
    curves = evidence.result.metrics.get("functions", {})
    formulas = [evidence.formula, *(rival.formula for rival in evidence.conclusion.rivals)]
    with matplotlib.rc_context(_STYLE), np.errstate(all="ignore"):
        count = min(len(pairs), 3)
        figure, rows = panels(-(-len(pairs) // count), count, (_WIDTH / count, 2.6))
        for (name, i), axes in zip(pairs, rows.flat, strict=False):
            values = np.tile(np.median(seen, axis=0)[:, None], 100)
            at = values[i] = np.linspace(seen[:, i].min(), seen[:, i].max(), 100)
            network = call_function(evidence.result._fitted, name, *values[list(sites.reads[name])])
            axes.plot(at, network, color=NETWORK, label="network")
            if band := curves.get(name, {}).get(sites.names[i]):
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
                axes.plot(at, sum(law, 0 * at), label=["law", "rivals", None][min(k, 2)], **style)
            axes.set(xlabel=sites.names[i], ylabel=name)
        for unused in rows.flat[len(pairs) :]:
            unused.remove()
        return _svg(figure, rows[0, 0])


def _scatter_about(x: np.ndarray, y: np.ndarray) -> float:
    """How far `y` is from being a function of `x`."""
    return float(np.square(np.diff(y[np.argsort(x, kind="stable")])).sum())


def _svg(figure: Figure, labelled: Any) -> bytes:
    handles, labels = labelled.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False)
    # The browser draws the text, so a glyph that matplotlib's font lacks is no loss.
    with io.BytesIO() as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
        return file.getvalue()
