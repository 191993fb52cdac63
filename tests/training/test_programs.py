"""What a fit compiles, and at which precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.kernels.programs import program
from aphynity_jax.kernels.threads import in_threads
from aphynity_jax.training.set_up import set_up

pytestmark = pytest.mark.filterwarnings("ignore:.*confounded:aphynity_jax.AphynityWarning")


def cooling(offset=0.0, physics=None, rows=30):
    physics = physics or ap.Physics(
        lambda t, x, u, p: -p["k"] * (x - offset), ("x",), params={"k": 1.0}
    )
    t = np.linspace(0, 5, rows)
    measured = offset + 2 / (1 + t) + 0.005 * np.random.default_rng(rows).normal(size=rows)
    return physics, ap.read_data({"t": t, "x": measured}, physics)


def test_a_default_fit_compiles_few_programs_and_a_second_none():
    names, (physics, data) = [], cooling()

    def count(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration") and fun_name.startswith("jit(_"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        ap.fit(physics, data, None)
        # A fit holds its steps, and the forecasts that score it check theirs.
        assert sorted(names) == ["jit(_simulated)", "jit(_simulated)", "jit(_step_jacobians)"]
        assert ap.fit(physics, data, explain=False).metrics["residual_norm"] > 0
        assert 2 < len(names) <= 12
        names.clear()
        ap.fit(physics, data, seed=1, explain=False)
        assert not names
        other = cooling(physics=physics, rows=37)[1]
        ap.fit(physics, other, None)
        ap.fit(physics, other, explain=False)
        assert not names
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


@pytest.mark.parametrize(("asked", "used"), [(None, "highest"), ("bfloat16", "bfloat16")])
def test_products_keep_every_bit_unless_the_user_says_otherwise(asked, used):
    seen = []

    @program()
    def product(x):
        seen.append(jax.default_matmul_precision.value)
        return x @ x

    with jax.default_matmul_precision(asked):
        [*in_threads(product, [jnp.ones(2)])]
    assert seen == [used]


def test_float64_is_not_chosen_silently_on_a_tpu():
    physics, data = cooling(offset=1e6)
    with pytest.warns(ap.AphynityWarning, match="a TPU can only emulate"):
        model, _ = set_up(physics, data, None, None, None, ap.Settings(platform="tpu"))
    assert model.dtype == np.float64


@pytest.mark.parametrize("network", [ap.MLP((4,), 1), ap.ConvNet((4,), 1)])
@pytest.mark.parametrize("asked", [None, "bfloat16"])
def test_a_networks_products_have_the_stated_precision_on_a_gpu(network, asked):
    x = jnp.ones((8, 2))
    weights = network.init(jax.random.key(0), x)
    with jax.default_matmul_precision(asked):
        lowered = jax.export.export(jax.jit(network.apply), platforms=("cuda",))(weights, x)
    assert ("HIGHEST" in lowered.mlir_module()) == (asked is None)
