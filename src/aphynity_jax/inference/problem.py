"""The one objective: minus the log-posterior of a model, given windows of the data, in nats.

    cost = −log likelihood / inflation + the priors on parameters, hidden starts and networks

Each window is simulated from a start that is known, measured or estimated. `inflation` is the
number of measurements that are worth one independent one. Without it, correlated errors would
outvote any prior and make every extra term look significant. The likelihood of a population
includes each run's distance from it (see `population`), and is inflated as a whole.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from aphynity_jax.data.timeline import Timeline
from aphynity_jax.data.windows import Windows, tile
from aphynity_jax.inference.correlation import Spectrum, band_energy
from aphynity_jax.inference.field_prior import FieldPrior, Lead
from aphynity_jax.inference.guards import (
    BLOW_UP,
    GRID_VALUES,
    HIDDEN_START_SD,
    NOISE_FLOOR,
    NUMERICAL_ERROR,
    SOLVER_TOLERANCE,
)
from aphynity_jax.inference.network_prior import NetworkPrior
from aphynity_jax.inference.simulation import WindowIndex, measure, simulate, with_known_starts
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.unknowns import size_of
from aphynity_jax.models.forecaster import Forecaster, Weights
from aphynity_jax.models.noise import by_family
from aphynity_jax.models.param_space import Deviates, ParamPrior, has_population

# Errors are larger than was stated if chance would make them so large less often than this.
_OVERDISPERSED = 0.01
_SPECTRUM_VALUES, _PATTERNS = 2**16, 8
_JACOBIAN_VALUES = 2**26


@dataclass(frozen=True, eq=False)
class Simulation:
    """Every window, simulated once.

    Attributes:
        weights: What was simulated.
        starts: (window, grid..., state).
        states: (entry, grid..., state).
        predicted: (entry, grid..., observed). One that blew up is cut off at `BLOW_UP`.
        sound: Likewise, false where it blew up.
    """

    weights: Weights
    starts: np.ndarray
    states: np.ndarray
    predicted: np.ndarray
    sound: np.ndarray


@dataclass(frozen=True, eq=False)
class Priors:
    """Those beside the parameters' own, which always hold.

    Attributes:
        hidden_starts: Whether hidden starts are kept near their usual range.
        network: The prior on the network that trains, if any.
    """

    hidden_starts: bool = False
    network: NetworkPrior | None = None


FLAT, HIDDEN_STARTS = Priors(), Priors(hidden_starts=True)


class Problem:
    """A model with its noise levels, and the windows that it must match.

    Attributes:
        present: (entry, grid..., observed) which values count.
        measured: Likewise, the measurements; a harmless number where there is none.
        counts: (observed,) how many count.
        field_prior: That on the starts of a grid, if they are estimated.
        lead: What the last linearisation found of those, if there was one.
        points: (window, grid...) those that count, where only a sample of a grid does.
        tilt: (z,) the slope of Laplace's determinant, where a population's fit has come to need it.
    """

    def __init__(
        self,
        model: Forecaster,
        track: StateEstimates,
        windows: Windows,
        priors: Priors = FLAT,
        inflation: float = 1.0,
    ) -> None:
        self.model, self.track, self.windows = model, track, windows
        self.priors, self.inflation = priors, inflation
        self.tilt = np.zeros(len(model.space.unit))
        self.index = WindowIndex(track.table, windows)
        measured = track.table.observations(self.index.rows).astype(float)
        self.present = by_family(model.physics.families, "informative", measured)
        if not track.estimated:
            self.present[self.index.first] = False
        elif track.table.data.grid_shape:
            # A grid's fit may end on short windows, so a frame that two share must count once.
            shared = np.isin(windows.last, windows.first) & (windows.steps > 1)
            self.present[self.index.last[shared]] = False
        self.measured = np.where(self.present, measured, 1.0)
        self.counts = self.by_quantity(self.present)
        self.count = max(int(self.counts.sum()), 1)
        stated = track.table.stated_sd(self.index.rows)
        self._stated_sd = 1.0 if stated is None else stated
        self.field_prior: FieldPrior | None = None
        self.lead: Lead | None = None
        self.points: np.ndarray | None = None
        if track.estimated and track.table.grid_shape and len(windows):
            self.field_prior = FieldPrior.of(model, track, windows.first)

    @classmethod
    def tiled(
        cls,
        model: Forecaster,
        track: StateEstimates,
        length: int,
        priors: Priors = FLAT,
        inflation: float = 1.0,
        grid_values: int | None = None,
    ) -> "Problem":
        """Windows of about `length` measured intervals that cover the rows.

        Of a grid, a sample of about `grid_values` values. By default that is `GRID_VALUES`, or all
        where states are estimated.
        """
        # A window that ran through a longer block and on to a measurement would not be short.
        table = track.table.broken(length)
        windows = tile(table, length, table.knots)
        if table.data.grid_shape and (grid_values or not track.estimated):
            count = max(
                (grid_values or GRID_VALUES) // (table.row_size * int(windows.steps.max())),
                2 if track.estimated else 8,
            )
            windows = windows.spread_by(table.run[windows.first] * bool(model.local_size), count)
        return cls(model, track, windows, priors, inflation)

    def changed(self, **changes: Forecaster | Priors | Lead | np.ndarray | float) -> "Problem":
        """The same windows, with another `model`, `priors`, `inflation` or `tilt`."""
        problem = copy.copy(self)
        vars(problem).update(changes)
        if problem.model.space is not self.model.space:
            # Its unknowns are others.
            problem.lead = None
            problem.tilt = np.zeros(len(problem.model.space.unit))
        return problem

    def affordable(self, weights: Weights, free: tuple[str, ...]) -> "Problem":
        """With no more windows than a Jacobian of the `free` weights has room for."""
        columns = size_of([weights[key] for key in free if key != "runs"]) + 1
        each = columns * len(self.model.physics.states) * (int(self.windows.steps.max()) + 1)
        each *= int(np.prod(self.track.table.data.grid_shape))
        windows = self.windows.spread(max(_JACOBIAN_VALUES // each, 1))
        if len(windows) == len(self.windows):
            return self
        return Problem(self.model, self.track, windows, self.priors, self.inflation)

    def at_points(self, points: np.ndarray) -> "Problem":
        """With only these (window, grid...) points counting."""
        present = self.present & points[self.index.window, ..., None]
        counts = self.by_quantity(present)
        return self.changed(points=points, present=present, counts=counts, count=int(counts.sum()))

    def on(self, table: Timeline) -> "Problem":
        """The same windows, on the same rows with other measurements or inputs."""
        track = replace(self.track, table=table)
        return Problem(self.model, track, self.windows, self.priors, self.inflation)

    @property
    def whole(self) -> bool:
        """Whether no window ends within a stretch of the data."""
        return bool(np.all(self.windows.last == self.track.table.stretch_end[self.windows.first]))

    def simulate(self, weights: Weights, starts: np.ndarray | None = None) -> Simulation:
        """From `starts`, or from where the estimates put them."""
        model, first = self.model, self.windows.first
        starts = self.track.at(first) if starts is None else starts
        with np.errstate(all="ignore"):
            begun = with_known_starts(model, weights, self.track.table, first, starts)
            states = simulate(model, weights, self.index, begun)
            predicted = np.asarray(measure(model, weights, self.index, states), float)
            centre, reach = self._at_each_point(model.scales.observed_centre), self._reach
            sound = np.abs(predicted - centre) < reach
        predicted = predicted if sound.all() else np.where(sound, predicted, centre + reach)
        return Simulation(weights, starts, states, predicted, sound)

    def cost(self, simulation: Simulation) -> float:
        """The objective, less what does not depend on the weights or the starts."""
        weights, drawn = simulation.weights, Deviates.of(self.model.physics).local
        cost = float(self.window_costs(simulation).sum()) + self.prior_cost(weights)
        if len(drawn):
            deviates = weights["runs"][:, drawn] / np.asarray(self.model.scales.population, float)
            cost += float(np.sum(deviates**2) / 2 + self.tilt @ weights["physics"]) / self.inflation
        return cost

    def window_costs(self, simulation: Simulation) -> np.ndarray:
        """(window,) its share of the likelihood, and the prior on its start."""
        costs = self.each("cost", simulation).reshape(len(self.index), -1).sum(axis=1)
        costs = np.add.reduceat(costs, self.index.first) / self.inflation
        if self.start_precision.any():
            costs += self.start_offsets(simulation.starts) ** 2 @ self.start_precision / 2
        if self.field_prior is not None:
            costs += self.field_prior.costs(simulation.starts)
        return costs

    def prior_cost(self, weights: Weights) -> float:
        physics, network = self.model.physics, self.priors.network
        cost = 0.0 if network is None else network.cost(weights)
        if (prior := ParamPrior.of(physics)).weight.any():
            z = np.asarray(weights["physics"], float)
            cost += float(prior.cost(physics, self.model.space.unit, z, weights["runs"]))
        return cost

    def each(self, method: str, simulation: Simulation) -> np.ndarray:
        """A `method` of the noise's family at each value; zero where there is no measurement."""
        arguments = (simulation.predicted, self.measured, self._sd)
        return by_family(self.model.physics.families, method, *arguments) * self.present

    def log_likelihood(self, simulation: Simulation) -> float:
        """With its constants, at the most likely levels. A row that windows share counts once.

        With a population, it is given each run's own values. Those have absorbed a part of the
        noise, so the levels stay as they were estimated.
        """
        pooled = has_population(self.model.physics)
        best = self if pooled else self._with_levels(simulation, self.counts)
        costs = by_family(self.model.physics.families, "normaliser", self.measured, best._sd)
        costs = costs * self.present + best.each("cost", simulation)
        if self.track.estimated:
            costs[self.index.last[np.isin(self.windows.last, self.windows.first)]] = 0
        return -float(costs.sum())

    def loss(self, simulation: Simulation) -> float:
        """The mean squared error, in variances of the data."""
        return float(self.losses(simulation) @ self.counts) / self.count

    def losses(self, simulation: Simulation) -> np.ndarray:
        """(observed,) the same for each quantity."""
        squares = self.by_quantity(np.square(self.each("miss", simulation)))
        return (
            squares
            / np.square(self.model.scales.observed_spread, dtype=float)
            / np.maximum(self.counts, 1)
        )

    def calibrated(
        self,
        simulation: Simulation,
        leverage: np.ndarray,
        unbiased: np.ndarray | None = None,
        hat: np.ndarray | None = None,
    ) -> "Problem":
        """With the noise levels and the inflation that these errors call for.

        `leverage` is how many degrees of freedom the unknowns took from each quantity. `unbiased`
        are the predictions without the parameters' priors, whose pull must not pass for correlated
        noise: a prior that conflicts with the data would then weaken them. Nor must the mark that
        each run's own values leave on its few errors, which a population's `hat` gives.
        """
        used = leverage.sum()
        plain = self.priors.network is None and hat is None
        if self.whole and plain and self.counts.min() > used + 1:
            # No quantity can be fitted exactly, so the likelihood has a maximum. Sharing the
            # unknowns out evenly keeps the weights at it.
            leverage = used * self.counts / self.count
        freedom = self.counts - leverage
        problem = self._with_levels(simulation, freedom)
        if unbiased is not None:
            simulation = replace(simulation, predicted=unbiased)
        series = problem.series(problem.each("pull", simulation))
        times = np.full(len(series), np.nan)
        for i in np.random.default_rng(0).permutation(np.flatnonzero(self.counts)):
            first = slice(_SPECTRUM_VALUES)
            taken = 0.0 if hat is None else band_energy(self.series(hat)[i][first]).sum(axis=1)
            times[i] = Spectrum.of(series[i][first], taken).time
            # Only their mean counts, which a sample gives well enough once a pattern is certain.
            if np.count_nonzero(times > 1) == _PATTERNS:
                break
        known = ~np.isnan(times)
        usual = self.counts[known] @ np.log(times[known]) / max(self.counts[known].sum(), 1)
        times[~known] = np.exp(usual)
        logarithms = np.log(times * problem.overdispersion(simulation, freedom))
        return problem.changed(inflation=float(np.exp(logarithms @ self.counts / self.count)))

    def overdispersion(self, simulation: Simulation, freedom: np.ndarray) -> np.ndarray:
        """(observed,) the variance of the errors over the stated one, if it is clearly larger."""
        squares, freedom = self.by_quantity(self.each("square", simulation)), np.maximum(freedom, 1)
        return np.where(chdtrc(freedom, squares) < _OVERDISPERSED, squares / freedom, 1.0)

    def series(self, values: np.ndarray) -> list[np.ndarray]:
        """(value, rest...) for each quantity: the values that count, row after row."""
        axis = self.present.ndim - 1
        quantities = zip(
            np.moveaxis(values, axis, 0), np.moveaxis(self.present, -1, 0), strict=True
        )
        return [column[present] for column, present in quantities]

    def by_quantity(self, values: np.ndarray) -> np.ndarray:
        return np.array([values[..., i].sum() for i in range(values.shape[-1])])

    def tracked(self, simulation: Simulation) -> StateEstimates:
        """The estimates after `simulation`. Where windows meet, the later one's start counts."""
        if not self.track.estimated:
            return self.track
        index, sound = self.index, simulation.sound.reshape(len(self.index), -1).all(axis=1)
        sound = np.logical_and.reduceat(sound, index.first)[index.window]
        sound[index.last] &= ~np.isin(self.windows.last, self.windows.first) | (
            index.last == index.first
        )
        return self.track.updated(index.rows[sound], simulation.states[sound])

    @property
    def start_precision(self) -> np.ndarray:
        """(state,) of the normal prior on each window's hidden start."""
        physics, track = self.model.physics, self.track
        on = self.priors.hidden_starts and track.estimated and not track.table.grid_shape
        hidden = np.array([on and name not in physics.observed for name in physics.states])
        return hidden / (HIDDEN_START_SD * np.asarray(self.model.state_spread, float)) ** 2

    def start_offsets(self, starts: np.ndarray) -> np.ndarray:
        return starts - self.model.scales.centre[: starts.shape[-1]]

    @property
    def noise_floor(self) -> np.ndarray:
        """(observed,) the lowest levels: below them, errors are the solver's and rounding's."""
        scales, relative = self.model.scales, [one.relative for one in self.model.physics.families]
        rounding = 10 * np.finfo(self.model.dtype).eps * np.abs(scales.observed_centre)
        return np.where(relative, NOISE_FLOOR, NOISE_FLOOR * scales.observed_spread + rounding)

    @property
    def numerical_floors(self) -> np.ndarray:
        """(observed,) the `losses` that the solver, or on a grid a stencil, could cause."""
        index, table = self.index, self.track.table
        measured = table.observations(index.rows)
        change = (
            measured - measured[index.first[index.window]]
        ) / self.model.scales.observed_spread
        squares = self.by_quantity(np.nan_to_num(np.square(change, dtype=float)))
        share = NUMERICAL_ERROR if table.data.grid_shape else SOLVER_TOLERANCE
        return share**2 * squares / np.maximum(self.by_quantity(~np.isnan(change)), 1) + 1e-20

    @property
    def at_noise_floor(self) -> np.ndarray:
        estimated = [noise.estimated for noise in self.model.physics.noise.values()]
        return estimated & (self.model.scales.noise <= self.noise_floor * (1 + 1e-6))

    @property
    def _sd(self) -> np.ndarray:
        sd = self._at_each_point(self.model.scales.noise) * self._stated_sd
        return np.broadcast_to(sd, self.measured.shape)

    @cached_property
    def _reach(self) -> np.ndarray:
        scales = self.model.scales
        farther = np.abs(self.measured - self._at_each_point(scales.observed_centre)) * self.present
        return BLOW_UP * self._at_each_point(scales.observed_spread) + farther

    def _at_each_point(self, values: np.ndarray) -> np.ndarray:
        """(grid..., observed). NumPy is several times slower to broadcast along a short axis."""
        return np.full(self.measured.shape[1:], values, float)

    def _with_levels(self, simulation: Simulation, freedom: np.ndarray) -> "Problem":
        noises, problem = self.model.physics.noise.values(), self
        # Less than half a degree of freedom says nothing of a level.
        estimated = np.array([noise.estimated for noise in noises]) & (freedom > 0.5)
        # One pass is exact, but for a heavy tail.
        for _ in range(100 if any(noise.family == "student" for noise in noises) else 1):
            old, squares = (
                problem.model.scales.noise,
                self.by_quantity(problem.each("square", simulation)),
            )
            new = np.maximum(old * np.sqrt(squares / np.maximum(freedom, 0.5)), self.noise_floor)
            problem = problem.changed(model=problem.model.with_noise(np.where(estimated, new, old)))
            if np.allclose(problem.model.scales.noise, old, rtol=1e-4, atol=0):
                break
        return problem
