import signal
import socket
import time
import tracemalloc
from dataclasses import replace

import jax
import numpy as np
import pytest

import aphynity_jax as ap
from aphynity_jax.cli.main import main
from aphynity_jax.data.trajectories import Trajectory
from aphynity_jax.training import devices, epochs, sweep_chunks
from aphynity_jax.training.devices import Placement
from aphynity_jax.training.set_up import set_up
from aphynity_jax.training.training import Training
from experiments.data import TINY, simulate
from experiments.model import build
from experiments.trial import RESIDUALS, SYSTEMS, Trial


@pytest.mark.parametrize(("members", "size"), [(8, 2), (6, 2), (7, 7), (1, 1)])
def test_cores_take_equal_groups_and_progress_is_told_once(monkeypatch, members, size):
    def work(group, advance):
        advance(1.0)
        return [(member, len(group)) for member in group]

    monkeypatch.setattr(devices, "thread_count", lambda: 4)
    told = []
    done = Placement(ap.Settings(), stacked=True).in_groups(work, range(members), told.append)
    assert done == [(member, size) for member in range(members)]
    assert told == [1.0]


def test_an_interruption_ends_every_group(monkeypatch):
    def work(group, advance):
        for _ in range(3000):
            if group[0] == 0:
                raise KeyboardInterrupt
            advance(0.0)
            time.sleep(0.01)
        finished.append(group)

    monkeypatch.setattr(devices, "thread_count", lambda: 2)
    finished = []
    with pytest.raises(KeyboardInterrupt):
        Placement(ap.Settings(), stacked=True).in_groups(work, range(2), print)
    assert not finished


def assert_same_fit(found, expected):
    assert found.params == pytest.approx(expected.params, rel=1e-4)
    for name, column in expected.history.items():
        np.testing.assert_allclose(found.history[name], column, rtol=2e-3, err_msg=name)


@pytest.mark.slow
def test_three_devices_give_one_devices_result_and_their_checkpoints_resume_on_one(
    spring, swept, same_table, launch, tmp_path, monkeypatch
):
    assert launch("three_devices", 3).wait(600) == -signal.SIGKILL
    expected = spring.fit()
    assert_same_fit(ap.load(tmp_path / "fit", spring.physics), expected)
    assert_same_fit(spring.fit(out=tmp_path / "fit-cut-short", resume=True), expected)

    begun = []

    def train(members, states, done, *rest, usual=sweep_chunks.train):
        begun.append((len(members), done))
        return usual(members, states, done, *rest)

    monkeypatch.setattr(sweep_chunks, "train", train)
    resumed = spring.sweep(**spring.GRID, out=tmp_path / "sweep", resume=True)
    assert begun == [(2, 4), (2, 0)]
    same_table(resumed.table, swept.found.table)
    assert_same_fit(resumed.best, swept.found.best)


@pytest.mark.slow
def test_a_small_fit_makes_no_trip_to_an_accelerator_unless_that_is_named(launch):
    assert launch("beside_an_accelerator", 2).wait(600) == 0


@pytest.mark.slow
def test_two_processes_give_one_devices_result(spring, swept, same_table, launch, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    job = [launch("one_of_two", 1, port, index) for index in range(2)]
    assert [process.wait(600) for process in job] == [0, 0]
    assert_same_fit(ap.load(tmp_path / "fit", spring.physics), spring.fit())
    same_table(ap.load(tmp_path / "sweep").metrics["sweep"], swept.found.table)
    assert (tmp_path / "sweep" / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--processes 2", "go together"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:1 --processes 2 --process-id 2", "one less than"),
    ],
)
def test_bad_job_flags_are_refused(flags, message, capsys, monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: pytest.fail("It joined."))
    assert main(["fit", "model.py", "data.csv", "--out", "run", *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine with no accelerator")
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"platform": "gpu"}, r"no gpu.*\[cuda\]"),
        ({"platform": "tpu"}, r"no tpu.*\[tpu\]"),
        ({"devices": 999}, "999 devices were asked for"),
    ],
)
def test_absent_devices_are_an_error(spring, given, message):
    for train in (spring.fit, spring.sweep):
        with pytest.raises(ap.AphynityError, match=message):
            train(settings=replace(spring.settings, **given))


@pytest.mark.parametrize("preset", ["paper", "tuned"])
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_step_lowers_for_accelerators_with_no_host_callback(system, preset):
    trial = Trial(system, residual=RESIDUALS[system][0] if preset == "paper" else "tiered")
    model = build(trial, preset)
    # The tuned step is reached without first fitting the physics, which would take long.
    model = replace(model, settings=replace(model.settings, tuned=False, batch_size=2))
    trainer, batches = ap.prepare(**model.arguments(simulate(trial, TINY[system])))
    trainer, key = replace(trainer, tuned=preset == "tuned"), jax.random.key(0)
    state, batch = jax.eval_shape(ap.init, trainer, key), batches(key, 1)
    step = jax.jit(lambda state: ap.step(trainer, state, jax.tree.map(lambda a: a[0], batch))[0][0])
    exported = jax.export.export(step, platforms=("cuda", "tpu"))(state)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu")
    # A callback to the host is a custom call.
    assert "stablehlo.custom_call" not in text
    # The CPU's shifted products stay off them, and no product is rounded to fewer bits.
    assert ("stablehlo.convolution" in text) == (system != "pendulum")
    products = [
        line for line in text.splitlines() if "dot_general " in line or ".convolution(" in line
    ]
    assert products and all("HIGHEST" in line for line in products)


def test_mapped_data_reach_the_device_a_few_batches_at_a_time(tmp_path, monkeypatch):
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float32, (512, 64, 1024, 1))
    x[:] = np.sin(np.arange(1024, dtype=np.float32) / 50)[:, None]
    x += np.arange(512, dtype=np.float32)[:, None, None, None]
    runs = (Trajectory(np.arange(64.0), one, np.zeros((64, 0)), str(i)) for i, one in enumerate(x))
    data = ap.Trajectories(tuple(runs), observed=("w",))
    physics = ap.Physics(lambda t, x, u, params: -params["k"] * x, ("w",), params={"k": 1.0})
    settings = ap.Settings(tuned=False, steps=128, batch_size=4)
    model, rows = set_up(physics, data, ap.Residual(pointwise=True), data[:1], None, settings)
    training, seen = Training.of(model, rows, settings), []

    def run(trainer, carry, batches, steps, period):
        assert sum(leaf.nbytes for leaf in jax.tree.leaves(batches)) < x.nbytes / 7
        seen.extend(np.asarray(batches.observed)[:steps, :, 0, 0, 0].ravel())
        return carry

    monkeypatch.setattr(epochs, "_run", run)
    tracemalloc.start()
    placement = Placement(settings, stacked=False)
    epochs.gradient_epoch(
        [(training, training.begin(0))], training.stages[0], (0, 0), placement, lambda _: None
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sorted(seen) == list(range(512))
    assert peak < x.nbytes / 2
