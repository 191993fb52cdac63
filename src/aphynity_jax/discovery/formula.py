"""Fit the proposed formulas together with the physics, and rank them by their evidence.

The best becomes the trajectory about which the next are proposed, until none is new.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from aphynity_jax.discovery.expressions import Expression, Site, Sum, keys_of
from aphynity_jax.discovery.field_responses import FieldResponses
from aphynity_jax.discovery.prices import RIVALRY, Prices
from aphynity_jax.discovery.reaction_trials import Trials
from aphynity_jax.discovery.responses import (
    Reference,
    Responses,
    along_trajectory,
    between_rows,
)
from aphynity_jax.discovery.screening import Proposal, Screen, moved
from aphynity_jax.discovery.shortlist import Shortlist
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.inference.comparison import Score, compared, evidence
from aphynity_jax.inference.disturbed import without_filter
from aphynity_jax.inference.field_sample import FieldSample, known_at
from aphynity_jax.inference.fitted import Fitted
from aphynity_jax.inference.guards import NUMERICAL_ERROR
from aphynity_jax.inference.ladder import ladder, magnifies_errors, resumed
from aphynity_jax.inference.least_squares import Estimate, minimise
from aphynity_jax.inference.noise_shape import shaped_likelihood
from aphynity_jax.inference.problem import HIDDEN_STARTS
from aphynity_jax.inference.split import Split
from aphynity_jax.inference.state_estimates import first_estimates
from aphynity_jax.inference.substeps import StepTest, solver_error
from aphynity_jax.inference.unknowns import FREE
from aphynity_jax.model.model import cast
from aphynity_jax.model.noise import Growing
from aphynity_jax.model.physics import measures_every_state
from aphynity_jax.model.terms import Weights
from aphynity_jax.solve.error_control import CHECK_TOLERANCE, SOLVER_TOLERANCE

# In standard deviations of the data. Errors beyond this are too large for a first-order step.
_FAR = 0.1
# Likewise. A fit within this is close.
_CLOSE = 0.01
# Of the squared error of the physics alone. Many short windows of a disturbed system make every
# detail significant, and no formula is exact there. So each fitted number must remove this much.
_IMMATERIAL = 1e-3
# In nats, between the predictions of two formulas.
_SAME = 0.01
_ROUNDS, _MOST_SUBSTEPS = 5, 32
# The most formulas of the best scores that a round fits, and the most steps for each.
_FITS, _GRID_FITS, _STEPS, _GRID_STEPS = 8, 2, 12, 6


@dataclass(frozen=True, eq=False)
class Fit:
    """A formula, fitted with the physics.

    Attributes:
        behind: The nats by which its evidence falls short of the best formula's.
        resolved: Whether the sub-steps suffice. If not, it may fit by the solver's error.
        disturbed: Whether random forces account for all the pattern that it leaves.
    """

    candidates: Shortlist
    estimate: Estimate
    behind: float = 0.0
    resolved: bool = True
    disturbed: bool = False

    @cached_property
    def formula(self) -> Sum:
        return self.candidates.formula(self.estimate.model, self.estimate.weights)

    @property
    def is_plain_physics(self) -> bool:
        """Whether it has no term, but for a constant in the place of each function."""
        functions = self.candidates.sites.functions
        return all(site in functions and not term.reads for (site, term), _ in self.formula)

    @property
    def numbers(self) -> int:
        """How many coefficients and constants were fitted."""
        return sum(1 + len(term.constants) for (_, term), _ in self.formula)

    @property
    def length(self) -> int:
        """The most terms at any one site."""
        sites = [candidate.site for candidate, _ in self.formula]
        return max(map(sites.count, sites), default=0)

    @property
    def leaves_noise(self) -> bool:
        """Whether its errors are white, or no larger than the numerical method's."""
        problem = self.estimate.problem
        numerical = self.estimate.loss < problem.numerical_floors.mean()
        return bool(
            numerical or self.disturbed or (problem.track.estimated and problem.inflation == 1)
        )

    @property
    def is_far(self) -> bool:
        """Whether a first-order step from it may miss the right terms."""
        return self.estimate.loss > _CLOSE**2 and not self.leaves_noise

    def as_fitted(self, like: Fitted) -> Fitted:
        model, weights, pushes = without_filter(self.estimate)
        return replace(
            like, model=model, weights=cast(weights, model.dtype), selected=None, pushes=pushes
        )


