import errno
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from aphynity_jax.errors import AphynityWarning
from aphynity_jax.systems.cache import cache_folder, cached

pytestmark = pytest.mark.filterwarnings("error")

VALUES = np.arange(600, dtype=np.float32).reshape(6, 100)


class Source:
    def __init__(self):
        self.calls = 0

    def chunks(self):
        self.calls += 1
        yield VALUES[:4]
        yield VALUES[4:]

    def get(self, seed=0):
        array = cached("toy", {"seed": seed}, VALUES.shape, self.chunks)
        np.testing.assert_array_equal(array, VALUES)
        assert not array.flags.writeable


def test_each_setting_is_computed_once():
    source = Source()
    for seed in (0, 1, 0, np.int64(1)):
        source.get(seed)
    assert source.calls == 2


def test_the_folder_follows_the_environment(cache, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert cache_folder() == cache
    monkeypatch.delenv("APHYNITY_CACHE")
    assert cache_folder() == tmp_path / "xdg" / "aphynity"


@pytest.mark.parametrize("kept", [0, 3, 40, 128, -1])
def test_a_truncated_file_warns_once_and_is_rebuilt(cache, kept):
    source = Source()
    source.get()
    (path,) = cache.glob("*.npy")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.warns(AphynityWarning, match="truncated") as caught:
        source.get()
    source.get()
    assert (len(caught), source.calls) == (1, 2)


def test_an_unusable_folder_falls_back_to_memory(cache):
    cache.write_text("a file where the folder should be")
    with pytest.warns(AphynityWarning, match="APHYNITY_CACHE") as caught:
        Source().get()
    assert len(caught) == 1


def test_a_full_disk_falls_back_to_memory_and_leaves_nothing(cache, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(AphynityWarning, match="No space left") as caught:
        Source().get()
    assert len(caught) == 1
    assert {path.suffix for path in cache.iterdir()} <= {".lock"}


def test_an_interrupted_build_leaves_no_data(cache):
    def interrupted():
        yield VALUES[:4]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cached("toy", {"seed": 0}, VALUES.shape, interrupted)
    assert {path.suffix for path in cache.iterdir()} <= {".lock"}


def test_two_callers_at_once_compute_it_once():
    both_inside = threading.Barrier(2)

    class Waiting(Source):
        def chunks(self):
            with pytest.raises(threading.BrokenBarrierError):
                both_inside.wait(0.2)
            yield from super().chunks()

    source = Waiting()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(source.get, [0, 0]))
    assert source.calls == 1
