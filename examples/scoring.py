"""What the examples share: their flags, and scoring several seeds on the test part."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import aphynity_jax as ap
from aphynity_jax.reporting.plots import plot_forecast


def arguments(description: str | None, **files: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    for name, usual in files.items():
        parser.add_argument(name, type=Path, help=f"the path of {usual}")
    parser.add_argument("--seeds", type=int, default=1, help="fit with seeds 0 to this less one")
    parser.add_argument("--plot", type=Path, help="draw the last seed's test forecast in this PNG")
    return parser.parse_args()


def root_mean_square(errors: list[np.ndarray]) -> float:
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def rmse(result: ap.Result, test: ap.Trajectories, warmup: int) -> float:
    """Over the rows after the warm-up."""
    pairs = zip(result.predict(test, warmup), test, strict=True)
    return root_mean_square([(forecast.observed - run.x)[warmup:] for forecast, run in pairs])


def report(
    fit: Callable[[int], ap.Result],
    test: ap.Trajectories,
    args: argparse.Namespace,
    warmup: int = 1,
    score: Callable[[ap.Result], float] | None = None,
) -> None:
    """Print each seed's test error and parameters, then the medians beside the physics alone."""
    score = score or partial(rmse, test=test, warmup=warmup)
    rows = []
    for seed in range(args.seeds):
        began = time.process_time()
        result = fit(seed)
        rows.append(_figures(result) | {"RMSE": score(result)})
        rows[-1]["CPU seconds"] = time.process_time() - began
        _print(f"seed {seed}", rows[-1])
    _print("median", {name: float(np.median([row[name] for row in rows])) for name in rows[0]})
    alone = result.physics_alone
    _print("physics alone", _figures(alone) | {"RMSE": score(alone)})
    if args.plot:
        plot_forecast(result, test, args.plot, warmup)


def _figures(result: ap.Result) -> dict[str, float]:
    figures: dict[str, float] = {}
    for name, value in result.params.items():
        runs = value if isinstance(value, dict) else {"": value}
        figures |= {f"{name} {run}".strip(): number for run, number in runs.items()}
    return figures


def _print(label: str, figures: dict[str, float]) -> None:
    print(
        f"{label}:", ", ".join(f"{name} {value:.5g}" for name, value in figures.items()), flush=True
    )
