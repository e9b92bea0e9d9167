"""Weighted ranks, in whole numbers, so that sums of weights are exact in any order.

    p(y) = (own + beaten) / (own + total)

The query's `own` weight and those of the `beaten` rows are rounded up, and those in the `total` down. Each of the three
can only raise p, so no rounding shrinks a set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, Int, scatter, sizes, take
from cops_jax._core.ranks.magnitudes import LOWEST_EXPONENT, Magnitudes
from cops_jax._core.ranks.rule import Beaten, divide, lowered


class Largest(NamedTuple):
    """The largest weight of each group, as mantissa * 2^exponent."""

    mantissa: Array  # [groups]; 1 for a group with no weight
    exponent: Array  # [groups]

    @classmethod
    def of(cls, weights: Magnitudes, group: Int[Array, " n"], n_groups: int) -> "Largest":
        exponent = scatter("max", jnp.full(n_groups, LOWEST_EXPONENT, jnp.int32), group, weights.exponent)
        aligned = weights.at_exponent(take(exponent, group))
        mantissa = scatter("max", jnp.zeros(n_groups, aligned.high.dtype), group, aligned.high)
        return cls(jnp.where(mantissa > 0, mantissa, 1), exponent)

    def ratios(self, weights: Magnitudes, group: Int[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Bounds from below and above on each weight over its group's largest. An equal weight gives exactly 1."""
        aligned = weights.at_exponent(take(self.exponent, group))
        largest = take(self.mantissa, group)
        error = 8 * float(jnp.finfo(largest.dtype).eps)
        low = jnp.where(aligned.low == largest, 1, aligned.low / largest * (1 - error))
        high = jnp.where(aligned.high == largest, 1, aligned.high / largest * (1 + error))
        return low, high


class Weights(NamedTuple):
    """The weights of some groups of rows. Each group has a unit of its own, in which its sum fits an integer."""

    rows: Array  # [n] whole numbers, rounded up; 0 for a row in no group
    total: Array  # [groups] from weights that were rounded down
    largest: Largest
    units: Array  # [groups] in the largest weight: a power of two, so that equal weights lose nothing

    @classmethod
    def of(cls, weights: Magnitudes, group: Int[Array, " n"], n_groups: int) -> "Weights":
        largest = Largest.of(weights, group, n_groups)
        low, high = largest.ratios(weights, group)
        units = _units(high, group, n_groups)
        whole = f"int{8 * units.dtype.itemsize}"
        up = jnp.where(group < n_groups, jnp.ceil(high * take(units, group)), 0).astype(whole)
        down = jnp.where(group < n_groups, jnp.floor(low * take(units, group)), 0).astype(whole)
        return cls(up, sizes(group, n_groups, down), largest, units)

    def _own(self, weight: Magnitudes, group: Int[Array, " q"]) -> Float[Array, " q"]:
        """Queries' weights in their groups' units. One that would overflow still outweighs every total."""
        _, high = self.largest.ratios(weight, group)
        return jnp.minimum(high * take(self.units, group), 2.0 ** (3 * jnp.finfo(high.dtype).bits))

    def needed(self, weight: Magnitudes, group: Int[Array, " q"], alpha: Float[Array, ""]) -> Int[Array, " q"]:
        """The weight of rows that a member must beat, for queries of this `weight`. 0 is the whole line."""
        own = self._own(weight, group)
        total = take(self.total, group).astype(own.dtype)
        # p >= alpha  <=>  beaten >= alpha total - (1 - alpha) own. A lower alpha covers the rounding of both products.
        lower_alpha = lowered(alpha).astype(own.dtype) * (1 - 4 * float(jnp.finfo(own.dtype).eps))
        least = lower_alpha * total - (1 - lower_alpha) * own
        return jnp.where((alpha > 0) & (alpha < 1) & (least > 0), jnp.ceil(least), 0).astype(self.total.dtype)

    def p_value(self, beaten: Beaten, weight: Magnitudes, group: Array, uniform: Array) -> Array:
        """The weighted p-values [q, G] of queries [q] of this `weight`. `uniform` is 1 unless smoothing."""
        own = self._own(weight, group)[:, None]
        total = take(self.total, group)[:, None]
        units = take(self.units, group)[:, None]
        dtype = own.dtype
        below, tied = beaten
        p = divide(below.astype(dtype) + uniform * (tied.astype(dtype) + own), total.astype(dtype) + own)
        # Sums of equal weights are as exact as counts are. Any others were rounded to floats just now.
        whole_units = units.astype(total.dtype)
        exact = (own == units) & (total % whole_units == 0) & ((below + tied) % whole_units == 0)
        p = jnp.where(exact, p, p * (1 + 4 * float(jnp.finfo(dtype).eps)))
        return jnp.where(total > 0, jnp.minimum(p, 1), 1)


def _units(ratios: Float[Array, " n"], group: Int[Array, " n"], n_groups: int) -> Float[Array, " g"]:
    """For each group, a power of two that brings the sum of its ratios to at most 2^30, or 2^62 in float64.

    Rounding up adds at most 1 for each row, so the sum of the whole numbers stays below the sign bit.
    """
    limits = jnp.finfo(ratios.dtype)
    rounded_sum = scatter("add", jnp.zeros(n_groups, ratios.dtype), group, ratios)
    # Each of n additions loses at most eps / 2 of the result. That counts: float32 stops adding ones at 2^24.
    bound = jnp.clip(rounded_sum * (1 + len(ratios) * float(limits.eps) / 2), 1, float(len(ratios)))
    _, exponent = jnp.frexp(bound)
    whole = f"int{limits.bits}"
    return (jnp.ones(n_groups, whole) << (limits.bits - 2 - exponent).astype(whole)).astype(ratios.dtype)


def relative_weights(weights: Float[Array, " n"], group: Int[Array, " n"], n_groups: int) -> Float[Array, " n"]:
    """Each weight over the largest of its group."""
    magnitudes = Magnitudes.of(weights)
    _, high = Largest.of(magnitudes, group, n_groups).ratios(magnitudes, group)
    return jnp.where(group < n_groups, high, 0)


def effective_rows(weights: Float[Array, " n"], group: Int[Array, " n"], n_groups: int) -> Float[Array, " g"]:
    """Each group's effective sample size: (sum of w)^2 / (sum of w^2)."""
    relative = relative_weights(weights, group, n_groups)
    zero = jnp.zeros(n_groups, weights.dtype)
    total = scatter("add", zero, group, relative)
    squares = scatter("add", zero, group, relative**2)
    return jnp.where(squares > 0, total**2 / squares, 0)
