"""`jax.jit`, with the options and the device on which a program of its size is done soonest.

Compiling takes most of a small fit's time, and running most of a large one's. The options are
given to each program, so no global XLA flag changes.
"""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial, wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from aphynity_jax.kernels import one_kernel

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Options = tuple[tuple[str, int | str], ...]

# XLA's older code generator for CPUs takes half as long, and on few numbers its code is as quick.
# Splitting a small program, or a small product, among threads costs more than it saves.
_QUICK: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 1),
    ("xla_cpu_multi_thread_eigen", False),
)
# On many, the newer one's activations are three times as quick, and wide vectors add a third.
_THOROUGH: Options = (("xla_cpu_prefer_vector_width", 512),)
MANY_NUMBERS = 2**14
# A call into the library of vector kernels costs more than a sum over a few states does.
_SHORT_AXES = (("xla_cpu_experimental_ynn_fusion_type", ""),)
# For what runs once or twice, on a few thousand numbers.
_UNOPTIMISED: Options = (*_QUICK, ("xla_backend_optimization_level", 0))


_BRIEFLY = ContextVar("briefly", default=False)


@contextmanager
def briefly(brief: bool) -> Iterator[None]:
    """If `brief`, a program that is called within is compiled as one that runs `once`."""
    token = _BRIEFLY.set(brief)
    try:
        yield
    finally:
        _BRIEFLY.reset(token)


def full_precision() -> AbstractContextManager[None]:
    """For tracing, unless the user has chosen a precision.

    By default a GPU rounds the factors of a float32 product to 11 bits, and a TPU to 8. That is
    far above the noise of good data, and would bias the user's own field too.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def product_precision() -> str | None:
    """`full_precision` for one product, which may be traced anywhere."""
    return None if jax.default_matmul_precision.value else "highest"


def program(
    *static: str, once: bool = False, short_axes: bool = False, loops: bool = False
) -> Callable[[Callable[Arguments, Value]], Callable[Arguments, Value]]:
    """Compile a function that is called from the host, with the `static` arguments fixed.

    With `once`, compiling quickly matters more on few numbers. `short_axes` says that its
    sums and products run over a few numbers each, and `loops` that it takes many small steps.
    """

    def decorate(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        @cache
        def compiled(large: bool, once: bool, platform: str) -> Callable[Arguments, Value]:
            options = compiler_options(large, once, short_axes)
            whole = loops and not large and platform == "cpu" and _makes_kernels()
            if whole:
                options = (options or {}) | dict(one_kernel.OPTIONS)

            @wraps(function)
            def precise(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
                work = partial(function, *arguments, **named)
                with full_precision():
                    return one_kernel.in_one_kernel(work) if whole and _jit_is_on() else work()

            return jax.jit(precise, static_argnames=static, compiler_options=options)

        @wraps(function)
        def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
            leaves = jax.tree.leaves(arguments)
            large = max([getattr(leaf, "size", 0) for leaf in leaves], default=0) >= MANY_NUMBERS
            with _nearest_device(leaves, large):
                return compiled(large, once or _BRIEFLY.get(), _platform())(*arguments, **named)

        return call

    return decorate


def compiler_options(
    large: bool, once: bool = False, short_axes: bool = False
) -> dict[str, int | str] | None:
    """For a program whose arguments hold many numbers if `large`. The rest is as for `program`."""
    wanted = _THOROUGH if large else _UNOPTIMISED if once else _QUICK
    wanted += _SHORT_AXES * short_axes
    if _platform() != "cpu":
        return None
    every = _are_accepted((*_UNOPTIMISED, *_THOROUGH, *_SHORT_AXES))
    return dict(one for one in wanted if every or _are_accepted((one,))) or None


def steps_are_cheap() -> bool:
    """Whether a program that `loops` over few numbers pays nothing for each of its steps."""
    nearest = jax.default_device.value is None and _host_beside_accelerator() is not None
    return (nearest or _platform() == "cpu") and _makes_kernels() and _jit_is_on()


def _jit_is_on() -> bool:
    return not jax.config.values["jax_disable_jit"]


def _makes_kernels() -> bool:
    return one_kernel.TESTED and _are_accepted(one_kernel.OPTIONS)


def _nearest_device(leaves: list[object], large: bool) -> AbstractContextManager[object]:
    """Unless a device was chosen, few numbers that are on the host stay there.

    Least squares waits for each of its many small calls, and a trip to an accelerator and back
    takes longer than the CPU does over one.
    """
    host = _host_beside_accelerator()
    if host is None or jax.default_device.value is not None:
        return nullcontext()
    placed = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    there = all(not isinstance(a, jax.core.Tracer) and a.devices() == {host} for a in placed)
    return jax.default_device(host) if there and (placed or not large) else nullcontext()


@cache
def _host_beside_accelerator() -> object | None:
    if jax.default_backend() == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        # JAX_PLATFORMS has left the CPU out.
        return None


def _platform() -> str:
    chosen = jax.default_device.value or jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


@cache
def _are_accepted(options: Options) -> bool:
    """The names of XLA's options change between releases, so they are tried first."""
    try:
        with jax.default_device(_host_beside_accelerator()):
            jax.jit(lambda x: x, compiler_options=dict(options)).lower(np.zeros(())).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_traced(values: object) -> bool:
    """Whether a JAX transformation is following any of these values."""
    if isinstance(values, Mapping):
        values = list(values.values())
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_compiling() -> bool:
    """Whether the caller is inside `jit` or `scan`, where even constants are traced."""
    return is_traced(jax.device_put(np.zeros((), np.float32)))


def forget_other_precision(function: Callable[..., PyTree], *arguments: PyTree) -> None:
    """Let `function` read the NumPy arrays that it closes over in the present precision.

    JAX keeps each one as it first converted it, for as long as any program holds it.
    """
    constants = jax.make_jaxpr(partial(function))(*arguments).consts
    other = np.float32 if jax.enable_x64.value else np.float64
    if any(isinstance(one, np.ndarray) and one.dtype == other for one in constants):
        jax.clear_caches()
        del constants
        gc.collect()
