"""Independent work on the machine's cores, since compiled programs release Python's lock."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which the controller must find)
from threadpoolctl import ThreadpoolController

from aphynity_jax.kernels.machine import usable_cores

Given = TypeVar("Given")
Found = TypeVar("Found")


# Python's share of the work runs in one thread at a time, so more would gain nothing.
_MOST_THREADS = 4


_LIBRARIES = ThreadpoolController()
_LIMITED = ContextVar("limited", default=False)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small. More threads only spin, against JAX's and against each other."""
    if _LIMITED.get():
        # Asking the libraries takes as long as a small search does.
        yield
        return
    _LIMITED.set(True)
    try:
        with _LIBRARIES.limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITED.set(False)


def thread_count() -> int:
    return min(usable_cores(), _MOST_THREADS)


def in_threads(
    function: Callable[[Given], Found],
    items: Sequence[Given],
    before_waiting: Callable[[], None] = lambda: None,
) -> Generator[Found, None, None]:
    """`map`, in order. Once it is closed, no further item is begun."""
    double, device = jax.enable_x64.value, jax.default_device.value
    precision = jax.default_matmul_precision.value

    def run(item: Given) -> Found:
        # JAX keeps these for each thread.
        with (
            jax.enable_x64(double),
            jax.default_device(device),
            jax.default_matmul_precision(precision),
        ):
            return function(item)

    # Set here, since threads that each set and restore BLAS's limit would undo each other's.
    with one_blas_thread():
        pool = ThreadPoolExecutor(thread_count())
        try:
            for future in [pool.submit(copy_context().run, run, item) for item in items]:
                yield future.result()
        finally:
            before_waiting()
            pool.shutdown(cancel_futures=True)


def side_by_side(
    function: Callable[[Given], Found], items: Sequence[Given], worth_it: bool
) -> Generator[Found, None, None]:
    """`in_threads`, if the time goes outside Python. The first goes alone, and compiles for all."""
    alone = 1 if worth_it and len(items) > 2 else len(items)
    yield from map(function, items[:alone])
    if items[alone:]:
        yield from in_threads(function, items[alone:])
