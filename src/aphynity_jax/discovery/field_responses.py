"""How a grid's measurements would respond to a law, or to a term that only sensors see.

Neither shows in the change between two frames: a coefficient of diffusion acts through its
neighbours, and sensors give no frames. So each site gets a sum of polynomials, which is linearised
as any parameter is. A term's response is that of the sum which is nearest to it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from aphynity_jax.discovery.expressions import Site
from aphynity_jax.discovery.responses import (
    Reference,
    Responses,
    variable_values,
)
from aphynity_jax.discovery.sites import Sites
from aphynity_jax.inference.field_sample import FieldSample, polynomial_powers
from aphynity_jax.inference.normal_equations import Linearisation
from aphynity_jax.inference.unknowns import FREE, Unknowns
from aphynity_jax.model.model import cast
from aphynity_jax.model.param import Param
from aphynity_jax.model.param_space import per_run_slots, slots
from aphynity_jax.model.terms import Params

Values = TypeVar("Values", np.ndarray, Array)

_MOST_POLYNOMIALS = 28
# Not a name that a user would give.
_AMOUNTS = " amounts"


class FieldResponses:
    """The polynomials are those for the range of one `sample`, so that they compile once."""

    def __init__(self, sites: Sites, sample: FieldSample) -> None:
        self.sites = sites
        values = sample.apply(partial(variable_values, sites=sites))
        self.low, self.high = values.min(axis=0), values.max(axis=0)
        varies = self.high - self.low > 8 * np.finfo(sites.known.dtype).eps * np.abs(values).max(
            axis=0
        )
        self.reads = {site: [i for i in on if varies[i]] for site, on in sites.reads.items()}
        sizes = [self._basis(site, list(values.T)).shape[-1] for site in self.reads]
        spans = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self.spans = dict(zip(self.reads, spans, strict=True))
        sums = {site: partial(self._sum, site) for site in self.reads}
        self._model = sites.with_sums(sums, {_AMOUNTS: Param(np.zeros(sum(sizes)))})

    def about(self, reference: Reference) -> Responses:
        """Linear about the sums that are nearest to what the `reference` adds at each site."""
        sites, estimate, known = self.sites, reference.estimate, self.sites.known
        sample = FieldSample(estimate.model, estimate.weights, estimate.track)
        values = sample.apply(partial(variable_values, sites=sites)).T
        nearest = {
            site: np.linalg.pinv(self._basis(site, list(values)), 1e-6) for site in self.reads
        }
        pushes = _pushes(sites, reference, sample, values)
        amounts = np.concatenate([nearest[site] @ pushes[site] for site in self.reads])
        # So small a z is proportional to its value.
        unit = 1e3 * (np.abs(amounts).max() or 1.0)
        count, space, wide = len(known.space.unit), known.space, np.full(len(amounts), np.inf)
        space = replace(
            space,
            unit=np.append(space.unit, np.full(len(amounts), unit)),
            lower=np.append(space.lower, -wide),
            upper=np.append(space.upper, wide),
        )
        scales, likelihood = estimate.model.first_tiers(0).scales, estimate.model.likelihood
        model = replace(self._model, space=space, scales=scales, likelihood=likelihood)
        model = cast(model.with_substeps(estimate.model.integrator.substeps), known.dtype)
        weights = estimate.weights | {
            "physics": np.append(estimate.weights["physics"][:count], amounts / unit),
            "runs": estimate.weights["runs"][:, : len(per_run_slots(known.physics))],
        }
        problem = estimate.problem.changed(model=model)
        simulation = problem.simulate(weights, estimate.simulation.starts)
        linear = Linearisation(problem, simulation, Unknowns(model, weights, FREE))
        shared, own, error = np.split(linear.columns, [count + len(amounts), -1], axis=1)
        run = linear.run_of_window[linear.window, None]
        own_runs = [own * (run == one) for one in np.unique(run)]
        # As many rows as columns hold all that a regression needs.
        rows = np.linalg.qr(np.concatenate([shared, *own_runs, error], axis=1), mode="r")
        rows *= np.sqrt(problem.inflation)
        by_amount = rows[:, count : shared.shape[1]] / unit
        free = np.delete(rows[:, :-1], np.arange(count, shared.shape[1]), axis=1)
        free[:, [int(slots(known.physics)[name]) for name in sites.functions]] = 0
        return Responses(
            values,
            {site: by_amount[:, span] @ nearest[site] for site, span in self.spans.items()},
            free,
            by_amount @ amounts - rows[:, -1],
            rest=0.0,
            floor=np.sum(rows[:, -1] ** 2) * problem.numerical_floors.mean() / estimate.loss,
            count=problem.count / problem.inflation,
            slopes=sample.known()[..., -1:] * known.state_spread[:, None],
        )

    def _basis(self, site: Site, values: Sequence[Values]) -> Values:
        """(point..., function): Chebyshev's polynomials, then the library's derivatives."""
        variables, reads, xp = (
            self.sites.variables,
            self.reads[site],
            values[0].__array_namespace__(),
        )
        plain, one = [i for i in reads if not variables[i].order], xp.ones_like(values[0])
        powers = np.array(polynomial_powers(len(plain), _MOST_POLYNOMIALS))
        polynomials = one[..., None]
        scaled: list[Values] = []
        derivatives: list[Values] = []
        for i, degrees in zip(plain, powers.T, strict=True):
            middle, half = (self.high[i] + self.low[i]) / 2, (self.high[i] - self.low[i]) / 2
            # Constant beyond the data, where a polynomial would soar.
            scaled.append(xp.clip((values[i] - float(middle)) / float(half), -1, 1))
            series = [one, scaled[-1]]
            while len(series) <= degrees.max():
                series.append(2 * scaled[-1] * series[-1] - series[-2])
            polynomials = polynomials * xp.stack(series, axis=-1)[..., degrees]
        for i in (i for i in reads if variables[i].order):
            slope = values[i][..., None] / float(max(self.high[i], -self.low[i]))
            derivatives.append(slope)
            for factor in scaled if variables[i].order == 1 else ():
                derivatives.append(slope * factor[..., None])
        return xp.concatenate([polynomials, *derivatives], axis=-1)

    def _sum(self, site: Site, t: Array, x: Array, u: Array, params: Params) -> Array:
        values = [one.value(self.sites.known.physics, t, x, u) for one in self.sites.variables]
        amounts = params[_AMOUNTS][self.spans[site]]
        return jnp.matmul(self._basis(site, values), amounts, precision="highest")


def _pushes(
    sites: Sites, reference: Reference, sample: FieldSample, values: np.ndarray
) -> dict[Site, np.ndarray]:
    """(point,) what the reference adds at each site."""
    found = {site: np.zeros(values.shape[1]) for site in sites.reads}
    for (site, term), value in reference.formula or ():
        found[site] += np.nan_to_num(value * term.value(np, values.__getitem__))
    if reference.function is not None:
        found |= {name: reference.function(name, values) for name in sites.functions}
    if sample.model.tiers:
        found |= enumerate((sample.learned() * sample.model.state_spread).T)
    return found
