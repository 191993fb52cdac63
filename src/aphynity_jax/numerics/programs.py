"""`jax.jit`, with the options under which a small program compiles soonest.

Compiling takes most of a small fit's time. The options are given to each program, so no global XLA
flag changes.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# XLA's older code generator for CPUs takes half as long, and its code is as quick. Splitting a
# small program among threads only repeats the generator's set-up.
_QUICK = (("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1))
# For what runs once or twice, on a few thousand numbers.
_UNOPTIMISED = (*_QUICK, ("xla_backend_optimization_level", 0))


def program(
    *static: str, once: bool = False
) -> Callable[[Callable[Arguments, Value]], Callable[Arguments, Value]]:
    """Compile a function that is called from the host, with the `static` arguments fixed.

    With `once`, compiling quickly matters more than running quickly.
    """

    def decorate(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        @cache
        def compiled() -> Callable[Arguments, Value]:
            options = _accepted(_UNOPTIMISED if once else _QUICK)
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @wraps(function)
        def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Value:
            return compiled()(*arguments, **named)

        return call

    return decorate


@cache
def _accepted(options: tuple[tuple[str, int], ...]) -> dict[str, int] | None:
    """The names of XLA's options change between releases, so they are tried first."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(np.zeros(())).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return dict(options)
