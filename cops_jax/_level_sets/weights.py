"""Weighted ranks in fixed point, so that sums of weights are exact in any order and round toward a larger p."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, Int, scatter, sizes, take
from cops_jax._level_sets.ranks import divide, lowered


class Weights(NamedTuple):
    """The weights of some groups of rows. Each group has a unit of its own, in which it weighs up to 2^30 or 2^62."""

    rows: Array  # [n] whole numbers, rounded up
    total: Array  # [groups] from weights that were rounded down
    largest: Array  # [groups] the largest weight as it was given
    units: Array  # [groups] what that weight is now: a power of two, so equal weights lose nothing

    @classmethod
    def of(cls, given: Float[Array, " n"], group: Int[Array, " n"], n_groups: int) -> "Weights":
        zero, bits = jnp.zeros(n_groups, given.dtype), 8 * given.dtype.itemsize
        largest = scatter("max", zero, group, given)
        largest = jnp.where(largest > 0, largest, 1)
        _, exponent = jnp.frexp(jnp.maximum(scatter("add", zero, group, _ratio(given, take(largest, group))), 1))
        units = (jnp.ones(n_groups, f"int{bits}") << (bits - 2 - exponent).astype(f"int{bits}")).astype(given.dtype)
        scaled = cls(zero, zero, largest, units)
        given = jnp.where(group < n_groups, given, 0)
        up = jnp.where(given > 0, jnp.maximum(jnp.ceil(scaled._in_units(given, group, 1)), 1), scaled._flushed(group))
        down = jnp.floor(scaled._in_units(given, group, -1))
        return cls(up.astype(f"int{bits}"), sizes(group, n_groups, down.astype(f"int{bits}")), largest, units)

    def _in_units(self, given: Array, group: Array, lean: int) -> Array:
        largest, error = take(self.largest, group), 8 * float(jnp.finfo(given.dtype).eps)
        return take(self.units, group) * jnp.where(given == largest, 1, _ratio(given, largest) * (1 + lean * error))

    def _flushed(self, group: Array) -> Array:
        """What a weight may be that reads as 0 because it is subnormal. It is 0 unless all weights are tiny."""
        return take(jnp.floor(self.units * _ratio(jnp.finfo(self.units.dtype).tiny, self.largest)), group)

    def _of_queries(self, own: Array, group: Array) -> Array:
        return jnp.where(own > 0, self._in_units(own, group, 1), self._flushed(group))

    def needed(self, own: Float[Array, " q"], group: Int[Array, " q"], alpha: Float[Array, ""]) -> Int[Array, " q"]:
        """The weight of rows that a member must match or beat, for queries of their `own` weight. 0 is the whole line.

        (own + beaten) / (own + total) >= alpha just where beaten >= alpha total - (1 - alpha) own.
        """
        level = lowered(alpha).astype(own.dtype) * (1 - 4 * float(jnp.finfo(own.dtype).eps))
        least = level * take(self.total, group).astype(own.dtype) - (1 - level) * self._of_queries(own, group)
        return jnp.where((alpha > 0) & (alpha < 1) & (least > 0), jnp.ceil(least), 0).astype(self.total.dtype)

    def p_value(self, below: Array, tied: Array, own: Array, group: Array, uniform: Array) -> Array:
        """The weighted p-values [q, G] of queries [q] of their `own` weight. `uniform` is 1 unless smoothing."""
        dtype, units = own.dtype, take(self.units, group)[:, None]
        own = jnp.minimum(self._of_queries(own, group), 2.0**100)[:, None]
        total = take(self.total, group).astype(dtype)[:, None]
        p = divide(below.astype(dtype) + uniform * (tied.astype(dtype) + own), total + own)
        # Sums of whole weights are exact as floats. Any others were rounded on the way.
        exact = (own == units) & ((take(self.total, group)[:, None] | (below + tied)) % units.astype(below.dtype) == 0)
        p = jnp.where(exact, p, p * (1 + 4 * float(jnp.finfo(dtype).eps)))
        return jnp.where(total > 0, jnp.minimum(p, 1), 1)


def _ratio(top: Any, bottom: Array) -> Array:
    """XLA may multiply by a reciprocal, and that of a huge number is flushed to 0."""
    shrink = jnp.where(bottom > 2.0**64, 2.0**-8, jnp.ones_like(bottom))
    return (top * shrink) / (bottom * shrink)


def effective_rows(weights: Float[Array, " n"], group: Int[Array, " n"], n_groups: int) -> Float[Array, " g"]:
    """Each group's effective sample size: (sum of w)^2 / (sum of w^2)."""
    zero = jnp.zeros(n_groups, weights.dtype)
    largest = take(scatter("max", zero, group, weights), group)
    total, squares = (
        scatter("add", zero, group, jnp.where(weights > 0, _ratio(weights, largest), 0) ** p) for p in (1, 2)
    )
    return jnp.where(squares > 0, total**2 / squares, 0)
