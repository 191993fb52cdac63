"""What a fit found, and how it follows data: all of a `Result` but its figures and files."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from aphynity_jax.data.trajectories import Trajectories, row_digests
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.bands import Predictor, needed_widening
from aphynity_jax.inference.disturbed import stated_scatter
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.forecast import filter_on, follow
from aphynity_jax.inference.kalman import Scatter
from aphynity_jax.inference.ladder import joined
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.noise_choice import for_following
from aphynity_jax.inference.settings import Settings
from aphynity_jax.inference.split import Continuity, Split, arrange
from aphynity_jax.inference.uncertainty import posterior_of
from aphynity_jax.model.param_space import has_population, numeric_params
from aphynity_jax.model.physics import Physics

# What a fit did with a row.
NEW, FITTED, HELD_OUT = 0, 1, 2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The fields of a `Result`. `_complete` is false if a run folder kept only part of the data.

    Bands also cover the forecasts of any `_rivals`.
    """

    _fitted: Fitted
    _alone: Fitted | None = None
    _data: Trajectories | None = None
    _validation: Trajectories | None = None
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)
    history: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _complete: bool = True
    _rivals: Sequence[Fitted] = ()
    _minimum_norm: Self | None = None

    @property
    def physics(self) -> Physics:
        return self._fitted.known

    @cached_property
    def params(self) -> dict[str, Any]:
        """Name to value. A per-run parameter's is a dict from the names of runs to values."""
        fitted, found = self._fitted, self._fitted.known_values()
        varying = [name for name, param in numeric_params(self.physics).items() if param.per_run]
        if varying:
            pairs = zip(fitted.runs, fitted.weights["runs"], strict=True)
            by_run = {run.name: fitted.values(local) for run, local in pairs}
            found |= {name: {run: by_run[run][name] for run in by_run} for name in varying}
        return found

    @property
    def intervals(self) -> dict[str, Any]:
        """The 95 % interval of every parameter that the data pin down, as name to (low, high).

        A per-run parameter's is a dict by run. `metrics["not_pinned_down"]` says why any is absent.

        Example:
            >>> low, high = result.intervals["mass"]
            >>> low < result.params["mass"] < high
            True
        """

        def pair(ends: Any) -> Any:
            if isinstance(ends, Mapping):
                return {run: pair(one) for run, one in ends.items()}
            return tuple(np.asarray(end) if np.ndim(end) else end for end in ends)

        return {name: pair(ends) for name, ends in self.metrics.get("intervals", {}).items()}

    @property
    def minimum_norm(self) -> Self:
        """The paper's answer: the fit with the smallest residual, as `explain=False` gives it.

        Example:
            >>> result.minimum_norm.params.keys() == result.params.keys()
            True
        """
        return self._minimum_norm or self

    @cached_property
    def physics_alone(self) -> Self:
        """The physics fitted without a residual, to compare with.

        With `tuned=False` or a `Learned` parameter, it is the hybrid with its residual off.
        """
        if self._minimum_norm is not None:
            return self._minimum_norm.physics_alone
        if self._alone is None:
            return self
        metrics = self.metrics.get(
            "physics_alone",
            {} if self._fitted.uses_network or self._fitted.model.has_functions else self.metrics,
        )
        return replace(
            self, _fitted=self._alone, _alone=None, metrics=metrics, history={}, warnings=()
        )

    @cached_property
    def _predictor(self) -> Predictor:
        """With the curvature at the fit, which is found again, since a run does not store it."""
        fitted = self._fitted
        # Guesses have no posterior.
        if self._data is None or not self.metrics.get("fitted", True):
            return Predictor(fitted, fitted.model.likelihood.levels)
        with fitted.precision():
            estimate = followed(self, fitted, self._data)
            return Predictor(
                fitted, estimate.model.likelihood.levels, posterior_of(estimate), self._rivals
            )

    @cached_property
    def _filter(self) -> tuple[Fitted, Scatter]:
        """The model that follows a record best, and all that is random about it."""
        fitted = self._fitted
        with fitted.precision():
            if fitted.pushes is not None or self._data is None or fitted.grid_shape:
                return fitted, stated_scatter(fitted.model, fitted.pushes)
            return for_following(fitted, followed(self, fitted, self._data))

    @cached_property
    def _widenings(self) -> dict[int, np.ndarray]:
        return {}

    def _widening(self, ahead: int) -> np.ndarray | float:
        """Random forces may only stand in for what a model lacks, and then grow at another pace."""
        fitted, scatter = self._filter
        if not (len(scatter.drifts) and ahead and self._data):
            return 1.0
        if ahead not in self._widenings:
            self._widenings[ahead] = needed_widening(fitted, scatter, self._data, ahead)
        return self._widenings[ahead]

    @property
    def _input_shape(self) -> tuple[int, ...]:
        return (len(self.physics.inputs),) if self._data is None else self._data[0].u.shape[1:]


