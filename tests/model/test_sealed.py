"""A completed model has more parameters than the user's functions were written for."""

import jax.numpy as jnp
import pytest

import aphynity_jax as ap


@pytest.mark.parametrize("at_rest", [False, True])
def test_no_function_of_a_sealed_physics_sees_an_added_parameter(at_rest):
    seen = []

    def giving(value):
        def function(*arguments):
            seen.append(list(arguments[-1]))
            return value

        return function

    x, u, start = jnp.ones(1), jnp.zeros(0), giving({"x": 1.0})
    physics = ap.Physics(
        giving(x),
        ("x",),
        params={"k": 1.0, "a": 2.0},
        observe=giving(x),
        observed=("y",),
        start=ap.Steady(start=start, then=giving(x)) if at_rest else start,
        impulses={"x": ("dose", giving(2.0))},
        events=[ap.Event(giving(1.0), giving(x))],
        noise=ap.Noise(sd=giving(x)),
        laws={"k": giving(3.0)},
    )
    more = physics.sealed().changed(params=physics.params | {"c1": 0.0})
    params = {"k": 1.0, "a": 2.0, "c1": 0.0}
    for function in (more.rate, more.output, more.when, more.then, more.after_rest):
        function(0.0, x, u, params)
    more.started(x, u, params), more.jump(x, u, x, params)
    more.deviation("y", x, u, params), more.law("k", 0.0, x, u, params)
    assert seen == [["k", "a"]] * (8 + at_rest)
