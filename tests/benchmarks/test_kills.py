import shutil

import numpy as np
import pytest

from benchmarks.kills import Case, differences, kill_and_resume


@pytest.mark.slow
def test_a_fit_on_a_grid_that_is_killed_three_times_ends_bit_for_bit(tmp_path):
    case = Case("grid-fit", tmp_path / "a\\b 'c' 日本")
    assert kill_and_resume(case, 1, kills=3)["faults"] == []

    # The comparison itself must notice one bit.
    other = shutil.copytree(case.folder / "unbroken", tmp_path / "other")
    arrays = dict(np.load(other / "weights.npz"))
    key = next(key for key, array in arrays.items() if array.dtype.kind == "f" and array.size)
    np.savez(other / "weights.npz", **arrays | {key: np.nextafter(arrays[key], np.inf)})
    assert differences(other, case.folder / "unbroken") == [f"weights.npz/{key}"]
