"""The built-in kernels, and the bounds on their shape that make the search for a set safe."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array


class Profile:
    """A kernel scaled to K(0) = 1, with what the sums and the search need to know about it."""

    lowest: float = 0.0
    """inf K. The paper's psi_K is 1 - lowest."""

    polynomial: tuple[float, ...] | None = None
    """Coefficients of P where K(u) = P(u) exp(-u^2 / 2). Such kernels have linear-time sums."""

    def __call__(self, u: Array) -> Array:
        raise NotImplementedError

    def reach(self, level: Array) -> Array:
        """A distance past which |K| is at most `level`."""
        raise NotImplementedError

    def bulge(self, u: Array, width: Array | float) -> Array:
        """A bound on how far K strays from its chord over the interval u +- width / 2.

        Where K is smooth, that is width^2 / 8 times the largest |K''| there.
        """
        raise NotImplementedError

    def between(self, a: Array, b: Array, h: Array, lean: int) -> Array:
        """K((a - b) / h). Where rounding decides the side of a jump, `lean` is the sign of the side to err on."""
        return self((a - b) * (1 / h))

    def product(self, a: Sequence[Any], b: Sequence[Any], h: Sequence[Any], lean: int) -> Array:
        """The product of `between` over several dimensions."""
        factors = (self.between(*dimension, lean=lean) for dimension in zip(a, b, h, strict=True))
        return functools.reduce(jnp.multiply, factors)


class _Gaussian(Profile):
    """K(u) = exp(-u^2 / 2)."""

    polynomial = (1.0,)

    def __call__(self, u: Array) -> Array:
        # Without the minimum, LLVM unrolls short rows of this and fails to vectorise them: 4 times slower.
        return jnp.exp(-0.5 * jnp.minimum(u * u, 1e4))

    def reach(self, level: Array) -> Array:
        return jnp.sqrt(-2 * jnp.log(jnp.minimum(level, 1)))

    def bulge(self, u: Array, width: Array | float) -> Array:
        return jnp.full_like(u, width**2 / 8)  # |K''| <= 1

    def product(self, a: Sequence[Any], b: Sequence[Any], h: Sequence[Any], lean: int) -> Array:
        return jnp.exp(-0.5 * square_distance(a, b, h))


class _Gaussian4(Profile):
    """K(u) = (1 - u^2 / 3) exp(-u^2 / 2), whose second moment is 0."""

    lowest = -2 / 3 * math.exp(-2.5)  # at u^2 = 5
    polynomial = (1.0, 0.0, -1 / 3)

    def __call__(self, u: Array) -> Array:
        square = jnp.minimum(u * u, 1e4)
        return (1 - square / 3) * jnp.exp(-0.5 * square)

    def reach(self, level: Array) -> Array:
        # |K(u)| <= 2 exp(-0.45 u^2)
        return jnp.sqrt(-jnp.log(jnp.minimum(level, 1) / 2) / 0.45)

    def bulge(self, u: Array, width: Array | float) -> Array:
        # |K''| = |u^4 - 8 u^2 + 5| exp(-u^2 / 2) / 3 <= max(u^4 + 5, 11) exp(-u^2 / 2) / 3
        # The 0.26 lets u be measured from the centre of a whole cell, whose rows lie within 0.25 of it.
        distance = jnp.minimum(jnp.abs(u), 100)
        spread = width / 2 + 0.26
        nearest = jnp.maximum(distance - spread, 0)
        farthest = distance + spread
        return width**2 / 24 * jnp.maximum(farthest**4 + 5, 11) * jnp.exp(-0.5 * nearest**2)


class _Epanechnikov(Profile):
    """K(u) = max(1 - u^2, 0)."""

    def __call__(self, u: Array) -> Array:
        return jnp.maximum(1 - u * u, 0)

    def reach(self, level: Array) -> Array:
        return jnp.full_like(level, 1.001)

    def bulge(self, u: Array, width: Array | float) -> Array:
        # |K''| = 2 up to |u| = 1. There the slope jumps by 2, which takes K up to 2 width / 4 from its chord.
        past_edge = jnp.abs(u) - 1
        curve = jnp.where(past_edge <= width / 2, width**2 / 4, 0)
        kink = jnp.where(jnp.abs(past_edge) <= width / 2, width / 2, 0)
        return curve + kink


GAUSSIAN = _Gaussian()
BUILT_IN = {"gaussian": GAUSSIAN, "gaussian4": _Gaussian4(), "epanechnikov": _Epanechnikov()}


def square_distance(a: Sequence[Any], b: Sequence[Any], h: Sequence[Any]) -> Array:
    """The sum of ((a - b) / h)^2 over several dimensions."""
    squares = (jnp.square((p - q) * (1 / bandwidth)) for p, q, bandwidth in zip(a, b, h, strict=True))
    return functools.reduce(jnp.add, squares)
