"""A model, its likelihood, and the windows of the data that it must match.

Each window is simulated from a start that is known, measured or estimated. The cost is that of
`objective`, with the priors on those starts, and where windows are joined with their gaps.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float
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
)
from aphynity_jax.inference.jacobians import Dense
from aphynity_jax.inference.network_prior import NetworkPrior
from aphynity_jax.inference.noise_formulas import noise_factors
from aphynity_jax.inference.objective import Balance, Norms, cost, prior_cost
from aphynity_jax.inference.simulation import Simulation, WindowIndex, simulate
from aphynity_jax.inference.state_estimates import StateEstimates
from aphynity_jax.inference.unknowns import Unknowns, size_of
from aphynity_jax.model.model import Model, cast
from aphynity_jax.model.noise import Laplace, NegativeBinomial, Student
from aphynity_jax.model.terms import Weights
from aphynity_jax.solve.error_control import SOLVER_TOLERANCE

# Errors are larger than was stated if chance would make them so large less often than this.
_OVERDISPERSED = 0.01
_SPECTRUM_VALUES, _PATTERNS = 2**16, 8
_JACOBIAN_VALUES = 2**26
_FEW = 8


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
        side: Likewise, -1 or 1 where that is a limit which the value lies beyond. None if none is.
        counts: (observed,) how many count.
        field_prior: That on the starts of a grid, if they are estimated.
        lead: What the last linearisation found of those, if there was one.
        points: (window, grid...) those that count, where only a sample of a grid does.
        gap_gain: (state,) one over the standard deviation of the gap between a window's end and the
            next one's start. Zero unless the windows are `joined`.
        settled: (run,) those whose own values are known, if any are.
        tilt: (z,) the slope of Laplace's determinant, where a population's fit has come to need it.
    """

    def __init__(
        self,
        model: Model,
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
        measured, side = model.likelihood.cut(measured, track.table.sides(self.index.rows))
        self.present = model.likelihood.each("informative", measured)
        if track.table.closes is not None:
            self.present &= self._per_value(self._whole_spans() | ~track.table.totals)
        if not track.estimated:
            self.present[self.index.first] = False
        elif track.table.data.grid_shape:
            # A grid's fit may end on short windows, so a frame that two share must count once.
            shared = np.isin(windows.last, windows.first) & (windows.steps > 1)
            self.present[self.index.last[shared]] &= track.table.totals
        self.measured = np.where(self.present, measured, 1.0)
        self.side = None if side is None or not (side * self.present).any() else side * self.present
        self.counts = self.by_quantity(self.present)
        self.count = max(int(self.counts.sum()), 1)
        stated = track.table.stated_sd(self.index.rows)
        self._stated_sd = 1.0 if stated is None else stated
        self.field_prior: FieldPrior | None = None
        self.gap_gain = np.zeros(len(model.physics.states))
        self.settled: np.ndarray | None = None
        self.lead: Lead | None = None
        self.points: np.ndarray | None = None
        if track.estimated and track.table.grid_shape and len(windows):
            self.field_prior = FieldPrior.of(model, track, windows.first)

    @classmethod
    def tiled(
        cls,
        model: Model,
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

    def changed(self, **changes: Model | Priors | Lead | np.ndarray | float) -> "Problem":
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
        each = columns * len(self.model.physics.states) * len(self.index) / len(self.windows)
        each *= int(np.prod(self.track.table.data.grid_shape))
        windows = self.windows.spread(max(int(_JACOBIAN_VALUES / each), 1))
        if len(windows) == len(self.windows):
            return self
        return Problem(self.model, self.track, windows, self.priors, self.inflation)

    def at_points(self, points: np.ndarray) -> "Problem":
        """With only these (window, grid...) points counting."""
        present = self.present & points[self.index.window, ..., None]
        counts = self.by_quantity(present)
        return self.changed(points=points, present=present, counts=counts, count=int(counts.sum()))

    def joined(self, gap_gain: np.ndarray) -> "Problem":
        """With the gaps between its windows penalised. A row that two share then counts once."""
        present = self.present.copy()
        present[self.index.last[self.continued]] &= self.track.table.totals
        counts = self.by_quantity(present)
        return self.changed(
            gap_gain=gap_gain, present=present, counts=counts, count=int(counts.sum())
        )

    @cached_property
    def continued(self) -> np.ndarray:
        """The windows at whose last row the next one starts."""
        first, last = self.windows.first, self.windows.last
        return np.flatnonzero((last[:-1] == first[1:]) & (last[:-1] > first[:-1]))

    def gaps(self, simulation: Simulation) -> Float[np.ndarray, "continued state"]:
        """In their standard deviations."""
        ends, starts = self.index.last[self.continued], self.index.first[self.continued + 1]
        return (simulation.states[ends].astype(float) - simulation.states[starts]) * self.gap_gain

    def on(self, table: Timeline) -> "Problem":
        """The same windows, on the same rows with other measurements or inputs."""
        track = replace(self.track, table=table)
        other = Problem(self.model, track, self.windows, self.priors, self.inflation)
        return other.joined(self.gap_gain) if self.gap_gain.any() else other

    @property
    def whole(self) -> bool:
        """Whether each stretch of the data is one trajectory."""
        ends = self.windows.last == self.track.table.stretch_end[self.windows.first]
        return bool(ends.all() or self.gap_gain.any())

    def simulate(self, weights: Weights, starts: np.ndarray | None = None) -> Simulation:
        """From `starts`, or from where the estimates put them."""
        starts = self.track.at(self.windows.first) if starts is None else starts
        with np.errstate(all="ignore"):
            found = self.cut_off(simulate(self.model, weights, self.index, starts, True))
        if not self.model.physics.has_noise_formula:
            return found
        return replace(found, noise=noise_factors(self.model, self.index, found)[:2])

    def cut_off(self, simulation: Simulation) -> Simulation:
        """At `BLOW_UP`."""
        centre = self._at_each_point(self.model.scales.observed_centre)
        predicted = np.asarray(simulation.predicted, float)
        sound = np.abs(predicted - centre) < self._reach
        predicted = predicted if sound.all() else np.where(sound, predicted, centre + self._reach)
        return replace(simulation, predicted=predicted, sound=sound)

    def jacobian(self, simulation: Simulation, unknowns: Unknowns) -> Dense:
        """Of an ODE's predictions."""
        return Dense(self.model, self.index, simulation, unknowns)

    def noise_slopes(
        self, simulation: Simulation, unknowns: Unknowns
    ) -> tuple[np.ndarray, np.ndarray]:
        """The shared unknowns that the noise's factors read, and the slopes of their logarithms.

        Those are by these unknowns, and then by the local ones.
        """
        weights, slopes = simulation.weights, noise_factors(self.model, self.index, simulation)[2]
        count, free = len(weights["physics"]), "physics" in unknowns.keys
        at = unknowns.span(weights, "physics") if free else np.zeros(0, int)
        return at, slopes[..., 0 if free else count : count + unknowns.local]

    def cost(self, simulation: Simulation) -> float:
        """The objective, less what does not depend on the weights or the starts."""
        weights = cast(simulation.weights, float)
        misfit = float(self.each("cost", simulation).sum() + self.tilt @ weights["physics"])
        found = cost(self.model, weights, misfit, self.inflation, *self._network(weights))
        return float(found + self._start_costs(simulation).sum())

    def window_costs(self, simulation: Simulation) -> np.ndarray:
        """(window,) its share of the likelihood, and the prior on its start."""
        costs = self.each("cost", simulation).reshape(len(self.index), -1).sum(axis=1)
        return np.add.reduceat(costs, self.index.first) / self.inflation + self._start_costs(
            simulation
        )

    def prior_cost(self, weights: Weights) -> float:
        return float(prior_cost(self.model, cast(weights, float), *self._network(weights)))

    def _network(self, weights: Weights) -> tuple[Balance | None, Norms]:
        network = self.priors.network
        return (None, Norms()) if network is None else (network.balance, network.norms(weights))

    def _start_costs(self, simulation: Simulation) -> Float[np.ndarray, " window"]:
        costs = np.zeros(len(self.windows))
        if self.start_precision.any():
            costs += self.start_offsets(simulation.starts) ** 2 @ self.start_precision / 2
        if self.field_prior is not None:
            costs += self.field_prior.costs(simulation.starts)
        if self.gap_gain.any():
            costs[self.continued] += np.sum(self.gaps(simulation) ** 2, axis=1) / 2
        return costs

    def each(self, method: str, simulation: Simulation) -> np.ndarray:
        """A `method` of the noise's family at each value; zero where there is no measurement."""
        arguments = (simulation.predicted, self.measured, self._sd, self.side, simulation.noise)
        return self.model.likelihood.at(method, *arguments) * self.present

    def log_densities(self, simulation: Simulation) -> np.ndarray:
        """Of each value, with their constants. A row that windows share counts once."""
        constants = self.model.likelihood.each("normaliser", self.measured, self._sd)
        constants = constants if self.side is None else constants * (self.side == 0)
        return -(constants + self.each("cost", simulation)) * self.distinct

    @property
    def distinct(self) -> np.ndarray:
        """`present`, without the rows that the next window holds too."""
        found = self.present.copy()
        if self.track.estimated:
            found[self.index.last[self.continued]] &= self.track.table.totals
        return found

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
        problem = self.with_levels(simulation, freedom)
        if unbiased is not None:
            simulation = replace(simulation, predicted=unbiased)
        series = problem.series(problem.each("residual", simulation))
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
        scales, relative = self.model.scales, self.model.likelihood.relative
        rounding = 10 * np.finfo(self.model.dtype).eps * np.abs(scales.observed_centre)
        least = [family.least_level for family in self.model.likelihood.families]
        floor = np.where(relative, NOISE_FLOOR, NOISE_FLOOR * scales.observed_spread + rounding)
        return np.maximum(floor, least)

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
        return estimated & (self.model.likelihood.levels <= self.noise_floor * (1 + 1e-6))

    @property
    def _sd(self) -> np.ndarray:
        sd = self._at_each_point(self.model.likelihood.levels) * self._stated_sd
        return np.broadcast_to(sd, self.measured.shape)

    @cached_property
    def _reach(self) -> np.ndarray:
        scales = self.model.scales
        farther = np.abs(self.measured - self._at_each_point(scales.observed_centre)) * self.present
        # A few values say little of how far a quantity ranges.
        spread = np.maximum(
            scales.observed_spread, abs(scales.observed_centre) * (self.counts < _FEW)
        )
        return BLOW_UP * self._at_each_point(spread) + farther

    def _whole_spans(self) -> np.ndarray:
        """(entry, observed) whether the total that it reads began within its window."""
        index, closes = self.index, np.asarray(self.track.table.closes)
        begun = np.take_along_axis(closes[index.rows], index.spans, axis=0)
        return begun & (index.spans < np.arange(len(index))[:, None])

    def _per_value(self, flags: np.ndarray) -> np.ndarray:
        """From (entry, observed), to broadcast against `present`."""
        return np.expand_dims(flags, tuple(range(1, self.present.ndim - 1)))

    def _at_each_point(self, values: np.ndarray) -> np.ndarray:
        """(grid..., observed). NumPy is several times slower to broadcast along a short axis."""
        return np.full(self.measured.shape[1:], values, float)

    def with_levels(
        self, simulation: Simulation, freedom: np.ndarray, stated_too: bool = False
    ) -> "Problem":
        """With the likeliest noise levels, for errors with so many degrees of `freedom`."""
        noises, problem = self.model.physics.noise.values(), self
        # Less than half a degree of freedom says nothing of a level.
        free = [one.has_level for one in self.model.likelihood.families]
        estimated = (free if stated_too else [one.estimated for one in noises]) & (freedom > 0.5)
        # One pass is exact, but for a heavy tail, counts or a limit.
        families = self.model.likelihood.families
        inexact = self.side is not None or any(
            isinstance(f, Student | NegativeBinomial | Laplace) for f in families
        )
        for _ in range(100 if inexact else 1):
            old = problem.model.likelihood.levels
            squares = self.by_quantity(problem.each("square", simulation))
            ratio = squares / np.maximum(freedom, 0.5)
            if inexact:
                # Fisher's scoring, since a value may say little of the level.
                told = self.by_quantity(problem.each("information", simulation)) / np.maximum(
                    self.counts, 1
                )
                share = 1 + (squares / np.maximum(self.counts, 1) - 1) / np.maximum(told, 1e-300)
                ratio = np.clip(share, 0.01, 100) * self.counts / np.maximum(freedom, 0.5)
            new = np.maximum(old * np.sqrt(ratio), self.noise_floor)
            problem = problem.changed(model=problem.model.with_noise(np.where(estimated, new, old)))
            if np.allclose(problem.model.likelihood.levels, old, rtol=1e-4, atol=0):
                break
        return problem