def kept_data(result: Outcome) -> Trajectories:
    if result._data is None:
        raise AphynityError("This result keeps no data. Give them, from read_data.")
    return result._data


def settings_of(result: Outcome) -> Settings:
    """Those that decide how its data are laid out."""
    kept = ("max_rows", "window", "input_interpolation")
    settings = Settings(**{name: result.settings[name] for name in kept if name in result.settings})
    integrator = result._fitted.model.integrator
    return replace(settings, solver=integrator.solver) if integrator.adaptive else settings


def arranged(
    result: Outcome,
    data: Trajectories,
    validation: Trajectories | None,
    *,
    hold_out: bool,
    by_run: bool,
) -> Split:
    """`arrange`, with the rows joined and held out as the fit had them."""
    return arrange(
        result.physics,
        data,
        validation,
        settings_of(result),
        hold_out=hold_out,
        by_run=by_run,
        spans=result.metrics.get("held_out"),
        continuity=Continuity(result._fitted.interpolation, result._fitted.restarts),
    )


def followed(
    result: Outcome, fitted: Fitted, data: Trajectories, horizon: int | None = None
) -> Estimate:
    """`fitted` is a model of the result's physics. Only states and new runs' values are estimated.

    Windows are no longer than `horizon`, or by default than those that the model was fitted on.
    """
    rows = arranged(result, data, None, hold_out=False, by_run=False).every_row
    table = replace(
        rows.whole,
        begins=rows.whole.begins & result._fitted.fresh(data)[rows.whole.run],
        remembers=fitted.model.physics.remembers,
    )
    horizon = min(horizon or fitted.window_lengths[-1], rows.affordable_lengths[-1])
    lengths = (*(length for length in rows.affordable_lengths if length < horizon), horizon)
    # With no network it is the model that was fitted alone, whose code is compiled already.
    model = fitted.model if fitted.uses_network else fitted.model.first_tiers(0)
    fitted = replace(fitted, model=model, estimated=rows.estimated)
    if fitted.pushes is not None:
        return filter_on(fitted, table)
    # A population's noise was estimated together with its spreads.
    estimate = follow(fitted, table, lengths, calibrate=not has_population(result.physics))
    trained = fitted.uses_network or fitted.model.has_learned
    return estimate if trained or horizon < fitted.window_lengths[-1] else joined(estimate, ())


def row_roles(result: Outcome, data: Trajectories, validation: bool = True) -> list[np.ndarray]:
    """For each row of each run: `NEW`, `FITTED` or `HELD_OUT`. Rows are known by their values.

    Without `validation`, data that were given only to validate count as new.
    """
    fitted = result._data or ()
    stored = [*fitted, *((result._validation or ()) if validation else ())]
    digests = [row_digests(run) for run in stored]
    owners = {value: i for i, own in enumerate(digests) for value in own[~np.isnan(own)].tolist()}
    roles = []
    for run in data:
        own, role = row_digests(run), np.full(len(run), NEW)
        for i in {owners[value] for value in own.tolist() if value in owners}:
            within = (run.t >= stored[i].t[0]) & (run.t <= stored[i].t[-1]) & ~np.isnan(own)
            # Other runs may share a known start, or a count at some time, but not every row.
            if np.isin(own[within], digests[i]).all():
                role[within] = FITTED if i < len(fitted) else HELD_OUT
                for first, last in result.metrics.get("held_out", {}).get(stored[i].name, ()):
                    role[within & (run.t >= first) & (run.t <= last)] = HELD_OUT
        roles.append(role)
    return roles
