"""Call the user's functions, so that their faults come out in plain words."""

from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from aphynity_jax.errors import AphynityError, unknown_name

FieldFunction = Callable[[Any, Any, Any, dict[str, Any]], Any]
Given = TypeVar("Given")


class NamedParams(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise unknown_name("parameter", name, self)


def _flatten(params: NamedParams) -> tuple[Any, Any]:
    return tuple(params.values()), tuple(params)


jax.tree_util.register_pytree_node(
    NamedParams, _flatten, lambda names, values: NamedParams(zip(names, values, strict=True))
)


def seeing_only(names: Container[str], given: Given) -> Given:
    """If it is a function, whose last argument is the parameters, one that gets only these."""
    if not callable(given):
        return given
    function = given

    def narrowed(*arguments: PyTree) -> PyTree:
        params = NamedParams((name, one) for name, one in arguments[-1].items() if name in names)
        return function(*arguments[:-1], params)

    return cast(Given, narrowed)


@contextmanager
def user_code(role: str, arguments: str, given: str) -> Iterator[None]:
    try:
        yield
    except AphynityError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise AphynityError(
            f"JAX cannot trace `{role}` ({type(error).__name__}). Use jax.numpy in place of numpy "
            "and math, and jnp.where in place of `if`."
        ) from error
    except Exception as error:
        raise AphynityError(
            f"`{role}({arguments})` failed on {given}: {type(error).__name__}: {error}"
        ) from error


def called(
    function: FieldFunction,
    role: str,
    names: tuple[str, ...],
    t: Any,
    x: jax.Array,
    u: jax.Array,
    params: dict[str, Any],
    may_be_sensors: bool = False,
) -> jax.Array:
    expected = (*x.shape[:-1], len(names))
    with user_code(role, "t, x, u, params", f"x of shape {x.shape} and u of shape {u.shape}"):
        value = function(t, x, u, NamedParams(params))
        if value is None:
            raise AphynityError(f"`{role}` returned nothing. Return an array of shape {expected}.")
        value = jnp.asarray(value)
    if may_be_sensors and value.ndim < x.ndim:
        value, expected = jnp.atleast_1d(value), expected[-1:]
    if value.shape != expected:
        raise AphynityError(
            f"`{role}` returned shape {value.shape}, but {expected} was expected: one value for "
            f"each of {', '.join(names)}, on the last axis."
        )
    if jnp.iscomplexobj(value):
        raise AphynityError(f"`{role}` returned complex numbers. Return their real part.")
    return value.astype(x.dtype)
