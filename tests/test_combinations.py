"""Small models, drawn from every feature: all forecasts agree, and no unit or clock matters."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import fsolve

import aphynity_jax as ap

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
FEATURES = {
    "hidden": (False, True),
    "start": (False, True, False, "rest"),
    "impulses": (False, True),
    "inputs": (None, "hold", "linear", "cubic"),
    "level": ("shared", "varying", "per_run", "population"),
    "family": ("normal", "student", "lognormal", "proportional", "formula", "negative_binomial"),
    "residual": (False, True),
    "switch": (False, True),
    "delay": (False, True),
    "event": (False, False, True),
    "totals": (False, False, True),
    "limit": (False, True),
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
        counts = has["family"] == "negative_binomial"
        self.scale, self.t = np.array([1 / unit, unit]), origin + tick * T
        size = self.scale[0]
        self.columns = {"feed": 0.5 + 0.4 * np.sin(T)} if has["inputs"] else {}
        self.columns |= {"dose": 1.5 * (T == 3)} if has["impulses"] else {}
        self.late = 0.35 * bool(has["delay"] and self.columns)
        levels = {
            "varying": {"varies_with": ("b",)},
            "per_run": {"per_run": True},
            "population": {"population": True},
        }
        guesses = {"j": 1.2 / tick}
        guesses |= {"stop": 4.0 * tick} if has["switch"] else {}
        guesses |= {"late": 0.3 * tick} if self.late else {}
        guesses |= {"share": 0.02} if has["family"] == "formula" else {}
        params = {name: ap.Param(guess, lower=0.0) for name, guess in guesses.items()}
        params["k"] = ap.Param(0.3 / tick, lower=0.0, **levels.get(has["level"], {}))

        def field(t, x, u, p):
            supply = 0.3 * (t - origin < p["stop"] if has["switch"] else 1)
            flow = p["j"] * x[0]
            return [(u.sum() + supply) * size / tick - flow, unit**2 * flow - p["k"] * x[1]]

        # Counts have no unit, and a total has none of time.
        shown = slice(has["hidden"], None)
        self.gain = 1e4 / self.scale[shown] if counts else 1.0
        self.read = self.scale[shown] * self.gain
        names, observe = ("a", "b")[shown], None
        if counts or has["totals"]:
            names, per = ("A", "B")[shown], np.array([1, tick ** has["totals"]])[shown]

            def observe(t, x, u, p):
                return x[shown] * self.gain / per

        noise = {"family": has["family"]}
        noise = {"sd": lambda y, u, p: p["share"] * y} if has["family"] == "formula" else noise
        limit = 1.1 * self.read[-1] * (0.25 if has["totals"] else 1)
        below = {"below": limit} if has["limit"] and not counts else {}
        start = {"a": 2 * size, "b": unit}
        refill = ap.Event(
            lambda t, x, u, p: x[0] - 0.9 * size, lambda t, x, u, p: [1.4 * size, x[1]], "down"
        )
        self.physics = ap.Physics(
            field,
            ("a", "b"),
            inputs=("feed",) * bool(has["inputs"]),
            observed=names,
            observe=observe,
            params=params,
            initial=start,
            start={True: start, False: None, "rest": ap.Steady()}[has["start"]],
            impulses={"a": ("dose", size)} if has["impulses"] else None,
            delays=dict.fromkeys(self.columns if self.late else (), "late"),
            events=[refill] * has["event"],
            totals=names[-1:] * has["totals"],
            noise=dict.fromkeys(names, ap.Noise(**noise)) | {names[-1]: ap.Noise(**noise, **below)},
        )
        self.settings = ap.Settings(input_interpolation=has["inputs"] or "hold")
        rng = np.random.default_rng(seed)
        rates = 0.4 * rng.lognormal(0, 0.2 * (has["level"] in ("per_run", "population")), RUNS)
        runs = []
        for k in rates:
            y = (
                self.measured(k)[:, shown]
                * self.read
                * rng.lognormal(0, 0.01, (len(T), len(names)))
            )
            y = np.round(y) if counts else y
            runs.append({"t": self.t, **dict(zip(names, y.T, strict=True)), **self.columns})
        self.data = ap.read_data(runs, self.physics)

    def measured(self, k):
        has = self.has

        def field(t, x, u):
            rate = k * (1 + 0.2 * x[1] * (has["level"] == "varying")) + 0.1 * x[1] * has["residual"]
            supply = 0.3 * (t < 4.4 or not has["switch"])
            return [sum(u) + supply - 1.5 * x[0], 1.5 * x[0] - rate * x[1], x[1]][: len(x)]

        start = [2.0, 1.0]
        if has["start"] == "rest":
            start = fsolve(lambda x: field(0, x, [0.5 * bool(has["inputs"])]), start)
        a, b, area = self.solved(field, [*start, 0], self.late).T
        return np.column_stack([a, np.diff(area, prepend=np.nan) if has["totals"] else b])

    def solved(self, field, start, late):
        """By SciPy, from each row or late arrival to the next."""
        feed, doses = self.columns.get("feed"), self.columns.get("dose", 0 * T)
        ways = {
            "hold": lambda t: feed[np.searchsorted(T, t, "right") - 1],
            "linear": lambda t: np.interp(t, T, feed),
            "cubic": None if feed is None else CubicSpline(T, feed),
        }

        def rate(t, x):
            return field(t, x, [] if feed is None else [ways[self.has["inputs"]](max(t - late, 0))])

        def low(t, x):
            return x[0] - 0.9 if self.has["event"] else 1

        low.terminal, low.direction = True, -1
        states = {0.0: np.array(start, float)}
        for begin, end in pairwise(np.union1d(T, (T + late)[T + late < T[-1]])):
            x = states[begin].copy()
            x[0] += doses @ (T + late == begin)
            while (
                found := solve_ivp(rate, (begin, end), x, events=low, rtol=1e-7, atol=1e-9)
            ).status:
                begin, x = found.t[-1], np.append(1.4, found.y[1:, -1])
            states[end] = found.y[:, -1]
        return np.array([states[t] for t in T])

    def fit(self):
        residual = ap.Residual(reads=("b",), writes=("b",)) if self.has["residual"] else None
        return ap.fit(self.physics, self.data, residual, settings=self.settings, explain=False)


SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed != 6)) for seed in range(MODELS)]


@pytest.fixture(scope="module", params=SEEDS)
def fitted(request):
    case = Case(request.param)
    return request.param, case, case.fit()


def test_every_forecast_is_the_solution_of_the_fitted_field(fitted, tmp_path):
    _, case, result = fitted
    start, columns = np.array([1.7, 1.2]), case.columns or None
    plain = result.forecast(start, T, columns)
    np.testing.assert_allclose(
        plain, case.solved(result.field, start, result.params.get("late", 0)), rtol=2e-3, atol=1e-4
    )

    np.testing.assert_allclose(
        jax.jit(lambda x: result.forecast(x, T, columns))(start), plain, 1e-5
    )
    result.export(tmp_path / "model.bin")
    exported = jax.export.deserialize(bytearray((tmp_path / "model.bin").read_bytes()))
    given = [start, T, *([np.column_stack(list(columns.values()))] if columns else [])]
    with jax.enable_x64(plain.dtype == np.float64):
        found = exported.call(*(one.astype(plain.dtype) for one in given))
    np.testing.assert_allclose(found, plain, 1e-5)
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
        theirs / other.read, ours / case.read, rtol=3e-3 if trained else 5e-4
    )
    error = result.metrics["standard_errors"]["j"]
    assert changed.params["j"] * tick == pytest.approx(result.params["j"], abs=error / 3)
    assert changed.metrics["standard_errors"]["j"] * tick == pytest.approx(error, rel=0.1)
