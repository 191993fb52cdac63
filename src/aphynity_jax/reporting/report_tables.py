"""An explanation's tables, for the page and the terminal: rows of text, headings first."""

from itertools import chain
from operator import add

import numpy as np

from aphynity_jax.discovery.findings import Findings
from aphynity_jax.formatting import Row, listing
from aphynity_jax.reporting.parameter_table import Entry, entries_of, parameter_entries

_MOST_ENTRIES = 24
_MODELS = {
    "physics": "Physics alone",
    "network": "Physics + network",
    "formula": "Physics + formula",
}


def refitted_entries(explanation: Findings) -> dict[str, list[Entry]]:
    """Those of each parameter that is still a number, and has not given way to a law."""
    physics = explanation._explained.physics
    replaced = set(explanation.laws) & set(physics.varying)
    params = {name: value for name, value in explanation.params.items() if name not in replaced}
    reasons = {name: f"varies with {listing(on)}" for name, on in physics.varying.items()}
    report = {"intervals": explanation.intervals, "not_pinned_down": reasons}
    return parameter_entries(physics, params, report)


def term_entries(explanation: Findings) -> list[Entry]:
    """The coefficient of each term."""
    return [
        Entry(
            f"{term} in d({state})/dt",
            value,
            *explanation.term_intervals.get(state, {}).get(term, ()),
        )
        for state, terms in explanation.terms.items()
        for term, value in terms.items()
    ]


def all_entries(explanation: Findings) -> list[Entry]:
    return [*chain(*refitted_entries(explanation).values()), *term_entries(explanation)]


def parameter_rows(explanation: Findings) -> list[Row]:
    """Beside the fit's own values. Only a fit with a network has a column for its confounding."""
    before = {one.parameter: one.value for one in entries_of(explanation._explained)}
    learned = bool(explanation.residual_share)
    fit = "Minimum norm" if learned else "In the fit"
    rows: list[Row] = [("Parameter", "Value", "95 % interval", fit, "Residual could imitate")]
    for name, entries in refitted_entries(explanation).items():
        share = explanation.confounding.get(name)
        for one in entries[:_MOST_ENTRIES]:
            old = one._replace(value=before.get(one.parameter, np.nan)).value_text
            beside = ("", "") if share is None else (old, f"{share:.0%}")
            rows.append((one.parameter, one.value_text, one.interval_text, *beside))
        if len(entries) > _MOST_ENTRIES:
            rows.append((f"{len(entries) - _MOST_ENTRIES} more in explanation.json", *[""] * 4))
    return rows if learned else [row[:-1] for row in rows]


def term_rows(explanation: Findings) -> list[Row]:
    places = [(state, term) for state, terms in explanation.terms.items() for term in terms]
    numbers = [(one.value_text, one.interval_text) for one in term_entries(explanation)]
    return [("State", "Expression", "Coefficient", "95 % interval"), *map(add, places, numbers)]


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
