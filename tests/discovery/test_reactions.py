"""A network's missing reaction is named whole, so that its amounts are kept."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import aphynity_jax as ap
from aphynity_jax.discovery.reactions import reactions, scheme

pytestmark = pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning")
VOLUMES = {"a": 1.0, "b": 1.0, "c": 4.0}
T = np.linspace(0, 10, 41)


def chain(observed=tuple(VOLUMES)):
    """It knows that a turns into b, but not that b is carried into a larger compartment."""
    return ap.Physics(
        lambda t, x, u, p: p["k"] * x[0] * jnp.array([-1, 1, 0]),
        tuple(VOLUMES),
        observed=observed,
        params={"k": ap.Param(0.5, lower=0.0)},
        start={"a": 3.0, "b": 0.0, "c": 0.0},
        species=VOLUMES,
    )


def measured(physics, rate):
    def field(_, x):
        return [-0.8 * x[0], 0.8 * x[0] - rate(x[1]), rate(x[1]) / 4]

    x = solve_ivp(field, (0, 10), [3, 0, 0], t_eval=T, rtol=1e-10, atol=1e-12).y
    x += 0.005 * np.random.default_rng(0).normal(size=x.shape)
    return ap.read_data({"t": T, **dict(zip(VOLUMES, x, strict=True))}, physics)


def test_every_candidate_moves_whole_molecules_and_is_written_so():
    names, volumes = [*VOLUMES], dict(enumerate(VOLUMES.values()))
    found = {site for site, _ in reactions(volumes, range(3), np.ones((3, 1)))}
    written = {scheme(site, names, VOLUMES): dict(site) for site in found}
    # Syntheses and decays; conversions; and for a pair, a decay, a binding or a splitting.
    assert len(written) == len(found) == 2 * 3 + 6 + 6 + 2 * 9
    assert written["b -> c"] == {1: -1, 2: 0.25}
    assert written["c -> a + b"] == {0: 4, 1: 4, 2: -1}
    assert written["2 a -> c"] == {0: -2, 2: 0.25}
    assert written["nothing -> c"] == {2: 1}


@pytest.mark.parametrize(
    ("species", "message"), [(["d"], "Unknown state or input"), ({"a": 0}, "positive number")]
)
def test_bad_species_are_refused(species, message):
    with pytest.raises(ap.AphynityError, match=message):
        chain().changed(species=species)


@pytest.mark.slow
def test_a_carrier_is_named_with_its_kinetics_and_the_stored_model_keeps_the_amount(tmp_path):
    physics = chain()
    data = measured(physics, lambda b: 0.6 * b / (0.4 + b))
    ap.fit(physics, data, out=tmp_path / "run")
    result = ap.load(tmp_path / "run", physics)
    (equation,) = result.metrics["explanation"]["equations"]
    assert equation.startswith("rate of b -> c = ")
    rate = equation.split(" = ")[1]
    assert [eval(rate, {"b": b}) for b in (0.4, 1.2)] == pytest.approx([0.3, 0.45], rel=0.03)
    assert result.intervals["k"][0] < 0.8 < result.intervals["k"][1]
    (run,) = result.predict(data)
    assert_allclose(run.states @ [*VOLUMES.values()], 3, rtol=1e-4)


@pytest.mark.slow
def test_a_product_that_nothing_measures_is_not_claimed():
    physics = chain(observed=("a", "b"))
    found = ap.explain(ap.fit(physics, measured(physics, lambda b: 0.3 * b), None))
    schemes = [one[0] for one in (found.equations, *(r["equations"] for r in found.rivals))]
    assert {"rate of b -> nothing", "rate of b -> c"} <= {one.split(" = ")[0] for one in schemes}
    assert not found.confident and found.terms["b"]["b"] == pytest.approx(-0.3, rel=0.01)
    assert found.sympy()["b"].free_symbols
    assert found.plot(bands=False).axes


def test_too_large_a_network_is_refused():
    with pytest.raises(ap.AphynityError, match="at most 40 species"):
        next(reactions(dict.fromkeys(range(41), 1.0), range(41), np.ones((41, 1))))
