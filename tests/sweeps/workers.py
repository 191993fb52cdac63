"""What the tests run in processes of their own. Each writes in the current folder."""

import os
import shutil
import signal
import sys
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import spring

import aphynity_jax as ap
from aphynity_jax.cli.main import main
from aphynity_jax.kernels import programs
from aphynity_jax.kernels.batch_map import over_batch
from aphynity_jax.runs import checkpoints
from aphynity_jax.training import epochs
from aphynity_jax.training.devices import Placement


def shards_of_steps(name):
    """For each call of the compiled steps: how many devices share the batches, and each's part."""
    seen, run = set(), getattr(epochs, name)

    def watched(trainer, carry, batches, *rest):
        seen.add((len(batches.dt.devices()), batches.dt.addressable_shards[0].data.shape))
        return run(trainer, carry, batches, *rest)

    setattr(epochs, name, watched)
    return seen


def after_saving(wanted, action):
    def save(self, step, tree):
        if step == wanted:
            SAVE(self, step, tree)
            action()

    checkpoints.SECONDS_BETWEEN, checkpoints.Checkpoints.save = 0, save


def batch_norm_spans_the_devices():
    network = ap.ConvNet((3,), 1, batch_norm=True, zero_start=False)
    x = jax.random.normal(jax.random.key(0), (6, 5, 1))
    weights = network.init(jax.random.key(1), x[0])

    @jax.jit
    @jax.value_and_grad
    def loss(weights):
        return (over_batch(network.apply, weights)(x) ** 2).sum()

    expected = loss(weights)
    with Placement(ap.Settings(devices=3), stacked=False).sharing_batches():
        found = loss(jax.device_get(weights))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4), found, expected)


def three_devices(file):
    batch_norm_spans_the_devices()
    model = (spring.physics, ap.read_data(file, spring.physics), spring.residual)
    settings = replace(spring.settings, devices=3)
    fits, sweeps = shards_of_steps("_run"), shards_of_steps("_run_each")

    after_saving(4, lambda: shutil.copytree("fit", "fit-cut-short"))
    ap.fit(*model, settings=settings, explain=False, out="fit")
    assert fits == {(3, (3, 2, 47))}, fits

    def die():
        assert sweeps == {(3, (1, 3, 5, 47))}, sweeps
        os.kill(os.getpid(), signal.SIGKILL)

    # Within the second of three chunks.
    after_saving(16, die)
    ap.sweep(*model, settings=settings, **spring.GRID, chunk=2, explain=False, out="sweep")


def beside_an_accelerator(file):
    """The first CPU device stands in for one, and the second for the host."""
    accelerator, host = jax.devices()
    programs._host_beside_accelerator, used, jit = lambda: host, {}, jax.jit

    def watched(function, **options):
        def call(*arguments, **named):
            found = compiled(*arguments, **named)
            used.setdefault(function.__name__, set()).update(jax.tree.leaves(found)[0].devices())
            return found

        compiled = jit(function, **options)
        return call if "static_argnames" in options and "compiler_options" in options else compiled

    jax.jit, data = watched, ap.read_data(file, spring.physics)
    ap.fit(spring.physics, data, explain=False).forecast(data[0].x[0], data[0].t)
    assert "_step_jacobians" in used and set.union(*used.values()) == {host}, used
    ap.fit(spring.physics, data, spring.residual, settings=spring.settings, explain=False)
    assert used["run_steps"] == {accelerator}, used
    used.clear()
    ap.fit(spring.physics, data, None, settings=ap.Settings(platform="cpu"))
    assert used["_step_jacobians"] == {accelerator}, used


def one_of_two(file, port, index):
    # Gloo would listen at the address of the machine's name.
    library = jax._src.lib._jax
    gloo = partial(library.make_gloo_tcp_collectives, hostname="127.0.0.1")
    library.make_gloo_tcp_collectives = gloo
    fits, sweeps = shards_of_steps("_run"), shards_of_steps("_run_each")

    job = ["--coordinator", f"127.0.0.1:{port}", "--processes", "2", "--process-id", index]
    grid = ["--seed", "0-1", "--learning-rate", "0.01,1e-12,1e30"]
    assert main(["sweep", spring.__file__, file, "--out", "sweep", *grid, *job]) == 0
    assert sweeps == {(2, (3, 3, 5, 47))}, sweeps

    model = ap.load("sweep").physics
    ap.fit(
        model,
        ap.read_data(file, model),
        spring.residual,
        settings=spring.settings,
        explain=False,
        out="fit",
    )
    assert fits == {(2, (3, 3, 47))}, fits


SAVE = checkpoints.Checkpoints.save

if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
