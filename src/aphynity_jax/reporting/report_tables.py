"""An explanation's tables, for the page and the terminal: rows of text, headings first."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aphynity_jax.discovery.findings import Findings

Row = tuple[str, ...]

_MOST_ENTRIES = 24
_MODELS = {
    "physics": "Physics alone",
    "network": "Physics + network",
    "formula": "Physics + formula",
}


def parameter_rows(explanation: Findings) -> list[Row]:
    fitted = explanation._evidence.result.params
    rows: list[Row] = [
        (
            "Parameter",
            "Value",
            "95 % interval",
            "Minimum norm" if explanation.residual_share else "In the fit",
            "Residual could imitate",
        )
    ]
    for name, value in explanation.params.items():
        if name in explanation.laws and name in explanation._evidence.sites.functions:
            continue
        share = explanation.confounding.get(name)
        entries = list(_entries(name, value, explanation.intervals.get(name), fitted[name]))
        for label, best, ends, before in entries[:_MOST_ENTRIES]:
            posterior = (
                ("fixed", "", "")
                if share is None
                else (_span(ends), f"{before:.6g}", f"{share:.0%}")
            )
            rows.append((label, f"{best:.6g}", *posterior))
        if len(entries) > _MOST_ENTRIES:
            rows.append(
                (f"{len(entries) - _MOST_ENTRIES} more in explanation.json", "", "", "", "")
            )
    return rows


def term_rows(explanation: Findings) -> list[Row]:
    rows: list[Row] = [("State", "Term", "Coefficient", "95 % interval")]
    return rows + [
        (state, term, f"{value:.6g}", _span(explanation.term_intervals.get(state, {}).get(term)))
        for state, terms in explanation.terms.items()
        for term, value in terms.items()
    ]


def rival_rows(explanation: Findings) -> list[Row]:
    best = 1 - sum(rival["weight"] for rival in explanation.rivals)
    others = [(rival["weight"], rival["equations"]) for rival in explanation.rivals]
    return [
        ("Weight", "Formula"),
        *(
            (f"{weight:.1%}", "; ".join(equations) or "The physics alone")
            for weight, equations in [(best, explanation.equations), *others]
        ),
    ]


def error_rows(explanation: Findings) -> list[Row]:
    rows: list[Row] = [("Model", "Held-out error, of the data's standard deviation")]
    for name, error in explanation.held_out_errors.items():
        refused = name == "formula" and explanation.verdict != "formula"
        rows.append((_MODELS[name] + refused * " (rejected)", f"{100 * error:.3g}%"))
    return rows


def _entries(name: str, value: Any, ends: Any, before: Any) -> Iterator[tuple[Any, ...]]:
    """Each number of a parameter that may be an array, or differ between runs."""
    if isinstance(value, dict):
        for run, one in value.items():
            old = before.get(run, np.nan * one)
            yield from _entries(f"{name} ({run})", one, (ends or {}).get(run), old)
        return
    for index in np.ndindex(np.shape(value)):
        label = f"{name}{list(index)}" if index else name
        pair = ends and [np.asarray(end)[index] for end in ends]
        yield label, np.asarray(value)[index], pair, np.asarray(before)[index]


def _span(ends: Any) -> str:
    return "none" if ends is None else f"{ends[0]:.6g} to {ends[1]:.6g}"
