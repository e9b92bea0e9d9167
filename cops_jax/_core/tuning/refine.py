"""Gradient descent on the bandwidths that a grid cannot reach: one for each x dimension, and y's."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import scan

_ROWS = 1024
_RATE = 0.15
_LARGEST_CHANGE = math.log(300)


class _Descent(NamedTuple):
    logs: Array  # of the factors on h and on each x_h
    optimiser: Any  # optax's state


def refine(x: Array, y: Array, used: Array, h: Array, x_h: Array, resolution: Array, steps: int) -> tuple[Array, Array]:
    """Bandwidths that raise the leave-one-out conditional likelihood, starting from (h, x_h).

    A set's length moves in jumps, so this smooth stand-in finds the proportions, and the grid then
    settles the overall sizes by length. The estimate is shrunk by one row's worth toward a
    heavy-tailed density, so that no outlier in x or y can take over.
    """
    import optax  # Imported late: it is slow to load.

    x = x[:_ROWS] / x_h[None]
    y = y[:_ROWS] / h
    used = used[:_ROWS]
    others = used[None] & ~jnp.eye(len(y), dtype=bool)
    squares = [jnp.minimum((column[:, None] - column[None]) ** 2, 1e12) for column in (y, *x.T)]
    centre = jnp.nan_to_num(jnp.nanmedian(jnp.where(used, y, jnp.nan)))
    fallback = 1 / (5 * math.pi * (1 + jnp.minimum(((y - centre) / 5) ** 2, 1e12)))
    lowest = jnp.full(len(squares), -_LARGEST_CHANGE, y.dtype).at[0].max(jnp.log(resolution / h))

    def loss(logs: Array) -> Array:
        y_term, *x_terms = (-0.5 * square * scale for square, scale in zip(squares, jnp.exp(-2 * logs), strict=True))
        # p(Y_i | X_i) = (fallback_i + sum of w_ij phi((Y_i - Y_j) / h) / h) / (1 + sum of w_ij), over j other than i
        nearness = jnp.where(others, jnp.exp(sum(x_terms)), 0)
        joint = (nearness * jnp.exp(y_term - logs[0])).sum(axis=1) / math.sqrt(2 * math.pi)
        likelihood = jnp.log((joint + fallback) / (nearness.sum(axis=1) + 1))
        return -jnp.where(used, likelihood, 0).sum() / jnp.maximum(used.sum(dtype=y.dtype), 1)

    optimiser = optax.adam(optax.cosine_decay_schedule(_RATE, steps, alpha=0.1), b2=0.9)

    def step(descent: _Descent, _: None) -> tuple[_Descent, None]:
        with jax.numpy_dtype_promotion("standard"):  # optax multiplies floats by its step count
            change, state = optimiser.update(jax.grad(loss)(descent.logs), descent.optimiser)
        logs = (descent.logs + change).astype(y.dtype).clip(lowest, _LARGEST_CHANGE)
        return _Descent(logs, state), None

    start = jnp.zeros_like(lowest)
    descent, _ = scan(step, _Descent(start, optimiser.init(start)), length=steps)
    factors = jnp.exp(descent.logs)
    return h * factors[0], x_h * factors[1:]
