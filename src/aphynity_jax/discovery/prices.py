"""What a formula must gain, in nats, to be believed: minus the logarithm of its prior."""

from collections.abc import Sequence

import numpy as np

from aphynity_jax.discovery.expressions import Candidate, Expression, Key, Site, Sum, key_of
from aphynity_jax.discovery.own_terms import OWN_COST
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.inference.correlation import DECISIVE
from aphynity_jax.inference.physics_fit import GUESS_SD
from aphynity_jax.model.param_space import entry_names, per_run_slots, slots

# Formulas within so many nats of the best are its rivals.
RIVALRY = 5.0
# For adding any term at all: prior odds of about seven to one against.
_ANY_TERM = 2.0


class Prices:
    """
    Attributes:
        sites: The cost of choosing each site that is open.
    """

    def __init__(self, sites: Sites, count: float, closed: Sequence[Site] = ()) -> None:
        """`count` is the number of independent observations."""
        known, names = sites.known, [site for site in sites.reads if site not in closed]
        equations = sum(isinstance(site, int) for site in names)
        # The user has said where a function is missing, so another site must be decisively better.
        elsewhere = DECISIVE * bool(sites.functions)
        self.sites: dict[Site, float] = {
            site: 0.0
            if site in sites.functions
            else elsewhere + np.log(equations if isinstance(site, int) else 2 * len(names))
            for site in names
        }
        # A fitted coefficient costs half the logarithm of the count (Schwarz's criterion).
        self._each = _ANY_TERM + np.log(max(count, 1)) / 2
        self._species = np.log(max(len(sites.catalysts), 1))
        self._same: dict[Key, Candidate] = {}
        self._own: dict[str, int] = {}
        self._names, self._guesses = (
            entry_names(known.physics),
            np.sinh(known.space.coordinates(known.physics)),
        )
        self._guesses[per_run_slots(known.physics)] = 0
        for name in set(sites.functions) & set(places := slots(known.physics)):
            self._guesses[places[name]] = 0
        self._stated = np.abs(self._guesses) > 1

    def of(self, formula: Sum, z: np.ndarray) -> float:
        """With the physical parameters at `z`."""
        return sum(self.of_term(candidate) for candidate, _ in formula) + self._surprise(z).sum()

    def of_term(self, candidate: Candidate) -> float:
        site, term = self._same.get(key_of(candidate), candidate)
        own = isinstance(site, int) and self._own.get(term.text, site) != site
        cost = min(term.cost, OWN_COST) if own else term.cost
        return self._each + self.of_site(Candidate(site, term)) + cost

    def of_site(self, candidate: Candidate) -> float:
        """A reaction pays for the choice of each species that it names."""
        site, term = candidate
        if isinstance(site, tuple):
            return self._species * len(term.reads | dict(site).keys())
        return self.sites[site]

    def displaced(self, z: np.ndarray) -> list[str]:
        """The parameters that have changed sign, or all but vanished, beside their guesses."""
        gone = self._stated & (self._ratios(z) < np.exp(-2 * GUESS_SD))
        return [name for name, lost in zip(self._names, gone, strict=True) if lost]

    def note_own_terms(
        self, terms: Sequence[Expression], values: np.ndarray, slopes: np.ndarray
    ) -> None:
        """Mark those of `terms`, (term, point), that are what some parameter multiplies."""
        fixed = np.array([not term.constants for term in terms])
        for state, columns in enumerate(slopes.swapaxes(0, 1)):
            sizes = np.outer(np.linalg.norm(values, axis=1), np.linalg.norm(columns, axis=0))
            same = (np.abs(values @ columns) > (1 - 1e-8) * sizes).any(axis=1) & fixed
            self._own |= {terms[i].text: state for i in np.flatnonzero(same).tolist()}

    def note_same(self, candidate: Candidate, cheaper: Candidate) -> None:
        self._same[key_of(candidate)] = cheaper

    def _ratios(self, z: np.ndarray) -> np.ndarray:
        return np.sinh(z[: len(self._guesses)]) / np.where(self._stated, self._guesses, 1)

    def _surprise(self, z: np.ndarray) -> np.ndarray:
        """A guess gives a parameter's sign and order of magnitude. A formula that takes over from
        the known physics moves it far from both. Since a guess may be wild, the cost has a limit.
        """
        logarithms = np.log(np.maximum(self._ratios(z), 1e-30))
        return self._stated * np.minimum((logarithms / GUESS_SD) ** 2 / 2, 2 * DECISIVE)
