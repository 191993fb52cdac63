"""JAX's settings for a whole process. A command may choose them, where the library must not."""

import ctypes
import os
import re
import sys
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock

from aphynity_jax.locations import cache_folder, can_lock

_CACHE_BYTES = 2**28
_COMPILED = "/jax/core/compile/backend_compile_duration"
_LONG_COMPILE_SECONDS = 1.0


def set_up_jax() -> None:
    use_compilation_cache()
    release_compiler_memory()


def use_compilation_cache() -> None:
    """Keep compiled programs between commands. Whatever JAX's own variables say comes first."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = _compiled()
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            tempfile.TemporaryFile(dir=folder).close()
            # JAX bounds a cache under a lock, and fails at every use without one.
            if not can_lock(folder):
                return
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
            jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        if jax.config.values["jax_compilation_cache_max_size"] != -1:
            _drop_unfinished_entries()
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def mend_compilation_cache(complaint: str) -> str | None:
    """Act on a warning of JAX's about its cache. Returns what the user should know of it."""
    if "Error reading" in complaint:
        # JAX compiles the program again, but never replaces an entry that is there.
        if program := re.search(r"entry for '([\w.-]+)'", complaint):
            with suppress(OSError, RuntimeError):
                for entry in _compiled().glob(f"{program[1]}-*-cache"):
                    if not _is_whole(entry):
                        entry.unlink()
        return None
    _drop_unfinished_entries()
    return (
        f"Compiled programs could not be kept ({complaint.partition(': ')[2]}), so the next "
        "command may be slow to start too. If this goes on, delete that cache, or set "
        "APHYNITY_CACHE to a folder with room."
    )


def _compiled() -> Path:
    return cache_folder() / "compiled"


def _drop_unfinished_entries() -> None:
    """JAX writes an entry and then its time of use. One without a time makes every write fail."""
    with suppress(OSError, RuntimeError):
        folder = _compiled()
        # JAX's own lock, so that no entry is being written.
        with FileLock(folder / ".lockfile", timeout=1):
            names = {entry.name for entry in folder.iterdir()}
            for name in names:
                if name.endswith("-cache") and f"{name.removesuffix('cache')}atime" not in names:
                    (folder / name).unlink()


def _is_whole(entry: Path) -> bool:
    """False also of an entry that JAX packed with zstd, which then is merely compiled again."""
    try:
        zlib.decompress(entry.read_bytes())
    except zlib.error:
        return False
    return True


@cache
def release_compiler_memory() -> None:
    """glibc keeps the hundreds of megabytes that a compilation frees, out of arrays' reach."""
    import jax

    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None

    def after(event: str, duration_secs: float, **_: Any) -> None:
        if trim and event == _COMPILED and duration_secs > _LONG_COMPILE_SECONDS:
            trim(0)

    jax.monitoring.register_event_duration_secs_listener(after)


def compute_in_calling_threads() -> None:
    """Otherwise the CPU runs the calls of a sweep's threads one after another."""
    import jax

    jax.config.update("jax_cpu_enable_async_dispatch", False)
