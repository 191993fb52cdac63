"""JAX's settings for a whole process. A command may choose them, where the library must not."""

import ctypes
import os
import sys
import tempfile
from functools import cache
from typing import Any

from aphynity_jax.locations import cache_folder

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
            folder = cache_folder() / "compiled"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            tempfile.TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
            jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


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
