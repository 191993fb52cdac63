import errno
import os
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp
import pytest

from aphynity_jax import AphynityError, AphynityWarning
from aphynity_jax.runs.checkpoints import Checkpoints


def tree(value):
    member = {"empty": np.zeros((0, 2)), "none": None, "w": np.full((2, 3), value, "f4")}
    return [member, (np.array(True), np.array([value, np.nan]), np.arange(3, dtype="u4"), 0.5, {})]


def test_any_tree_of_host_arrays_comes_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = Checkpoints(Path("relative"))
    assert store.restore(tree(0)) is None
    for step in (1, 2, 10):
        store.save(step, tree(step))
    assert repr(Checkpoints(store.path).restore(tree(0))) == repr((10, tree(10)))
    assert {entry.name for entry in store.path.iterdir()} == {"2", "10"}


def test_no_truncated_file_gives_wrong_numbers(tmp_path):
    store = Checkpoints(tmp_path)
    for step in (1, 2):
        store.save(step, tree(step))
    steps = []
    for file in [one for one in (tmp_path / "2").rglob("*") if one.is_file()]:
        content = file.read_bytes()
        file.write_bytes(content[: len(content) // 2])
        step, found = Checkpoints(tmp_path).restore(tree(0))
        assert repr(found) == repr(tree(step))
        steps.append(step)
        file.write_bytes(content)
    assert 1 in steps


def test_another_structure_is_not_restored(tmp_path):
    Checkpoints(tmp_path).save(1, {"a": np.ones(2)})
    with pytest.warns(AphynityWarning, match="starts again"):
        assert Checkpoints(tmp_path).restore({"b": np.ones(2)}) is None


@pytest.mark.parametrize("name", ["a [1] 'b' \"c\" 日本 *?", "a\\b", "a\udcff.__lock"])
def test_a_checkpoint_comes_back_under_any_path(tmp_path, name):
    Checkpoints(tmp_path / name).save(1, tree(1))
    assert repr(Checkpoints(tmp_path / name).restore(tree(0))) == repr((1, tree(1)))
    assert [entry.name for entry in tmp_path.iterdir()] == [name]


def test_a_save_that_cannot_be_restored_is_not_reported_as_done(tmp_path, monkeypatch):
    monkeypatch.setattr(ocp.CheckpointManager, "save", lambda *_, **__: True)
    with pytest.raises(AphynityError, match="Cannot write a checkpoint"):
        Checkpoints(tmp_path).save(1, tree(1))


def failing(error, usual=None, times=99):
    left = [error] * times

    def fail(*arguments, **options):
        if left:
            raise left.pop()
        return usual(*arguments, **options)

    return fail


EIO = OSError(errno.EIO, os.strerror(errno.EIO))


@pytest.mark.parametrize(
    "faults",
    [
        [(ocp.CheckpointManager, "restore", EIO)],
        [(ocp.CheckpointManager, "restore", ValueError("Error reading [os_error_code='116']"))],
        [(ocp.CheckpointManager, "restore", MemoryError())],
        [(ocp.CheckpointManager, "restore", KeyError("absent")), (Path, "read_bytes", EIO)],
        [(Path, "iterdir", PermissionError(errno.EACCES, "Permission denied"))],
    ],
)
def test_a_failing_disk_is_no_damage(tmp_path, monkeypatch, faults):
    Checkpoints(tmp_path).save(2, tree(2))
    with monkeypatch.context() as patch, pytest.raises(AphynityError, match="try again"):
        for owner, name, error in faults:
            patch.setattr(owner, name, failing(error))
        Checkpoints(tmp_path).restore(tree(0))
    once = failing(KeyError("absent"), ocp.CheckpointManager.restore, times=1)
    monkeypatch.setattr(ocp.CheckpointManager, "restore", once)
    assert Checkpoints(tmp_path).restore(tree(0))[0] == 2


def test_a_checkpoint_that_was_not_restored_outlasts_later_saves(tmp_path):
    Checkpoints(tmp_path).save(2, tree(2))
    store = Checkpoints(tmp_path)
    with pytest.warns(AphynityWarning, match="starts again"):
        store.restore({"other": 0})
    for step in (1, 2, 3):
        store.save(step, {"other": step})
    (kept,) = tmp_path.glob("unread-2-*")
    kept.rename(tmp_path / "9")
    assert repr(Checkpoints(tmp_path).restore(tree(0))[1]) == repr(tree(2))
