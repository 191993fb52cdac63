"""A missing term is named beside each way of describing an experiment."""

import jax.numpy as jnp
import numpy as np
import pytest

import aphynity_jax as ap
from benchmarks.described import EXPERIMENTS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::aphynity_jax.errors.AphynityWarning"),
]
# The last state loses so much of its square, which the fitted physics lacks.
LOSSES = {"switch": 0.3, "delay": 0.5, "event": 0.004, "rest": 0.8, "totals": 0.03, "limit": 0.4}


@pytest.mark.parametrize("name", LOSSES)
def test_the_default_fit_names_the_term_and_gives_the_physical_values(name):
    experiment, loss = EXPERIMENTS[name], LOSSES[name]
    physics, truth = experiment.physics, experiment.truth
    if name == "rest":
        # So that a rest remains, in spite of the loss.
        physics = physics.changed(
            field=lambda t, x, u, p: [1 - x[0], experiment.physics.field(t, x, u, p)[1]]
        )

    def whole(t, x, u, p):
        return jnp.asarray(physics.field(t, x, u, p)).at[-1].add(-loss * x[-1] ** 2)

    true, record = physics.changed(field=whole, params=truth), experiment.record(0)
    data = ap.read_data(record, true)
    (run,) = ap.evaluate(true, data).predict(data)
    noise = np.random.default_rng(0).normal(0, 0.002 * np.nanstd(run.observed), len(run.t))
    record[physics.observed[0]] = run.observed[:, 0] + noise

    result = ap.fit(physics, ap.read_data(record, physics))
    (equation,) = result.metrics["explanation"]["equations"]
    assert f"{physics.states[-1]}**2" in equation
    for key, value in truth.items():
        error = result.metrics["standard_errors"][key]
        assert result.params[key] == pytest.approx(value, abs=4 * error) and error < value / 10