@dataclass(frozen=True, eq=False)
class Ranking:
    """
    Attributes:
        fits: Best first. The physics alone is among them.
        lengths: The windows that lead up to theirs.
        screen: The last one.
        cut_short: Whether a budget ended the search, or kept terms out of it.
    """

    fits: list[Fit]
    lengths: tuple[int, ...]
    screen: Screen
    cut_short: bool

    @property
    def physics(self) -> Fit:
        return next(fit for fit in self.fits if fit.is_plain_physics)


def _is_same(fit: Fit, other: Fit) -> bool:
    """Whether two formulas write one field, as v and (x - v) do beside a known term in x."""
    schemes = [
        {c.site for c, _ in one.formula if isinstance(c.site, tuple)} for one in (fit, other)
    ]
    if schemes[0] != schemes[1]:
        return False
    one, problem = fit.estimate.simulation, other.estimate.problem
    change = (one.predicted - other.estimate.simulation.predicted) * problem.present
    nats = np.sum(np.square(change * problem.each("gain", one))) / 2
    rounding = np.abs(change / problem.noise_floor).max() < 1
    return keys_of(fit.formula) == keys_of(other.formula) or nats < _SAME or bool(rounding)


def _before_drift(followed: list[Estimate]) -> int | None:
    """How many lengths come before a close fit's errors outgrow its windows, if they do.

    Such errors are small disturbances that add up. They say less of a term the longer they run.
    """
    for count, (short, longer) in enumerate(pairwise(followed), start=1):
        disturbed = short.loss < _CLOSE**2 and short.problem.inflation > 1
        if disturbed and longer.loss > max(16 * short.loss, NUMERICAL_ERROR**2):
            return count
    return None


