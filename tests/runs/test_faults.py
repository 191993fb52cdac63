import dataclasses
import errno
import importlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

import aphynity_jax as ap
from aphynity_jax.runs import checkpoints
from aphynity_jax.runs.folder import RunFolder
from aphynity_jax.runs.model_source import Origin
from aphynity_jax.training.training import Training

fitting = importlib.import_module("aphynity_jax.training.fit")

# Dies inside Orbax's third save: the data are written, and not yet committed.
KILLED_MID_SAVE = """
import os, signal, sys
import numpy as np
from aphynity_jax.runs import checkpoints

def kill(event, arguments):
    if event == "os.rename" and os.path.basename(os.fspath(arguments[1])) == "3":
        os.kill(os.getpid(), signal.SIGKILL)

checkpoints.SECONDS_BETWEEN = 0
sys.addaudithook(kill)
ap.fit(physics, ap.read_data(dict(np.load("data.npz")), physics), settings=settings,
       explain=False, out="run")
"""


def no_space(*args, **kwargs):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def assert_same_bits(a, b):
    def bits(result):
        numbers = (result._fitted.weights, result._fitted.model.scales, result.history)
        return [leaf.tobytes() for leaf in jax.tree.leaves(numbers)]

    assert bits(a) == bits(b)
    assert a.metrics | {"train_seconds": 0} == b.metrics | {"train_seconds": 0}


@pytest.fixture
def epochs(monkeypatch):
    """The epochs that are trained, in `seen`. `after[n]` is called when epoch n is over."""

    def train(*arguments):
        for done, members in usual(*arguments):
            train.seen.append(done)
            yield done, members
            train.after.pop(done, lambda: None)()

    usual, train.seen, train.after = fitting.train, [], {}
    monkeypatch.setattr(fitting, "train", train)
    return train


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr(Training, "of", lambda *_: pytest.fail("Training began."))


@pytest.fixture
def unfinished(run):
    folder = RunFolder(run)
    folder._write({"finished": False, "fit": folder.record()["fit"]})
    return run


@pytest.mark.slow
def test_sigkill_during_a_save_resumes_bit_for_bit(spring, finished, tmp_path, epochs):
    np.savez(tmp_path / "data.npz", **spring.columns)
    done = subprocess.run([sys.executable, "-c", spring.source + KILLED_MID_SAVE], cwd=tmp_path)
    assert done.returncode == -signal.SIGKILL
    assert list((tmp_path / "run" / "checkpoints").glob("3.*"))
    with pytest.raises(ap.AphynityError, match="has not finished"):
        ap.load(tmp_path / "run", spring.physics)
    assert_same_bits(spring.fit(tmp_path / "run", resume=True), finished.result)
    assert epochs.seen[0] == 3


@pytest.mark.slow
def test_a_kill_at_any_change_of_the_folder_resumes(spring, finished, tmp_path, monkeypatch):
    """What a kill leaves is a copy of the folder at that moment. Here it replaces another run."""
    run, moments = tmp_path / "run", []
    spring.fit(run, seed=1)

    def watched(change):
        def watch(*arguments, **options):
            listing = sorted(entry.name for entry in run.glob("*")), (run / "run.json").read_text()
            if listing not in moments:
                moments.append(listing)
                shutil.copytree(run, tmp_path / str(len(moments)))
            return change(*arguments, **options)

        return watch

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(Path, name, watched(getattr(Path, name)))
        spring.fit(run, overwrite=True)
    assert len(moments) > 10
    for number, (_, record) in enumerate(moments, 1):
        if '"seed": 1' in record:
            assert ap.load(tmp_path / str(number), spring.physics).settings["seed"] == 1
        else:
            assert_same_bits(spring.fit(tmp_path / str(number), resume=True), finished.result)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first(spring, finished, tmp_path, epochs, capsys, number):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    epochs.after[2] = lambda: signal.raise_signal(number)
    with pytest.raises((KeyboardInterrupt, SystemExit)) as stop:
        spring.fit(tmp_path)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert getattr(stop.value, "code", None) == {signal.SIGTERM: 143}.get(number)
    assert "--resume" in capsys.readouterr().err
    assert_same_bits(spring.fit(tmp_path, resume=True), finished.result)
    assert epochs.seen == sorted(set(epochs.seen))


def test_a_signal_waits_for_a_save(spring, tmp_path, monkeypatch):
    def save(*arguments, **options):
        signal.raise_signal(signal.SIGTERM)
        return usual(*arguments, **options)

    usual = ocp.CheckpointManager.save
    monkeypatch.setattr(ocp.CheckpointManager, "save", save)
    monkeypatch.setattr(checkpoints, "SECONDS_BETWEEN", 0)
    with pytest.raises(SystemExit):
        spring.fit(tmp_path)
    assert [entry.name for entry in (tmp_path / "checkpoints").iterdir()] == ["1"]


def test_a_full_disk_and_a_truncated_checkpoint_fall_back(
    spring, finished, tmp_path, monkeypatch, epochs
):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "SECONDS_BETWEEN", 0)
        epochs.after[2] = lambda: patch.setattr(ocp.CheckpointManager, "save", no_space)
        with pytest.raises(ap.AphynityError, match=r"No space left.*--resume"):
            spring.fit(tmp_path)
    for file in (tmp_path / "checkpoints" / "2").rglob("state.weights.physics/0"):
        file.write_bytes(file.read_bytes()[:5])
    epochs.seen.clear()
    with pytest.warns(ap.AphynityWarning, match="Checkpoint 2 .* from checkpoint 1"):
        assert_same_bits(spring.fit(tmp_path, resume=True), finished.result)
    assert epochs.seen[0] == 2


