"""95 % intervals and correlations of the parameters, from the curvature of the objective.

An estimate's error is a weighted sum of the measurements' errors, so its variance follows from
their spectrum. For white noise that is the usual covariance, with Student's t.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtr, stdtrit

from aphynity_jax.inference.blocks import sketch
from aphynity_jax.inference.correlation import Spectrum, band_edges, band_energy
from aphynity_jax.inference.guards import NUMERICAL_ERROR
from aphynity_jax.inference.least_squares import Estimate
from aphynity_jax.inference.network_prior import NetworkPrior
from aphynity_jax.inference.normal_equations import LEAST_DAMPING, NormalEquations
from aphynity_jax.inference.objective import WEIGHT_PRECISION, Balance
from aphynity_jax.inference.problem import Priors
from aphynity_jax.inference.substeps import solver_error
from aphynity_jax.inference.unknowns import FREE, NOISE, NOISY, suits_least_squares
from aphynity_jax.kernels.threads import one_blas_thread
from aphynity_jax.model.param_space import Deviates, per_run_slots, separate_slots

# A band sums exactly over so many unknowns. With more, its width is within about 3 %.
_DIRECTIONS = 512


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """To first order, and in the coordinates z.

    Attributes:
        estimate: What it is about.
        free: The keys of the weights that were allowed to vary.
        normal: The curvature.
        covariance: (shared, z) of every shared unknown with each entry of z, by the curvature.
        widening: (z,) the factor by which the errors' spectrum changes each standard error.
        errors: (run, z) standard errors. A shared or a typical value's is the same in every run.
        quantiles: (z,) the half-width of an interval, in standard errors.
        white: Whether the errors pass for independent noise, or are too small to tell.
        solver_nats: What twice the sub-steps would change.
    """

    estimate: Estimate
    free: tuple[str, ...]
    normal: NormalEquations
    covariance: np.ndarray
    widening: np.ndarray
    errors: np.ndarray
    quantiles: np.ndarray
    white: bool
    solver_nats: float

    @property
    def where(self) -> np.ndarray:
        """Where z lies among the shared unknowns."""
        return _where(self.normal)

    def directions(self) -> Float[np.ndarray, "shared case"]:
        """Changes of the shared unknowns, whose products sum to their covariance."""
        return self.normal.root(
            sketch(int(self.normal.moving.sum()), _DIRECTIONS)
        ) * self.widening.max(initial=1.0)

    @property
    def correlations(self) -> np.ndarray:
        """(z, z). NaN for an entry that is not shared."""
        covariance = self.covariance[self.where]
        with np.errstate(all="ignore"):
            size = np.sqrt(np.diag(covariance))
            return np.clip(covariance / size / size[:, None], -1, 1)


@one_blas_thread()
def uncertainty(estimate: Estimate, free: tuple[str, ...]) -> Uncertainty:
    """Of the physical parameters, when the `free` keys of the weights may all vary."""
    problem, physics = estimate.problem, estimate.model.physics
    normal = NormalEquations(estimate.linearised(free), LEAST_DAMPING, bounded=False)
    where, count = _where(normal), len(normal.moving)
    covariance = normal.root(normal.whiten(np.eye(count)[:, where]))
    plain = np.tile(np.diag(covariance[where]).copy(), (len(estimate.weights["runs"]), 1))
    effects, varying = normal.effects(covariance), separate_slots(physics)
    apart, deviates = np.searchsorted(per_run_slots(physics), varying), Deviates.of(physics)
    reference = plain[0].copy()
    if normal.runs is not None:
        # Runs share no rows, so one column stands for the same parameter in all of them.
        own = (normal.runs.root @ normal.runs.root.mT)[..., apart]
        effects[:, varying] = normal.effects(np.zeros((count, len(varying))), own)
        plain[:, varying] = np.einsum("rii->ri", own[:, apart])
        reference[varying] = plain[:, varying].sum(axis=0)

    spectra = error_spectra(normal)
    variance, of_level, of_shape = np.zeros((3, len(where)))
    columns = problem.series(effects.reshape(*problem.present.shape, len(where)))
    for spectrum, column, family in zip(
        spectra, columns, problem.model.likelihood.families, strict=True
    ):
        if spectrum is not None:
            part, relative = spectrum.variance(band_energy(column))
            part /= problem.inflation * family.efficiency
            variance += part
            of_level += part**2 / spectrum.freedom
            of_shape += part**2 * relative
    # The rest of the curvature is the priors'.
    variance += np.maximum(reference - np.sum(effects**2, axis=0), 0)
    runs = len(np.unique(problem.index.run))
    if normal.runs is not None and len(deviates.local):
        # The population's share rests on a spread that so many runs gave, about their own mean.
        followed = normal.runs_following(covariance)[:, deviates.local]
        part = np.sum(np.square(followed / estimate.model.scales.population[:, None]), axis=(0, 1))
        # Runs are independent, however correlated the errors within them are.
        part[varying] = 0
        part /= problem.inflation
        variance -= part * (1 - 1 / problem.inflation)
        part /= problem.inflation
        part[deviates.entries] = variance[deviates.entries]
        variance += part / max(runs - 1, 1)
        of_level[deviates.entries] = 0
        of_level += (part * runs / max(runs - 1, 1)) ** 2 / max(runs - 1, 1)
    solver_nats = normal.nats_of(solver_error(problem, estimate.simulation))
    # Numerical errors do not average out: all of them may lie along one parameter's effect.
    numerical = estimate.loss < NUMERICAL_ERROR**2 and not all(
        s is None or s.white for s in spectra
    )
    systematic = 2 * solver_nats + numerical * normal.linear.error_squares
    variance += reference * systematic / 4
    with np.errstate(all="ignore"):
        widening = np.sqrt(np.where(reference > 0, np.nan_to_num(variance / reference, nan=1.0), 1))
        # Satterthwaite's degrees of freedom, for a sum of estimated variances.
        freedom = np.clip(np.nan_to_num(variance**2 / of_level, nan=np.inf), 1, 1e9)
        quantiles = _quantiles(freedom, np.sqrt(np.nan_to_num(of_shape / variance**2)))
    squares = plain * widening**2
    if normal.runs is not None:
        carried = (normal.runs.root @ normal.runs.whitened)[:, apart, :-1]
        through = normal.whiten(carried.reshape(plain[:, varying].size, count).T)
        shared = np.delete(widening, varying).max(initial=1.0)
        squares[:, varying] += shared**2 * np.sum(through**2, axis=0).reshape(len(plain), -1)
    small = estimate.losses < NUMERICAL_ERROR**2
    white = numerical or all(small | [one is None or one.white for one in spectra])
    numbers = (covariance, widening, np.sqrt(squares), quantiles)
    return Uncertainty(estimate, free, normal, *numbers, white, solver_nats)


def posterior_of(estimate: Estimate) -> Uncertainty:
    """With any networks' weights free too, if least squares can take them.

    The norm of the residual is left out: it would pin a parameter where the data do not.
    """
    model, weights = estimate.model, estimate.weights
    if NOISE in weights:
        return uncertainty(estimate, NOISY)
    free = (*FREE, *model.penalised_keys)
    small = suits_least_squares(model, weights, free[2:], estimate.track.table)
    if not (small and (model.tiers or model.has_learned)) or model.encoder or len(model.tiers) > 1:
        return uncertainty(estimate, FREE)
    prior = NetworkPrior(
        model, estimate.track, Balance(0.0, WEIGHT_PRECISION / estimate.problem.inflation, weights)
    )
    problem = estimate.problem.affordable(weights, free).changed(priors=Priors(True, prior))
    simulation = problem.simulate(weights, estimate.track.at(problem.windows.first))
    return uncertainty(replace(estimate, problem=problem, simulation=simulation), free)


def error_spectra(normal: NormalEquations) -> list[Spectrum | None]:
    """Of each quantity's errors, in units of its noise level. None where it has no measurement."""
    problem, simulation = normal.linear.problem, normal.linear.simulation
    errors, hats = (
        problem.series(problem.each("residual", simulation)),
        problem.series(normal.hat()),
    )
    # A formula's level is usually fitted too.
    noises = problem.model.physics.noise.values()
    stated = [not (noise.estimated or callable(noise.sd)) for noise in noises]
    excess = problem.overdispersion(simulation, problem.counts - normal.leverage())
    trusted = (stated | problem.at_noise_floor) & (excess == 1)
    found: list[Spectrum | None] = []
    for series, hat, known in zip(errors, hats, trusted, strict=True):
        if not len(series):
            found.append(None)
            continue
        widths = np.diff(band_edges(len(series)))
        leverage = band_energy(hat).sum(axis=1)
        # A filter's levels, and so the shape of its errors' spectrum, are among the unknowns.
        modelled = NOISE in simulation.weights
        spectrum = Spectrum.of(series, 0.0 if modelled else leverage)
        if (known or modelled) and spectrum.white:
            spectrum = Spectrum(True, np.ones((1, len(widths))), np.ones(1), np.inf, 1.0)
        found.append(spectrum)
    return found


def _quantiles(freedom: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """The 97.5 % points of Student's t, where the log of its variance has this `scatter` too."""
    factors = np.exp(scatter * ndtri((np.arange(32) + 0.5) / 32)[:, None] / 2)
    low, high = stdtrit(freedom, 0.975) * factors[[0, -1]]
    for _ in range(30):
        middle = (low + high) / 2
        enough = stdtr(freedom, middle / factors).mean(axis=0) >= 0.975
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


def _where(normal: NormalEquations) -> np.ndarray:
    unknowns = normal.linear.unknowns
    if "physics" not in unknowns.keys:
        return np.zeros(0, int)
    return unknowns.span(normal.linear.simulation.weights, "physics")
