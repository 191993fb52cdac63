"""Small models, drawn from every feature: all forecasts agree, and no unit or clock matters."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import aphynity_jax as ap

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
FEATURES = {
    "hidden": (False, True),
    "start": (False, True),
    "impulses": (False, True),
    "inputs": (None, "hold", "linear", "cubic"),
    "level": ("shared", "varying", "per_run", "population"),
    "family": ("normal", "student", "lognormal", "proportional"),
    "residual": (False, True),
}
MODELS, RUNS = 8, 4
T = np.linspace(0, 6, 25)


def drawn(seed):
    """Each choice of each feature is dealt equally often, in an order of its own."""
    rng = np.random.default_rng(0)
    deals = {name: rng.permutation(MODELS) for name in FEATURES}
    return {name: FEATURES[name][deal[seed] % len(FEATURES[name])] for name, deal in deals.items()}


class Case:
    """A flow from `a` through `b`, in a `unit` of amount, and a `tick` from an `origin`."""

    def __init__(self, seed, unit=1.0, tick=1.0, origin=0.0):
        self.has = has = drawn(seed)
        self.scale, self.t = np.array([1 / unit, unit]), origin + tick * T
        levels = {
            "varying": {"varies_with": ("b",)},
            "per_run": {"per_run": True},
            "population": {"population": True},
        }
        self.physics = ap.Physics(
            lambda t, x, u, p: [
                u.sum() / (unit * tick) - p["j"] * x[0],
                unit**2 * p["j"] * x[0] - p["k"] * x[1],
            ],
            ("a", "b"),
            inputs=("feed",) * bool(has["inputs"]),
            observed=("b",) if has["hidden"] else None,
            params={
                "j": ap.Param(1.2 / tick, lower=0.0),
                "k": ap.Param(0.3 / tick, lower=0.0, **levels.get(has["level"], {})),
            },
            start={"a": 2 / unit, "b": unit} if has["start"] else None,
            impulses={"a": ("dose", 1 / unit)} if has["impulses"] else None,
            noise=ap.Noise(has["family"]),
        )
        self.settings = ap.Settings(input_interpolation=has["inputs"] or "hold")
        self.columns = {"feed": 0.5 + 0.4 * np.sin(T)} if has["inputs"] else {}
        self.columns |= {"dose": 1.5 * (T == 3)} if has["impulses"] else {}
        rng, runs = np.random.default_rng(seed), []
        for k in 0.4 * rng.lognormal(0, 0.2 * (has["level"] in ("per_run", "population")), RUNS):

            def field(t, x, u, k=k):
                rate = (
                    k * (1 + 0.2 * x[1] * (has["level"] == "varying"))
                    + 0.1 * x[1] * has["residual"]
                )
                return [sum(u) - 1.5 * x[0], 1.5 * x[0] - rate * x[1]]

            x = (
                self.solved(field, [2.0, 1.0], T, 1.0)
                * rng.lognormal(0, 0.01, (len(T), 2))
                * self.scale
            )
            runs.append({"t": self.t, "a": x[:, 0], "b": x[:, 1], **self.columns})
        self.data = ap.read_data(runs, self.physics)

    def solved(self, field, start, t, dose):
        """By SciPy, an interval at a time."""
        feed, states = self.columns.get("feed"), [np.array(start, float)]
        spline = None if feed is None else CubicSpline(t, feed)
        for i, span in enumerate(pairwise(t)):

            def inputs(time, i=i):
                ways = {
                    "hold": lambda: feed[i],
                    "linear": lambda: np.interp(time, t, feed),
                    "cubic": lambda: spline(time),
                }
                return [] if feed is None else [ways[self.has["inputs"]]()]

            x = states[-1] + [dose * self.columns.get("dose", 0 * t)[i], 0]
            states.append(
                solve_ivp(lambda t, x: field(t, x, inputs(t)), span, x, rtol=1e-6, atol=1e-9).y[
                    :, -1
                ]
            )
        return np.array(states)

    def fit(self):
        residual = ap.Residual(reads=("b",), writes=("b",)) if self.has["residual"] else None
        return ap.fit(self.physics, self.data, residual, settings=self.settings, explain=False)


SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 2)) for seed in range(MODELS)]


@pytest.fixture(scope="module", params=SEEDS)
def fitted(request):
    case = Case(request.param)
    return request.param, case, case.fit()


def test_every_forecast_is_the_solution_of_the_fitted_field(fitted, tmp_path):
    _, case, result = fitted
    start, columns = np.array([1.7, 1.2]), case.columns or None
    plain = result.forecast(start, T, columns)
    np.testing.assert_allclose(
        plain, case.solved(result.field, start, T, 1.0), rtol=2e-3, atol=1e-4
    )

    np.testing.assert_allclose(
        jax.jit(lambda x: result.forecast(x, T, columns))(start), plain, 1e-5
    )
    result.export(tmp_path / "model.bin")
    exported = jax.export.deserialize(bytearray((tmp_path / "model.bin").read_bytes()))
    given = [start, T, *([np.column_stack(list(columns.values()))] if columns else [])]
    np.testing.assert_allclose(exported.call(*(a.astype("f4") for a in given)), plain, 1e-5)
    result.save(tmp_path / "run")
    loaded = ap.load(tmp_path / "run", case.physics)
    np.testing.assert_array_equal(loaded.forecast(start, T, columns), plain)

    run, again = (one.predict(case.data, 6)[1] for one in (result, loaded))
    np.testing.assert_array_equal(run.states, again.states)
    own = {"k": run.params["k"]} if case.has["level"] in ("per_run", "population") else None
    onward = result.forecast(run.states[0], T, columns, params=own)
    np.testing.assert_allclose(run.states, onward, rtol=2e-3, atol=1e-4)


def test_no_unit_and_no_clock_changes_an_answer(fitted):
    seed, case, result = fitted
    rng = np.random.default_rng(seed)
    unit, tick = 10 ** rng.uniform(1, 3), 10 ** rng.uniform(-2, 3)
    other = Case(seed, unit, tick, origin=1e6 * tick)
    changed = other.fit()
    ours, theirs = (
        np.array([run.observed for run in one.predict(data, 6)])
        for one, data in ((result, case.data), (changed, other.data))
    )
    # Within a third of the noise, where a network's training has rounded differently.
    trained = case.has["residual"] or case.has["level"] == "varying"
    np.testing.assert_allclose(
        theirs / other.scale[-ours.shape[-1] :], ours, rtol=3e-3 if trained else 5e-4
    )
    error = result.metrics["standard_errors"]["j"]
    assert changed.params["j"] * tick == pytest.approx(result.params["j"], abs=error / 3)
    assert changed.metrics["standard_errors"]["j"] * tick == pytest.approx(error, rel=0.1)
