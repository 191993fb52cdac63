"""Each measurement has its own process, and so its own peak memory and compilation."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from importlib import import_module
from typing import Any, TypeVar

from aphynity_jax.errors import AphynityError

Figures = dict[str, Any]
Found = TypeVar("Found")


def isolated(function: str, *arguments: Any) -> Any:
    """Call "module.function" of this package there. By name, so that this process stays small."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(_call, function, *arguments).result()
        except BrokenProcessPool:
            raise AphynityError(
                f"The process that ran {function} died, probably for lack of memory. Free some, "
                "or choose other benchmarks with --only."
            ) from None


def peak_bytes() -> int:
    """The most resident memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def median_seconds(work: Callable[[], object], budget: float = 4.0) -> float:
    """Of as many calls as begin within `budget` seconds. The caller has warmed it up."""
    times: list[float] = []
    while not times or sum(times) < budget:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def _call(function: str, *arguments: Any) -> Any:
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    module, _, name = function.partition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)(*arguments)


def timed(work: Callable[[], Found]) -> tuple[Found, Figures]:
    wall, cpu = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        found = work()
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    return found, times | {"peak_gb": peak_bytes() / 1e9}
