"""Independent searches on the machine's cores, since compiled programs release Python's lock."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import jax
from threadpoolctl import threadpool_limits

from aphynity_jax.kernels.machine import usable_cores

Given = TypeVar("Given")
Found = TypeVar("Found")


def side_by_side(
    function: Callable[[Given], Found], items: Sequence[Given], worth_it: bool
) -> Generator[Found, None, None]:
    """`map`, in order. The first goes alone, so that nothing is compiled twice.

    It is `worth_it` only where most of the time is spent outside Python.
    """
    together = items[1:] if worth_it and len(items) > 2 else ()
    yield from map(function, items[: len(items) - len(together)])
    if not together:
        return
    # JAX keeps these for each thread.
    options = (jax.enable_x64, jax.default_device, jax.default_matmul_precision)
    double, device, precision = (option.value for option in options)

    def alike(item: Given) -> Found:
        with options[0](double), options[1](device), options[2](precision):
            return function(item)

    with threadpool_limits(1, "blas"):
        pool = ThreadPoolExecutor(usable_cores())
        try:
            for future in [pool.submit(copy_context().run, alike, item) for item in together]:
                yield future.result()
        finally:
            pool.shutdown(cancel_futures=True)
