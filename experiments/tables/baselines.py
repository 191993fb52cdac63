"""Train and score the rows that are not hybrid models."""

from typing import Any

import numpy as np

from aphynity_jax.systems.splits import Splits
from experiments.baselines.dgm import fit_dgm
from experiments.baselines.nbeats import fit_nbeats
from experiments.baselines.predrnn import fit_predrnn
from experiments.baselines.predrnn_network import PredRNN
from experiments.model import physics_of
from experiments.scoring import mean_and_median, mean_square, percent_errors
from experiments.trial import Trial


def score_baseline(trial: Trial, splits: Splits, seed: int, steps: int) -> dict[str, Any]:
    """On the same test rows, from the same warm-up, as the hybrid models of its table."""
    data, params = (splits.train, splits.validation, seed), {}
    t, x = splits.test[0].t, np.array([run.x for run in splits.test])
    if trial.baseline == "nbeats":
        nbeats = fit_nbeats(*data, steps=steps, lookback=trial.warmup)
        forecast = nbeats.forecast(x[:, : trial.warmup])
    elif trial.baseline == "predrnn":
        # The other rows' networks are told the boundary too.
        network = PredRNN(boundary="periodic")
        forecast = fit_predrnn(*data, steps=steps, network=network).forecast(x[:, 0], t)[:, 1:]
    else:
        dgm = fit_dgm(physics_of(trial), *data, steps=steps)
        forecast, params = dgm.forecast(x[:, 0], t)[:, 1:], dgm.params
    scores = mean_and_median(list(map(mean_square, forecast, x[:, trial.warmup :])))
    return scores | {"param_error_percent": percent_errors(params, splits.true_params)}
