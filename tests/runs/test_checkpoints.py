from pathlib import Path

import numpy as np
import pytest

from aphynity_jax import AphynityWarning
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
