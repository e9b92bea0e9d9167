"""Derivatives of results that are found by sorting and searching, through which JAX's own would be wrong.

Such a result has a rule of its own, or else its gradient is stopped with a warning. Neither adds to what is compiled
unless a gradient is asked for.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from cops_jax._base.pytrees import AnyArray, is_traced
from cops_jax._base.transfers import detached

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_NO_GRADIENT = (
    "A gradient was asked of a cops_jax result that has none, so that part of it counts as 0. Gradients flow through "
    "the exact sets of fit with the local Gaussian score, through learned.Curves, and through scores.threshold; not "
    "through p-values, tune, other scores, kernels or methods, Mixtures, a trained model, streams or the oracle. If "
    "this is meant, pass the call's arguments through jax.lax.stop_gradient."
)


def with_derivative(rule: Callable[..., Any]) -> Callable[[F], F]:
    """Give a function the derivative `rule(result, arguments, their tangents)`. Keyword arguments are static.

    The rule returns a pytree like the result. What it holds for whole numbers and flags is ignored.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            if not is_traced(arguments):
                return function(*arguments, **options)
            leaves, structure = jax.tree.flatten(function(*constant(arguments), **options))
            floats = {place: leaf for place, leaf in enumerate(leaves) if _is_float(leaf)}
            others = {place: leaf for place, leaf in enumerate(leaves) if place not in floats}

            def joined(floats: dict[int, Array], others: dict[int, Array]) -> Any:
                return jax.tree.unflatten(structure, [leaf for _, leaf in sorted((floats | others).items())])

            @jax.custom_jvp
            def with_rule(floats: dict[int, Array], *_: Any) -> dict[int, Array]:
                return floats

            @with_rule.defjvp
            def _(given: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
                floats = with_rule(*given)  # so that a second derivative sees them move
                moves = jax.tree.leaves(rule(joined(floats, given[1]), given[2], tangents[2]))
                return floats, {place: moves[place] for place in floats}

            return joined(with_rule(floats, others, detached(arguments)), others)

        return cast(F, call)

    return decorate


def _is_float(value: AnyArray) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def constant(tree: T) -> T:
    """A pytree with no gradient. This is for arguments in which a result is flat, as a row's bin is in its x."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


@jax.custom_jvp
def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom. JAX's derivative of a division holds 1 / bottom^2, which soon leaves the range of floats."""
    return top / bottom


@ratio.defjvp
def _ratio_rule(arguments: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = ratio(*arguments)
    return value, (tangents[0] - value * tangents[1]) / arguments[1]


def without_gradient(tree: T) -> T:
    """A pytree with no gradient, which warns if one is asked of it."""
    leaves, structure = jax.tree.flatten(tree)
    places = [place for place, leaf in enumerate(leaves) if is_traced(leaf) and _is_float(leaf)]
    if not places:
        return tree
    for place, leaf in zip(places, _warning_if_asked([leaves[place] for place in places]), strict=True):
        leaves[place] = lax.stop_gradient(leaf)
    return jax.tree.unflatten(structure, leaves)


@jax.custom_jvp
def _warning_if_asked(arrays: list[Array]) -> list[Array]:
    return arrays


@_warning_if_asked.defjvp
def _warn(arguments: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
    warnings.warn(_NO_GRADIENT, stacklevel=1)  # JAX may get here long after the user's call has returned.
    return arguments[0], tangents[0]