class Search:
    """One search, with the sites in `closed` left alone."""

    def __init__(
        self, sites: Sites, rows: Split, extra: Sequence[Expression], closed: Sequence[Site] = ()
    ) -> None:
        self.sites, self.rows, self.extra, self.closed = sites, rows, extra, closed
        self.gridded = bool(rows.whole.grid_shape)
        self.lengths = rows.window_lengths[: 1 if self.gridded else None]
        self.steps = _GRID_STEPS if self.gridded else _STEPS
        self._candidates: Shortlist | None = None
        self._fields: FieldResponses | None = None

    def run(self, followed: list[Estimate], like: Reference) -> Ranking:
        """From the fitted model, `followed` on windows of each length."""
        fits, tried, differenced = list[Fit](), set[object](), self.gridded or not self._measured
        has_network = bool(np.any(followed[0].model.scales.output) or self.sites.functions)
        usable = _before_drift(followed) if has_network else None
        self.lengths, self.disturbed = self.lengths[:usable], usable is not None
        reference, cut_short = replace(like, estimate=self._linear(followed)), True
        for _ in range(_ROUNDS):
            estimate = reference.estimate
            self.prices = Prices(
                self.sites, estimate.problem.count / estimate.problem.inflation, self.closed
            )
            screen = self._screen(self._responses(reference), estimate)
            proposals = self._chosen(screen.search(fit.formula for fit in fits[:1]), fits)
            if fits and keys_of(proposals[0].formula) not in (keys_of(f.formula) for f in fits):
                # It may have lost only because its fit began too far away, as under chaos.
                tried.discard(keys_of(proposals[0].formula))
            proposals += screen.lookalikes(fits[0].formula) if fits else []
            if self.sites.volumes and not fits:
                proposals += Trials(self.sites, followed[-1], self.prices).proposals(
                    proposals, screen.z
                )
            if not differenced and (fits[0].is_far if fits else estimate.loss > _FAR**2):
                # A simulation of physics that lacks too much may be nowhere near the data.
                other = self._screen(between_rows(self.sites, reference, False), estimate)
                proposals, differenced = proposals + self._chosen(other.search(), fits), True
            proposals = [one for one in proposals if keys_of(one.formula) not in tried]
            if not proposals:
                cut_short = screen.unfinished
                break
            tried |= {keys_of(one.formula) for one in proposals}
            # With no network, the first reference is the physics alone.
            before = keys_of(fits[0].formula) if fits else None if has_network else frozenset()
            error = fits[0].estimate.loss if fits else np.inf
            followed, fits = self._reweighed(*self._contest(estimate, proposals, fits))
            # A round that leaves a pattern and most of the error is only adding to a series.
            idle = not fits[0].leaves_noise and error > fits[0].estimate.loss > error / 2
            # So is one that finds a series about a trajectory that leaves only noise.
            idle |= estimate.problem.inflation == 1 and screen.cancels(fits[0].formula)
            same = before == keys_of(fits[0].formula)
            if (same or idle) and (differenced or not fits[0].is_far):
                cut_short = screen.unfinished
                break
            estimate = self._linear(followed)
            reference = Reference(estimate, self._formula_of(estimate))
        return Ranking(
            fits,
            self.rows.window_lengths[: len(followed)],
            screen,
            cut_short or screen.left_out > 0,
        )

    @property
    def _measured(self) -> bool:
        return measures_every_state(self.sites.known.physics) and not self.sites.functions

    def _linear(self, followed: list[Estimate]) -> Estimate:
        """That on the longest windows over which the model stays about as near as on the shortest.

        A chaotic system is only so near by a delicate balance, which no linear step would keep.
        The search then ends on shorter windows.
        """
        most = min(4 * followed[0].loss, _FAR**2)
        near = [i for i, one in enumerate(followed) if not (i and one.loss > most)]
        for i in (i for i in near[1:] if i < len(self.lengths)):
            if magnifies_errors(followed[i], followed[i].problem.windows):
                self.lengths = self.lengths[:i]
                break
        return followed[max(i for i in near if i < len(self.lengths))]

    def _formula_of(self, estimate: Estimate) -> Sum:
        assert self._candidates is not None
        return self._candidates.formula(estimate.model, estimate.weights)

    def _responses(self, reference: Reference) -> Responses:
        if self.gridded and (self.sites.functions or self.rows.whole.has_sensors):
            about = reference.estimate
            self._fields = self._fields or FieldResponses(
                self.sites, FieldSample(about.model, about.weights, about.track)
            )
            return self._fields.about(reference)
        if self.gridded:
            return between_rows(self.sites, reference)
        return along_trajectory(self.sites, reference, self.rows.survey.lag)

    def _screen(self, responses: Responses, estimate: Estimate) -> Screen:
        table, steps = self.rows.whole, np.zeros(len(self.sites.variables))
        if not self.gridded:
            values = np.column_stack([estimate.track.at(np.arange(len(table))), table.u, table.t])
            changes = np.nan_to_num(np.abs(np.diff(values, axis=0)))[~table.opens[1:]]
            # Weighted by themselves, so that an input's rare leaps count and its rests do not.
            steps = np.sum(changes**2, axis=0) / (np.sum(changes, axis=0) + 1e-300)
        z = np.asarray(estimate.weights["physics"], float)[: len(self.sites.known.space.unit)]
        return Screen(
            self.sites, responses, self.prices, self.extra, steps, z, float(table.t.min())
        )

    def _chosen(self, proposals: list[Proposal], fits: list[Fit]) -> list[Proposal]:
        """The best, the physics alone, and the best of each size while the noise is not known."""
        best, functions = proposals[0], self.sites.functions
        chosen = [one for one in proposals if one.score < best.score + RIVALRY + 1]
        chosen = chosen[: _GRID_FITS if self.gridded else _FITS]
        if not (fits and fits[0].leaves_noise):
            # The right terms would leave white errors, which count for more than the present ones.
            by_size = {len(one.formula): one for one in proposals[::-1]}
            sizes = (
                range(len(best.formula) - 1, len(best.formula) + 2)
                if self.gridded
                else range(len(best.formula) + 2)
            )
            chosen += [by_size[size] for size in sizes if size in by_size]
            plain = [
                p
                for p in proposals
                if p.formula and not any(c.term.constants for c, _ in p.formula)
            ]
            chosen += (
                plain[:1] + [one for one in plain if len(one.formula) == 1][: not self.gridded]
            )
            chosen += proposals[: 1 if self.gridded else 3]
        constant = {(name, "1") for name in functions}
        return list(
            dict.fromkeys([*chosen, *(p for p in proposals if keys_of(p.formula) == constant)])
        )

    def _contest(
        self, about: Estimate, proposals: list[Proposal], earlier: list[Fit]
    ) -> tuple[list[Estimate], list[Fit]]:
        """The best formula on windows of each length, and the serious ones on the last of those."""
        space = self.sites.known.space
        z = np.asarray(about.weights["physics"], float)[: len(space.unit)]
        entries = [(fit.formula, fit.estimate.weights) for fit in earlier]
        entries += [(p.formula, about.weights | {"physics": moved(z, p.shift)}) for p in proposals]
        if self._candidates is None or not all(self._candidates.holds(one) for one, _ in entries):
            self._candidates = Shortlist(self.sites, (formula for formula, _ in entries))
        fits = self._pruned(self._ranked(self._fit(about, *entry) for entry in entries))
        for _ in range(2):
            leader, followed = fits[0], self._followed(fits[0].estimate)
            last = followed[-1]
            if len(last.problem.windows) == len(leader.estimate.problem.windows):
                fits = [replace(leader, estimate=last), *fits[1:]]
                break
            serious = [
                fit
                for i, fit in enumerate(fits[1:])
                if i < 3 or fit.behind < 2 * RIVALRY or fit.is_plain_physics
            ]
            others = [self._fit(last, f.formula, f.estimate.weights) for f in serious]
            fits = self._ranked([Fit(self._candidates, last), *others])
            if fits[0].estimate is last:
                break
        kept = [f for i, f in enumerate(fits) if i < 2 or f.behind < RIVALRY or f.is_plain_physics]
        return followed, kept

    def _pruned(self, fits: list[Fit]) -> list[Fit]:
        """With the leader less each of its terms, for as long as that is better.

        To first order a term can look needed that only makes up for the linearisation.
        """
        while not self.gridded and (leader := fits[0]).leaves_noise and len(leader.formula) > 1:
            terms, known = leader.formula, {keys_of(fit.formula) for fit in fits}
            shorter = [
                self._fit(leader.estimate, formula, leader.estimate.weights)
                for formula in (terms[:i] + terms[i + 1 :] for i in range(len(terms)))
                if keys_of(formula) not in known and self.sites.have_every_law(formula)
            ]
            fits = self._ranked([*fits, *shorter])
            if len(fits[0].formula) >= len(terms):
                break
        return fits

    def _reweighed(
        self, followed: list[Estimate], fits: list[Fit]
    ) -> tuple[list[Estimate], list[Fit]]:
        """Where the noise's shape came from a model's errors, with that of the best formula's."""
        best = fits[0].estimate
        if not any(isinstance(one, Growing) for one in best.model.likelihood.families):
            return followed, fits
        shape = shaped_likelihood(best)

        def again(estimate: Estimate, free: tuple[str, ...]) -> Estimate:
            problem = estimate.problem.changed(model=estimate.model.with_shape(shape))
            return resumed(replace(estimate, problem=problem), free)

        fits = self._ranked(replace(fit, estimate=again(fit.estimate, FREE)) for fit in fits)
        return [*(again(one, ()) for one in followed[:-1]), fits[0].estimate], fits

    def _fit(self, about: Estimate, formula: Sum, weights: Weights) -> Fit:
        assert self._candidates is not None
        model, weights = self._candidates.model(formula, weights)
        model = replace(model, likelihood=about.model.likelihood)
        model = model.with_spreads(about.model.scales.population)
        substeps = about.model.integrator.substeps
        if not (model.integrator.adaptive or self.gridded):
            # Well below the errors, or a term would make up for the solver's.
            tolerance = np.clip(about.loss**0.5 / 30, SOLVER_TOLERANCE / 16, CHECK_TOLERANCE)
            test = StepTest(model, weights, about.track)
            substeps = test.enough(tolerance, 1, _MOST_SUBSTEPS) or min(substeps, _MOST_SUBSTEPS)
        problem = about.problem.changed(model=model.with_substeps(substeps), priors=HIDDEN_STARTS)
        starts = about.simulation.starts
        found = minimise(problem, weights, FREE, starts=starts, steps=self.steps, damping=1e-6)
        while self._solver_matters(found, about):
            if found.model.integrator.substeps >= _MOST_SUBSTEPS:
                return Fit(self._candidates, found, resolved=False)
            finer = found.model.with_substeps(2 * found.model.integrator.substeps)
            found = replace(found, problem=found.problem.changed(model=finer))
            found = resumed(found, FREE, steps=self.steps)
        return Fit(self._candidates, found)

    def _solver_matters(self, found: Estimate, about: Estimate) -> bool:
        """Whether a contender's evidence owes a nat to the solver, as in a few precise rows."""
        integrator, problem = found.model.integrator, found.problem
        fixed = not (self.gridded or integrator.adaptive)
        if not (fixed and NUMERICAL_ERROR**2 < found.loss < 2 * about.loss):
            return False
        return np.sum(solver_error(problem, found.simulation) ** 2) / 2 > problem.inflation

    def _followed(self, estimate: Estimate) -> list[Estimate]:
        if len(self.lengths) == 1:
            return [estimate]
        model, weights, track = estimate.model, estimate.weights, estimate.track
        follow = partial(ladder, model, weights, priors=HIDDEN_STARTS, steps=self.steps)
        # The starts first, so that short windows do not lead the parameters off again.
        found = follow(track, self.lengths)
        if found[-1].loss > 4 * found[0].loss or len(found) < len(self.lengths):
            track = first_estimates(model, track.table, True) if self._measured else track
            return follow(track, self.lengths, FREE)
        return [*found[:-1], resumed(found[-1], FREE, steps=self.steps)]

    def _ranked(self, fits: Iterable[Fit]) -> list[Fit]:
        def gain(fit: Fit, rival: Fit) -> float:
            each = immaterial * (self.disturbed and not (fit.leaves_noise or rival.leaves_noise))

            def score(one: Fit) -> Score:
                price = self.prices.of(one.formula, one.estimate.weights["physics"])
                return evidence(
                    one.estimate, price, (1 + len(one.formula)) * floors + one.numbers * each
                )

            return compared(score(fit), score(rival)).gain

        usable = [
            fit for fit in fits if fit.is_plain_physics or (fit.resolved and self._keeps_signs(fit))
        ]
        usable.sort(key=lambda fit: len(fit.formula))
        best, floors = usable[0], usable[0].estimate.problem.numerical_floors
        immaterial = (
            _IMMATERIAL * next((f for f in usable if f.is_plain_physics), best).estimate.losses
        )
        for fit in usable[1:]:
            best = fit if gain(fit, best) > 0 else best
        # Each pair counts its own effective observations, so a chain of small gains can lead to a
        # formula that a far shorter one beats.
        shorter = (fit for fit in usable if len(fit.formula) < len(best.formula))
        best = next((fit for fit in shorter if gain(fit, best) > 0), best)
        ranked = [
            replace(fit, behind=max(-gain(fit, best), 1e-9)) for fit in usable if fit is not best
        ]
        distinct = [replace(best, behind=0.0)]

        def shift(fit: Fit) -> float:
            own, leaders = (
                one.estimate.weights["physics"][: len(self.sites.known.space.unit)]
                for one in (fit, best)
            )
            return float(np.linalg.norm(own - leaders))

        for fit in sorted(ranked, key=lambda fit: fit.behind):
            same = (i for i, other in enumerate(distinct) if _is_same(fit, other))
            twin = None if fit.is_plain_physics else next(same, None)
            if twin is None:
                distinct.append(fit)
            elif (
                twin and not distinct[twin].is_plain_physics and shift(fit) < shift(distinct[twin])
            ):
                # Of two ways to write one field, the rival is that which leaves the physics be.
                distinct[twin] = replace(fit, behind=distinct[twin].behind)
        return distinct

    def _keeps_signs(self, fit: Fit) -> bool:
        """Whether no term could drive a `positive` state below zero."""
        physics, estimate = self.sites.known.physics, fit.estimate
        for state in map(physics.states.index, physics.positive if not self.gridded else ()):
            table = estimate.track.table
            x = estimate.track.at(np.arange(len(table))) * (np.arange(len(physics.states)) != state)
            points = (estimate.weights["runs"][table.run], table.t, x, table.u)
            rates = known_at(estimate.model, estimate.weights, *points)[:, state, -1]
            if np.nanmin(rates) * np.ptp(table.t) < -estimate.model.state_spread[state] / 100:
                return False
        return True
