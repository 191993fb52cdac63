"""How long a fit on the paper's schedule will take on this machine."""

import time
from dataclasses import replace

import jax

import aphynity_jax as ap
from aphynity_jax.systems.splits import Splits
from experiments.model import Model

_SAMPLE_RUNS = 64


def expected_duration(model: Model, splits: Splits) -> str:
    """A sentence, from the time of one compiled training step."""
    settings = model.settings
    assert settings.steps is not None
    with jax.enable_x64(bool(settings.float64)):
        sample = replace(splits, train=splits.train[:_SAMPLE_RUNS])
        trainer, batches = ap.prepare(**model.arguments(sample))
        key = jax.random.key(0)
        state, batch = ap.init(trainer, key), jax.tree.map(lambda a: a[0], batches(key, 1))
        step = jax.jit(ap.step).lower(trainer, state, batch).compile()
        times: list[float] = []
        # A quick step's first call is mostly set-up; a slow one is not worth repeating.
        while len(times) < 3 and sum(times) < 2:
            began = time.perf_counter()
            jax.block_until_ready(step(trainer, state, batch))
            times.append(time.perf_counter() - began)
    return (
        f"Expected duration: {_spoken(min(times) * settings.steps)} for {settings.steps} steps of "
        f"{min(times):.3g} s each on this machine, plus compilation and validation."
    )


def _spoken(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.1f} hours"
