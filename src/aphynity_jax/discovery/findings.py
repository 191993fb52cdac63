"""What `explain` found."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.trajectories import Trajectories
from aphynity_jax.discovery.bands import Band, forecast_bands
from aphynity_jax.discovery.candidate_model import Formula
from aphynity_jax.discovery.conclusion import Conclusion
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.discovery.source import completed_physics
from aphynity_jax.discovery.verdict import Verdict
from aphynity_jax.discovery.wording import experiment_lines, rival_lines, summary
from aphynity_jax.discovery.writing import equations_of
from aphynity_jax.inference.field_sample import FieldSample
from aphynity_jax.models.physics import Physics
from aphynity_jax.runs.fitted import Fitted
from aphynity_jax.runs.prediction import warn_of_range
from aphynity_jax.runs.result import Result


@dataclass(frozen=True, eq=False)
class Evidence:
    """What forecasts and the report draw on.

    Attributes:
        result: What was explained.
        conclusion: The model that the verdict stands by.
        noise: (observed,) its noise levels on held-out rows.
        sample: Of the fitted field.
        formula: Its terms and their coefficients.
        table: Rows to show: the held-out ones, if there are any.
        window: How many steps of them the model can follow.
        function: The text of `complete(known)`, if there is a formula.
    """

    result: Result
    conclusion: Conclusion
    noise: np.ndarray
    sample: FieldSample
    sites: Sites
    formula: Formula
    table: Timeline
    window: int
    function: str | None

    @property
    def best(self) -> Fitted:
        return self.conclusion.best


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The fields of an `Explanation`, and what follows from them."""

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
    _evidence: Evidence = field(kw_only=True)

    def __repr__(self) -> str:
        lines = [self.summary, *self.equations]
        lines += ["Rivals, with their weights:"] * bool(self.rivals) + rival_lines(self.rivals)
        return "\n".join(lines + experiment_lines(self.next_experiment))

    @property
    def summary(self) -> str:
        return summary(self.verdict, self._evidence.conclusion)

    @property
    def equations(self) -> list[str]:
        leader = self._evidence.conclusion.leader
        return equations_of(leader) if leader is not None and self._evidence.formula else []

    @property
    def physics(self) -> Physics:
        """With the formula in it, if there is one. Its coefficients and constants are c1, c2..."""
        known, function = self._evidence.result.physics, self._evidence.function
        return known if function is None else completed_physics(function, known)

    def predict(self, data: Trajectories, warmup: int = 1) -> list[Band]:
        """As `Result.predict`, with 95 % bands, by the model that `params` belong to."""
        known = self._evidence
        with known.best.precision():
            rivals = [one.as_fitted(known.best) for one in known.conclusion.rivals]
            posterior = known.conclusion.posterior
            bands = forecast_bands(known.best, posterior, rivals, known.noise, data, warmup)
        if known.formula:
            # A formula was chosen on the data, and is no surer beyond them than a network.
            states = np.concatenate([band.states for band in bands])
            warn_of_range(known.best, states, np.concatenate([run.u for run in data]))
        return bands

    def record(self) -> dict[str, Any]:
        """What `explanation.json` holds."""
        public = (one.name for one in fields(self) if not one.name.startswith("_"))
        found = {name: getattr(self, name) for name in public}
        return {"summary": self.summary, "equations": self.equations} | found
