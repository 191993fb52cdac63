import os
import subprocess
import sys
import warnings

from aphynity_jax.cli.main import guard

# Each command meets the cache as a kill during the one before might have left it.
COMMANDS = """
import pathlib, jax, numpy as np
from aphynity_jax.cli.main import guard
from aphynity_jax.cli.runtime import use_compilation_cache

def command(name):
    def function(x):
        return x + len(name)
    function.__name__ = name
    jax.config.update("jax_compilation_cache_dir", None)
    guard(lambda: (use_compilation_cache(), jax.jit(function)(np.ones(2))))
    return list(pathlib.Path("a [1]/compiled").glob(f"jit_{name}-*-cache"))

(entry,) = command("first")
entry.write_bytes(entry.read_bytes()[:50])
entry.with_name(entry.name.removesuffix("cache") + "atime").unlink()
(entry,) = command("second")
entry.write_bytes(entry.read_bytes()[:50])
assert command("second")[0].stat().st_size > 50
"""


def test_a_half_written_entry_stops_nothing(tmp_path):
    env = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    env |= {"APHYNITY_CACHE": "a [1]", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    done = subprocess.run(
        [sys.executable, "-c", COMMANDS], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0 and "warning:" not in done.stderr, done.stderr


def test_a_cache_that_cannot_be_written_is_mentioned_once(capsys):
    def command():
        for name in "fg":
            complaint = f"Error writing persistent compilation cache entry for '{name}': No space"
            warnings.warn(complaint, stacklevel=1)

    assert guard(command) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert "No space" in line and "APHYNITY_CACHE" in line
