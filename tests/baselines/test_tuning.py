import numpy as np
import pytest

from aphynity_jax.errors import AphynityError
from experiments.baselines.tuning import override, tune


def run(validation_error, steps=400, **search):
    """Training pulls one weight from 0 towards the setting's target."""

    def loss(weight, memory, data, draw):
        return (weight - draw.setting["target"]) ** 2, memory

    search = {"learning_rate": [0.1], **search}
    return tune(loss, validation_error, np.float32(0), None, search=search, steps=steps, seed=0)


def test_validation_chooses_the_setting_and_passes_over_one_that_diverges():
    weight, tuning = run(lambda weight: (weight - 1.1) ** 2, target=[np.nan, -1, 1, 2])
    assert tuning.setting["target"] == 1
    assert weight == pytest.approx(1.05, abs=0.1)
    assert tuning.validation_error == pytest.approx((weight - 1.1) ** 2)
    assert [np.isinf(error) for _, error in tuning.trials] == [True, False, False, False]
    assert tuning.steps <= 400


def test_overfitting_stops_early_and_keeps_the_best_weights():
    seen = []

    def validation_error(weight):
        seen.append(float(weight))
        return abs(weight - 9)

    weight, tuning = run(validation_error, target=[100])
    assert weight == min(seen, key=lambda value: abs(value - 9)) < seen[-1]
    assert tuning.steps < 400


def test_refusals():
    with pytest.raises(AphynityError, match="diverged at every setting"):
        run(abs, target=[np.nan])
    with pytest.raises(AphynityError, match="at least 3"):
        run(abs, steps=2, target=[1, 2])
    with pytest.raises(AphynityError, match="Did you mean 'learning_rate'"):
        override({"learning_rate": [1]}, {"learning-rate": [2]})
    for bad in (0.1, [], [-1], [np.nan]):
        with pytest.raises(AphynityError, match="list of values"):
            override({"learning_rate": [1]}, {"learning_rate": bad})
