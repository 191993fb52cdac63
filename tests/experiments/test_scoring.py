"""Scores against closed forms, and the models that the rows describe."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.data.trajectories import Trajectory
from experiments.data import TINY, simulate
from experiments.duration import expected_duration
from experiments.model import build
from experiments.presets import paper_preset
from experiments.scoring import forecast_error, mean_square, percent_errors
from experiments.tables.rows import ROWS
from experiments.trial import PENDULUM, WAVE, Trial


@pytest.mark.parametrize(("varying", "starts"), [(False, [0, 25, 50]), (True, [5, 30])])
def test_every_whole_window_is_scored_from_its_measured_start(varying, starts):
    t = np.arange(78.0)
    x = np.broadcast_to(t[:, None, None, None] ** 2, (78, 3, 3, 2))
    test = ap.Trajectories((Trajectory(t, x, np.zeros((78, 0)), "a"),), ("w", "w_t"))

    def stand_still(x0, ts, inputs=None, params=None):
        assert params == ({"c": 7.0} if varying else {})
        return np.broadcast_to(x0, (len(ts), *x0.shape))

    def predict(data, warmup=1, refine=True):
        held = [np.broadcast_to(run.x[warmup - 1], run.x.shape) for run in data]
        return [SimpleNamespace(observed=one, states=one, params={"c": 7.0}) for one in held]

    result = SimpleNamespace(params={"c": 1.0}, predict=predict, forecast=stand_still)
    mse, params = forecast_error(Trial(WAVE, varying=varying), result, test)
    drifts = [(start + k) ** 2 - start**2 for start in starts for k in range(1, 26)]
    assert mse == pytest.approx(np.mean(np.square(drifts)))
    assert params == {"c": [7.0] if varying else 1.0}


def test_a_blow_up_scores_infinity():
    assert mean_square(np.array([1.0, np.nan]), np.zeros(2)) == np.inf


def test_errors_are_signed_unless_they_vary():
    errors = percent_errors(
        {"omega0": 1.25, "a": np.array([0.9, 2.6])}, {"omega0": 1.0, "a": np.array([1.0, 2.0])}
    )
    assert errors == pytest.approx({"period": -20, "a": 20})


@pytest.mark.parametrize(
    "trial", [t for t in ROWS.values() if not t.baseline], ids=lambda t: t.name
)
def test_each_row_builds_a_model_that_is_told_no_more_than_it_may_be(trial):
    model = build(trial)
    told = trial.physics == "true" or (trial.physics == "none" and trial.system != PENDULUM)
    assert bool(model.physics.inputs) == (trial.varying and told)
    assert bool(model.encoder) == (trial.varying and trial.encoder and not told)
    assert model.encoder is None or model.encoder.frames <= trial.warmup
    objective = model.settings.objective
    assert objective.fixed_multiplier == (trial.ablation == "fixed-lambda")
    assert (objective.supervision == "derivative") == (trial.ablation == "derivative")
    assert (objective.norm == "none") == (trial.ablation == "vanilla" or trial.physics == "none")


def test_the_true_model_of_a_varying_study_has_each_runs_parameters():
    trial = Trial(PENDULUM, "true", varying=True)
    splits = simulate(trial, TINY[PENDULUM])
    truth = splits.true_params_of(splits.test)
    rate = build(trial).physics.field(0.0, np.array([np.pi / 2, 1.0]), splits.test[1].u[3], {})
    np.testing.assert_allclose(rate, [1, -(truth["omega0"][1] ** 2) - truth["alpha"][1]], 1e-6)


def test_the_paper_preset_has_the_papers_network_and_times_a_step():
    assert paper_preset(WAVE).settings.window == 25
    trial = Trial(PENDULUM, residual="mlp")
    model, splits = build(trial, "paper"), simulate(trial, TINY[PENDULUM])
    trainer, batches = ap.prepare(**model.arguments(splits))
    weights = sum(leaf.size for leaf in jax.tree.leaves(trainer.weights["tier0"]))
    assert weights == (2 + 1) * 200 + (200 + 1) * 200 + (200 + 1) * 2
    assert batches(jax.random.key(0), 1).dt.shape == (1, 25, 40)
    assert "for 25000 steps" in expected_duration(model, splits)
