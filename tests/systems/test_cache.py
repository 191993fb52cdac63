import errno
import subprocess
import sys

import numpy as np
import pytest

from aphynity_jax.errors import AphynityWarning
from aphynity_jax.locations import cache_folder
from aphynity_jax.systems.cache import cached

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


@pytest.mark.parametrize(("good", "bad"), [(b"}", b" "), (b"<f4", b"<i4"), (b"<f4", b"<,4")])
def test_a_damaged_header_is_rebuilt(cache, good, bad):
    Source().get()
    (path,) = cache.glob("*.npy")
    path.write_bytes(path.read_bytes().replace(good, bad, 1))
    with pytest.warns(AphynityWarning, match="damaged"):
        Source().get()


def test_a_read_only_folder_serves_what_it_holds_and_computes_the_rest(monkeypatch):
    # Simulated, since permissions do not bind the superuser.
    def denied(*_, **options):
        raise OSError(errno.EACCES, "Permission denied")

    source = Source()
    source.get(0)
    monkeypatch.setattr("aphynity_jax.locations.FileLock", denied)
    source.get(0)
    with pytest.warns(AphynityWarning, match="Permission denied.*APHYNITY_CACHE") as caught:
        source.get(1)
    assert (len(caught), source.calls) == (1, 2)


def test_an_unusable_folder_falls_back_to_memory(cache):
    cache.write_text("a file where the folder should be")
    with pytest.warns(AphynityWarning, match="APHYNITY_CACHE") as caught:
        Source().get()
    assert len(caught) == 1


@pytest.mark.parametrize("truncated", [False, True])
def test_a_full_disk_falls_back_to_memory_and_leaves_nothing(cache, monkeypatch, truncated):
    if truncated:
        Source().get()
        next(cache.glob("*.npy")).write_bytes(b"")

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


BUILDER = """
import numpy as np
from aphynity_jax.systems.cache import cached

def chunks():
    yield np.arange(3)
    print("building", flush=True)
    input()
    yield np.arange(3, 6)

print("asking", flush=True)
print(cached("toy", {}, (6,), chunks).sum())
"""


def test_processes_share_one_build_and_take_over_from_one_that_is_killed(cache):
    def start():
        command, pipe = [sys.executable, "-W", "error", "-c", BUILDER], subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
        assert process.stdout.readline() == "asking\n"
        return process

    with start() as first:
        assert first.stdout.readline() == "building\n"
        others = [start(), start()]
        first.kill()
    for process in others:
        process.stdin.write("\n")
        process.stdin.flush()
    outputs = []
    for process in others:
        with process:
            outputs.append(process.stdout.read())
    assert sorted(outputs) == ["15.0\n", "building\n15.0\n"]
    assert not list(cache.glob("*.partial"))
