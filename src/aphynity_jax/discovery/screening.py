"""The search among formulas, to first order: which few are worth a full fit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg
from scipy.optimize import leastsq

from aphynity_jax.discovery.expressions import (
    Candidate,
    Expression,
    Key,
    Site,
    Sum,
    key_of,
    keys_of,
)
from aphynity_jax.discovery.library import ONE, library
from aphynity_jax.discovery.prices import Prices
from aphynity_jax.discovery.reactions import reactions
from aphynity_jax.discovery.responses import Responses
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.errors import AphynityError
from aphynity_jax.inference.correlation import DECISIVE
from aphynity_jax.model.param_space import slots

# The most numbers in the table of every candidate's response.
_BUDGET = 2**24
_MOST_TERMS, _BEAM = 8, 3
# So many of the cheapest terms are tried two at a time.
_PAIRED = 400
# A column with less than this share of its square to itself repeats others.
_DISTINCT = 1e-10
# Terms up to this cost are the plain ones, such as `x**3` and `sin(x)`.
_PLAIN = 3.5
# And up to this, those with one constant in a simple place, such as `x/(a + x)` and `exp(a*x)`.
_ONE_CONSTANT = 6.0
# In logarithms, from the trial value of a constant.
_FARTHEST = 3.0
# Terms this many times as large as their sum are a series, and not a law.
_CANCELLING = 30.0


@dataclass(frozen=True, eq=False)
class Proposal:
    """
    Attributes:
        shift: The first-order change of the known z that goes with the formula.
        score: In nats; lower is better.
    """

    formula: Sum
    shift: np.ndarray
    score: float


class Screen:
    """Every candidate's response, less what the physics' own parameters could do instead.

    Attributes:
        left_out: How many candidates the budget had no room for.
        unfinished: Whether the last search was still gaining when it reached its most terms.
    """

    def __init__(
        self,
        sites: Sites,
        responses: Responses,
        prices: Prices,
        extra: Sequence[Expression],
        steps: np.ndarray,
        z: np.ndarray,
        origin: float,
    ) -> None:
        """`extra` are the user's terms, and `z` the reference's. The rest is as for `library`."""
        self.sites, self.responses, self.prices, self.z = sites, responses, prices, z
        free = np.nan_to_num(responses.free)
        size = np.linalg.norm(free, axis=0) + 1e-300
        # Single precision blurs a tie between parameters, which must not become a direction.
        self._basis = scipy.linalg.orth(free / size, 1e-5) if free.size else free
        self._inverse = (np.linalg.pinv(free / size, 1e-5) / size[:, None])[: len(z)]
        self._target = self._projected(responses.target)
        self._found: dict[frozenset[Key], Proposal] = {}
        self._raw: dict[Candidate, np.ndarray] = {}
        self.unfinished, self._users = False, {term.text for term in extra}
        places = slots(sites.known.physics)
        self._shares: dict[Site, int] = {
            name: int(places[name]) for name in sites.relative if name not in sites.functions
        }
        self._pool(extra, steps, origin)

    def search(self, near: Iterable[Sum] = ()) -> list[Proposal]:
        """Best first. A beam grows a term at a time, and sheds any that others make needless."""
        first = tuple(Candidate(name, ONE) for name in self.sites.functions)
        beam = [self.fit(first)]
        for formula in near:
            terms = [candidate for candidate, _ in formula]
            beam.append(self.fit(terms))
            beam += [self.fit(terms[:i] + terms[i + 1 :]) for i in range(len(terms))]
        beam += [self.fit(first[:i] + first[i + 1 :]) for i in range(len(first))]
        beam += [self.fit([*first, *pair]) for pair in self._pairs(beam[0].formula)]
        grown: set[frozenset[Key]] = set()
        idle = 0
        for level in range(_MOST_TERMS):
            best = self._best()
            fresh = {keys_of(one.formula): one for one in beam}
            larger = [
                self.fit([*(candidate for candidate, _ in one.formula), added])
                for keys, one in fresh.items()
                if keys not in grown
                for added in self._additions(one.formula, 16 if level == 0 and len(keys) < 2 else 4)
            ]
            grown |= set(fresh)
            larger = sorted({keys_of(one.formula): one for one in larger}.values(), key=_score)
            plain = [one for one in larger if all(c.term.cost <= _PLAIN for c, _ in one.formula)]
            beam = larger[:_BEAM] + plain[:2]
            beam += [smaller for one in beam for smaller in self._shed(one)]
            idle = 0 if self._best() < best else idle + 1
            if idle == 2 or not beam:
                break
        self.unfinished = not idle and bool(beam)
        lawful = (p for p in self._found.values() if self.sites.have_every_law(p.formula))
        return sorted((one for one in lawful if one.score < 1e300 or not one.formula), key=_score)

    def fit(self, candidates: Sequence[Candidate]) -> Proposal:
        """The best coefficients and constants of these terms."""
        keys = frozenset(map(key_of, candidates))
        if keys in self._found:
            return self._found[keys]
        trials = sorted(candidates, key=lambda one: (str(one.site), one.term.cost))
        candidates = self._refined(trials)
        raw = self._columns(candidates)
        amounts, left = self._solve(self._projected(raw))
        shift = self._inverse @ (self.responses.target - raw @ amounts)
        for i, (site, _) in enumerate(candidates):
            if (entry := self._shares.get(site)) is not None:
                # It was a share of the typical value before the shift.
                growth = 1 + shift[entry] / np.tanh(self.z[entry])
                amounts[i] /= growth if growth > 0 else 1
        formula = tuple(zip(candidates, amounts.tolist(), strict=True))
        score = self._misfit(left @ left, len(formula)) + self.prices.of(
            formula, moved(self.z, shift)
        )
        # A constant that runs far off its trials has turned its term into a cheaper one.
        for trial, (_, term) in zip(trials, candidates, strict=True):
            ratios = np.divide(term.constants, trial.term.constants)
            if np.any(np.abs(np.log(ratios)) > _FARTHEST - 0.5) and term.text not in self._users:
                score = score + 4 * DECISIVE
        if any(isinstance(site, tuple) and value <= 0 for (site, _), value in formula):
            score = np.inf
        self._found[keys] = Proposal(formula, shift, float(np.nan_to_num(score, nan=np.inf)))
        return self._found[keys]

    def lookalikes(self, formula: Sum) -> list[Proposal]:
        """Each simple curve in the place of a population's law, matched to that law.

        The runs' own values would move too far for the screen to tell one curve from another.
        """
        found: dict[Key, Proposal] = {}
        for site, entry in self._shares.items():
            terms = [(term, value) for (at, term), value in formula if at == site]
            reads = frozenset().union(*(term.reads for term, _ in terms))
            law = sum((value * self.values(term) for term, value in terms), np.ones(1))
            for one in self._candidates if len(reads) == 1 else ():
                simple = one.term.constants and one.term.cost <= _ONE_CONSTANT
                if not (simple and one.site == site and one.term.reads == reads):
                    continue
                columns = np.column_stack([np.ones_like(law), self.values(one.term)])
                (level, amount), misfit, *_ = np.linalg.lstsq(columns, law)
                best = found[key_of(one)].score if key_of(one) in found else np.inf
                if level > 0 and misfit.size and misfit[0] < best:
                    shift = (np.arange(len(self.z)) == entry) * (level - 1) * np.tanh(self.z[entry])
                    found[key_of(one)] = Proposal(((one, amount / level),), shift, misfit[0])
        return [one for one in found.values() if self.sites.have_every_law(one.formula)]

    def undetectable(self) -> dict[int, float]:
        """For each state, how large a plain term could be and go unseen, beside its derivative.

        It is the median, over the plain terms, of the end of the coefficient's 95 % interval.
        """
        responses, found = self.responses, {}
        level = np.sqrt(
            (self._target @ self._target + responses.rest + responses.floor) / responses.count
        )
        own = np.sqrt(self._own)
        reach = (np.abs(self._target @ self._table) / own + 2 * level) / own * self._sizes
        for state in (site for site in self.sites.reads if isinstance(site, int)):
            chosen = [c.site == state and c.term.cost <= _PLAIN for c in self._candidates]
            rate = np.sqrt(np.mean(responses.slopes[:, state, -1] ** 2))
            if any(chosen) and rate > 0:
                found[state] = float(np.median(reach[chosen]) / rate)
        return found

    def values(self, term: Expression) -> np.ndarray:
        """(point,)."""
        values = self.responses.values
        with np.errstate(all="ignore"):
            return term.value(np, values.__getitem__) + np.zeros(values.shape[1])

    def cancels(self, formula: Sum) -> bool:
        """Whether terms far larger than their sum make it up, as those of a series do."""
        by_site: dict[Site, list[np.ndarray]] = {}
        for (site, term), value in formula:
            by_site.setdefault(site, []).append(value * self.values(term))
        return any(
            np.linalg.norm(parts, axis=1).max()
            > _CANCELLING * np.linalg.norm(np.sum(parts, axis=0))
            for parts in by_site.values()
        )

    def cancels_physics(self, formula: Sum) -> bool:
        """Whether it is such a series together with the known terms, whose parameters undo it."""
        if not formula:
            return False
        effect = self._columns([one for one, _ in formula]) @ [value for _, value in formula]
        return bool(np.linalg.norm(effect) > _CANCELLING * np.linalg.norm(self._projected(effect)))

    def _pool(self, extra: Sequence[Expression], steps: np.ndarray, origin: float) -> None:
        sites, responses = self.sites, self.responses
        for term in extra:
            if not np.isfinite(self.values(term)).all():
                raise AphynityError(
                    f"The term {term.written(sites.names)!r} is not finite at every state in the "
                    "data. Guard it, as in sqrt(abs(x))."
                )
        reads = {site: on for site, on in sites.reads.items() if site in self.prices.sites}
        reads = {site: on for site, on in reads.items() if site in responses.operators}
        readable = partial(library, sites.variables, responses.values, steps, origin=origin)
        terms = {on: readable(on, sites.definitions.values()) for on in set(reads.values())}
        wanted = [
            Candidate(site, term) for site, on in reads.items() for term in (*extra, *terms[on])
        ]
        # A parameter times a product is mostly a term that an equation has already.
        wanted = [
            c
            for c in wanted
            if c.site in sites.functions
            or isinstance(c.site, int)
            or len(c.term.reads) <= 1
            or c.term in extra
        ]
        wanted += [
            Candidate(site, term)
            for site, on in reads.items()
            for term in sites.own
            if isinstance(site, int) and term.reads <= set(on)
        ]
        network = [*reactions(sites.volumes, sites.catalysts, responses.values)]
        wanted += network
        wanted += [
            Candidate(site, t) for site in dict.fromkeys(c.site for c in network) for t in extra
        ]
        wanted.sort(key=lambda one: one.term.cost + self.prices.of_site(one))
        most = _BUDGET // len(responses.target)
        wanted, self.left_out = wanted[:most], max(len(wanted) - most, 0)

        places = {term: i for i, term in enumerate(dict.fromkeys(one.term for one in wanted))}
        values = np.array([self.values(term) for term in places])
        values[~(np.abs(values).max(axis=1) < 1e100)] = 0
        self.prices.note_own_terms(list(places), values, responses.slopes)
        row, table = (
            np.array([places[one.term] for one in wanted]),
            np.zeros((len(wanted), len(self._target))),
        )
        by_site = dict[Site, list[int]]()
        for i, one in enumerate(wanted):
            by_site.setdefault(one.site, []).append(i)
        for site, chosen in by_site.items():
            table[chosen] = responses.to(site, values[row[chosen]].T).T
        size = np.linalg.norm(table, axis=1) + 1e-300
        table /= size[:, None]
        # Of two that act alike, as sign(x) and 1 do where x > 0, the cheaper is kept.
        probes = np.random.default_rng(0).normal(size=(len(self._target), 2))
        _, cheapest, kind = np.unique(
            np.abs(table @ probes).round(5), axis=0, return_index=True, return_inverse=True
        )
        kept = cheapest.copy()
        # A law that is simply a term of one equation is written as that, at the law's price.
        for i in (i for i in range(len(wanted))[::-1] if isinstance(wanted[i].site, int)):
            law = wanted[cheapest[kind[i]]]
            if isinstance(law.site, str) and law.site not in sites.functions:
                kept[kind[i]] = i
                self.prices.note_same(wanted[i], law)
        # Reactions that act alike are still different claims, so each stays as the others' rival.
        kept = np.union1d(kept, np.flatnonzero([isinstance(one.site, tuple) for one in wanted]))
        table = self._projected(table[kept].T)
        own = np.einsum("rc,rc->c", table, table)
        self._table, self._own, kept = (
            table[:, own > _DISTINCT],
            own[own > _DISTINCT],
            kept[own > _DISTINCT],
        )
        self._candidates = [wanted[i] for i in kept]
        self._sizes = (np.sqrt(np.mean(values**2, axis=1))[row] / size)[kept]
        self._prices = np.array([self.prices.of_term(one) for one in self._candidates])
        shapes = [one.term for one in self._candidates]
        self._curves = np.array([bool(t.constants) and not t.is_product for t in shapes], bool)
        self._signed = np.array([isinstance(one.site, tuple) for one in self._candidates], bool)
        self._plain = np.array([one.term.cost <= _PLAIN for one in self._candidates], bool)

    def _additions(self, formula: Sum, count: int) -> list[Candidate]:
        """The most promising terms: for their price, at any price, and among the plain ones."""
        columns = self._projected(self._columns([candidate for candidate, _ in formula]))
        basis, left = np.linalg.qr(columns)[0], self._solve(columns)[1]
        products = np.column_stack([left, basis]).T @ self._table
        own = self._own - np.sum(products[1:] ** 2, axis=0)
        gains = np.where(own > _DISTINCT, products[0] ** 2 / np.maximum(own, _DISTINCT), 0)
        gains[self._signed & (products[0] < 0)] = 0
        misfits = self._misfit(np.maximum(left @ left - gains, 0), len(formula) + 1)
        scores, chosen = misfits + self._prices, dict[Key, Candidate]()
        # Constants that are still on their grid of trials flatter no term, so the price can wait.
        orders = [(scores, count), (misfits, count), (scores + 1e9 * ~self._plain, 3)]
        # Nor may the many products crowd out a single curve, whose trials can be far from its best.
        orders.append((misfits + 1e9 * ~self._curves, count // 2))
        for order, many in orders:
            goal = len(chosen) + many
            for i in np.argsort(order)[: 40 * many]:
                key = key_of(self._candidates[i])
                if len(chosen) < goal and gains[i] > 0 and key not in keys_of(formula):
                    chosen.setdefault(key, self._candidates[i])
        return list(chosen.values())

    def _pairs(self, formula: Sum) -> list[tuple[Candidate, Candidate]]:
        """The best of all pairs of plain terms. Either of u - u**2 is a poor guess by itself."""
        plain = np.flatnonzero(self._plain)
        plain = plain[np.argsort(self._prices[plain], kind="stable")[:_PAIRED]]
        columns = self._projected(self._columns([candidate for candidate, _ in formula]))
        basis, left = np.linalg.qr(columns)[0], self._solve(columns)[1]
        table = self._table[:, plain] - basis @ (basis.T @ self._table[:, plain])
        gram, along, (i, j) = table.T @ table, left @ table, np.triu_indices(len(plain), 1)
        own = np.diag(gram)
        area = own[i] * own[j] - gram[i, j] ** 2
        gains = (
            along[i] ** 2 * own[j] + along[j] ** 2 * own[i] - 2 * along[i] * along[j] * gram[i, j]
        )
        gains = np.where(area > _DISTINCT, gains / np.maximum(area, _DISTINCT), 0)
        scores = self._misfit(np.maximum(left @ left - gains, 0), len(formula) + 2)
        best = np.argsort(scores + self._prices[plain[i]] + self._prices[plain[j]])[:2]
        found = self._candidates
        return [(found[plain[i[k]]], found[plain[j[k]]]) for k in best if gains[k] > 0]

    def _shed(self, proposal: Proposal) -> list[Proposal]:
        """The same with a term fewer, where that is better."""
        terms = [candidate for candidate, _ in proposal.formula]
        smaller = (self.fit(terms[:i] + terms[i + 1 :]) for i in range(len(terms)))
        return [one for one in smaller if one.score < proposal.score and len(one.formula) > 1][:1]

    def _refined(self, candidates: list[Candidate]) -> list[Candidate]:
        """With the constants that fit best, each within a factor of twenty of its trial value."""
        counts = np.cumsum([len(one.term.constants) for one in candidates], dtype=int)
        if not len(counts) or not counts[-1] or counts[-1] >= len(self._target):
            return candidates
        trial = np.concatenate([one.term.constants for one in candidates])

        def changed(logarithms: np.ndarray) -> list[Candidate]:
            parts = np.split(
                trial * np.exp(np.clip(logarithms - 1, -_FARTHEST, _FARTHEST)), counts[:-1]
            )
            return [
                Candidate(site, replace(term, constants=tuple(part.tolist())))
                for (site, term), part in zip(candidates, parts, strict=True)
            ]

        def errors(logarithms: np.ndarray) -> np.ndarray:
            return self._solve(self._projected(self._columns(changed(logarithms))))[1]

        options = {"maxfev": 6 * (len(trial) + 1), "ftol": 1e-4, "epsfcn": 1e-10, "factor": 1.0}
        return changed(leastsq(errors, np.ones(len(trial)), full_output=True, **options)[0])

    def _columns(self, candidates: Sequence[Candidate]) -> np.ndarray:
        for one in candidates:
            if one not in self._raw:
                column = self.responses.to(
                    one.site, np.nan_to_num(self.values(one.term), nan=1e200)
                )
                self._raw[one] = column if np.abs(column).max() < 1e100 else np.zeros(len(column))
        return np.array([self._raw[one] for one in candidates]).reshape(-1, len(self._target)).T

    def _solve(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = np.linalg.norm(columns, axis=0) + 1e-300
        amounts = np.linalg.lstsq(columns / size, self._target, rcond=1e-7)[0] / size
        return amounts, self._target - columns @ amounts

    def _projected(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._basis @ (self._basis.T @ columns)

    def _misfit(self, squares: np.ndarray, terms: int) -> np.ndarray:
        """A term must also gain more than the numerical error."""
        responses = self.responses
        return (
            responses.count
            / 2
            * np.log(squares + responses.rest + (1 + terms) * responses.floor + 1e-300)
        )

    def _best(self) -> float:
        return min(map(_score, self._found.values()))


def moved(z: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """After a first-order step, taken in the values, in which a field is most often linear."""
    return np.arcsinh(np.sinh(z) + np.cosh(z) * shift)


def _score(proposal: Proposal) -> float:
    return proposal.score
