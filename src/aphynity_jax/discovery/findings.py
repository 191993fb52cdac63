"""What `explain` found."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.discovery.conclusion import Conclusion
from aphynity_jax.discovery.expressions import Sum
from aphynity_jax.discovery.shortlist import OWN_NAMES
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.discovery.source import completed_physics
from aphynity_jax.discovery.verdict import Verdict
from aphynity_jax.discovery.wording import experiment_lines, rival_lines
from aphynity_jax.inference.bands import Band, Predictor
from aphynity_jax.inference.field_sample import FieldSample
from aphynity_jax.inference.fitted import Completion, Fitted
from aphynity_jax.inference.forecast_warnings import warn_of_range
from aphynity_jax.inference.outcome import Outcome
from aphynity_jax.inference.split import Split
from aphynity_jax.model.physics import Physics


@dataclass(frozen=True, eq=False)
class Evidence:
    """What forecasts and the report draw on.

    Attributes:
        result: What was explained.
        conclusion: The model that the verdict stands by.
        noise: (observed,) its noise levels on held-out rows.
        sample: Of the fitted field.
        formula: Its terms and their coefficients.
        rows: What was explained, with the windows that the search reached.
        approximate: Whether the network fits held-out rows better than the formula does.
        table: Rows to show: the held-out ones, if there are any.
        window: How many steps of them the model can follow.
        completion: Of the physics, if there is a formula.
    """

    result: Outcome
    conclusion: Conclusion
    noise: np.ndarray
    sample: FieldSample
    sites: Sites
    formula: Sum
    rows: Split
    approximate: bool
    table: Timeline
    window: int
    completion: Completion | None

    @property
    def best(self) -> Fitted:
        return self.conclusion.best

    @property
    def data(self) -> Trajectories:
        """What was explained."""
        return self.sample.table.data

    @property
    def predictor(self) -> Predictor:
        with self.best.precision():
            rivals = tuple(one.as_fitted(self.best) for one in self.conclusion.rivals)
        return Predictor(self.best, self.noise, self.conclusion.posterior, rivals)


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The fields of an `Explanation`, and what follows from them."""

    summary: str
    equations: list[str]
    verdict: Verdict
    params: dict[str, Any]
    intervals: dict[str, Any]
    terms: dict[str, dict[str, float]]
    term_intervals: dict[str, dict[str, list[float]]]
    scope: dict[str, Any] | None
    held_out_errors: dict[str, float]
    residual_share: dict[str, float]
    confounding: dict[str, float]
    unidentified: list[list[str]]
    warnings: tuple[str, ...]
    laws: dict[str, str]
    rivals: list[dict[str, Any]]
    confident: bool
    undetectable: dict[str, float]
    next_experiment: dict[str, Any] | None
    _explained: Outcome = field(kw_only=True)
    _search: Callable[[], Evidence] = field(kw_only=True)

    @cached_property
    def _evidence(self) -> Evidence:
        """A run folder keeps the findings alone, so their search may have to be made again."""
        return self._search()

    def __repr__(self) -> str:
        lines = [self.summary, *self.equations]
        lines += ["Rivals, with their weights:"] * bool(self.rivals) + rival_lines(self.rivals)
        return "\n".join(lines + experiment_lines(self.next_experiment))

    @cached_property
    def physics(self) -> Physics:
        """The physics with the formula in it, whose coefficients and constants are c1, c2..."""
        completion = self._evidence.completion
        return self._explained.physics if completion is None else completed_physics(completion)

    def predict(self, data: Trajectories, warmup: int = 1, *, bands: bool = True) -> list[Band]:
        """Forecast as `Result.predict` does, with 95 % bands, by the completed model.

        Example:
            >>> (run,) = explanation.predict(data.rows(300, 400), warmup=10)
            >>> bool((run.low < run.high).all())
            True
        """
        known = self._evidence
        model = known.predictor if bands else Predictor(known.best, known.noise)
        with known.best.precision():
            runs = model.predict(data, warmup)
        if known.formula:
            # A formula was chosen on the data, and is no surer beyond them than a network.
            states = np.concatenate([run.states for run in runs])
            warn_of_range(known.best, states, np.concatenate([run.u for run in data]))
        return [
            replace(run, params={n: v for n, v in run.params.items() if n not in OWN_NAMES})
            for run in runs
        ]

    def record(self) -> dict[str, Any]:
        """What `explanation.json` holds."""
        return {one.name: getattr(self, one.name) for one in fields(self) if one.name[0] != "_"}