def test_a_full_disk_leaves_the_run_that_was_to_be_replaced(finished, run, contents, monkeypatch):
    before = contents(run)
    monkeypatch.setattr(np, "savez", no_space)
    with pytest.raises(ap.AphynityError, match="No space left"):
        finished.result.save(run, overwrite=True)
    assert contents(run) == before


def test_resume_names_what_changed(spring, unfinished, contents, no_training):
    before, edited = contents(unfinished), spring.edited
    other = ap.read_data(spring.columns | {"x": spring.columns["x"] + 1e-9}, spring.physics)
    cases = {
        "data.values changed": {"data": other},
        "validation was added": {"validation": other},
        "seed was 0 and is now 1": {"seed": 1},
        "steps was 6 and is now 7": {"settings": dataclasses.replace(spring.settings, steps=7)},
        "residual.tier0.reads was": {"residual": ap.Residual(reads="v")},
        "k.guess was 2.0 and is now 3.0": {"physics": edited("2.0, lower", "3.0, lower")},
        "code of the field": {"physics": edited("[x[1],", "[jnp.minimum(x[1], 99.0),")},
    }
    for message, changes in cases.items():
        with pytest.raises(ap.AphynityError, match=f"Cannot resume .*{message}"):
            spring.fit(unfinished, resume=True, **changes)
    assert contents(unfinished) == before


def test_the_code_includes_its_constants_and_not_its_comments(spring, finished):
    def digest(new):
        model = finished.result._fitted.model.replace(physics=spring.edited("[x[1],", new))
        return fitting.identify(model, spring.data, None, spring.settings)["code"]["field"]

    assert digest("[x[1],") == digest("[  # A comment.\n x[1],")
    jitted = "[__import__('jax').jit(lambda x: x @ __import__('numpy').array([0, {}]))(x),"
    assert digest(jitted.format(1.0)) == digest(jitted.format(1.0)) != digest(jitted.format(2.0))


def test_resuming_a_finished_run_only_loads_it(spring, finished, run, contents, no_training):
    assert_same_bits(spring.fit(run, resume=True), finished.result)
    assert contents(run) == contents(finished.folder)


def test_two_processes_cannot_write_one_folder(spring, finished, tmp_path, no_training):
    hold = "from aphynity_jax.runs.folder import RunFolder as R\n"
    hold += "with R.of('.').locked(): input('locked\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", hold], cwd=tmp_path, **pipes) as other:
        assert other.stdout.readline() == "locked\n"
        for write in (spring.fit, finished.result.save):
            with pytest.raises(ap.AphynityError, match="Another process"):
                write(tmp_path, overwrite=True)
        other.kill()
    finished.result.save(tmp_path)


def test_an_unwritable_folder_is_found_first(spring, tmp_path, monkeypatch, no_training):
    (tmp_path / "file").write_text("mine")
    for out in (tmp_path / "file", tmp_path / "file" / "run"):
        with pytest.raises(ap.AphynityError, match="Cannot write"):
            spring.fit(out)
    monkeypatch.setattr("tempfile.TemporaryFile", no_space)
    with pytest.raises(ap.AphynityError, match="No space left"):
        spring.fit(tmp_path)


def test_a_run_is_never_replaced_unasked(spring, finished, unfinished, no_training):
    for write in (spring.fit, finished.result.save):
        with pytest.raises(ap.AphynityError, match=r"a finished run.*--overwrite"):
            write(finished.folder)
        with pytest.raises(ap.AphynityError, match=r"unfinished run.*--resume"):
            write(unfinished)
    with pytest.raises(ap.AphynityError, match="only one"):
        spring.fit(unfinished, resume=True, overwrite=True)


@pytest.mark.parametrize("name", ["model.py", "metrics.json", "checkpoints"])
def test_a_users_file_is_never_replaced(spring, tmp_path, name, no_training):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ap.AphynityError, match="not part of a run"):
        spring.fit(RunFolder(tmp_path, Origin({"model.py": b""})), overwrite=True)
    assert (tmp_path / name).read_text() == "mine"


def test_overwrite_deletes_only_the_runs_own_files(finished, run):
    kept = ("notes.txt", "model.py", "completed/model.py")
    (run / "completed").mkdir()
    for name in (*kept, "report.html"):
        (run / name).write_text("text")
    finished.result.save(run, overwrite=True)
    assert {(run / name).read_text() for name in kept} == {"text"}
    assert not (run / "report.html").exists() and not (run / "checkpoints").exists()


def test_overwrite_waits_until_training_is_sure_to_start(spring, run, contents, monkeypatch):
    def refuse(*_):
        raise ap.AphynityError("It blows up.")

    before = contents(run)
    monkeypatch.setattr(Training, "of", refuse)
    for out in (run, run.parent / "new"):
        with pytest.raises(ap.AphynityError, match="blows up"):
            spring.fit(out, overwrite=True)
    assert contents(run) == before
    assert not (run.parent / "new").exists()
