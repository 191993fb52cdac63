import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aphynity_jax as ap
from aphynity_jax.discovery.terms import default_terms, evaluate, parse_term

PHYSICS = ap.Physics(lambda t, x, u, p: x, ("x", "v"), inputs=("force (N)",))


def test_each_default_term_is_what_its_name_says():
    terms = default_terms(PHYSICS, ("x", "v"), axes=0)
    found = evaluate(terms, PHYSICS, 0.0, jnp.array([0.7, -1.3]), jnp.ones(1))
    assert_allclose(found, [eval(t.name, vars(np) | {"x": 0.7, "v": -1.3}) for t in terms], 1e-6)
    assert {"1", "x", "x**3", "x*v", "sign(v)", "v*abs(v)"} <= {term.name for term in terms}


def test_a_users_term_may_read_inputs_and_the_time():
    term = parse_term("force (N)/(1 + exp(-x)) - maximum(v, 1e-1*t)", PHYSICS)
    found = evaluate([term], PHYSICS, 4.0, jnp.array([0.7, -1.3]), jnp.array([2.0]))
    assert_allclose(found, [2 / (1 + np.exp(-0.7)) - 0.4], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y**2", "Unknown state or input 'y'"),
        ("sine(x)", "Did you mean 'sin'"),
        ("x +", "not an expression"),
        ("x^2", "more than a formula"),
        ("x.real", "more than a formula"),
        ("sin(x, v)", "more than a formula"),
        (3, "must be text"),
    ],
)
def test_bad_terms(text, message):
    with pytest.raises(ap.AphynityError, match=message):
        parse_term(text, PHYSICS)
