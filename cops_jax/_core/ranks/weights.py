"""Weighted ranks, in whole numbers, so that sums of weights are exact in any order.

    p(y) = (own + beaten) / (own + total)

The query's `own` weight and those of the `beaten` rows are rounded up, and those in the `total` down. Each of the three
can only raise p, so no rounding shrinks a set.

On the way to those numbers a weight is a mantissa and an exponent. XLA reads a subnormal float as 0, and may divide by
multiplying with a reciprocal, which is 0 for a huge float. A weight's bits are safe from both.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._base import Bool, Float, Int, scatter, sizes, take
from cops_jax._core.ranks.rule import Beaten, divide, lowered

_FARTHEST = 2**20  # halvings, past which `faded` no longer tells upper bounds apart
LOWEST_EXPONENT = -2 * _FARTHEST


def _bits(values: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")


def is_positive(values: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Which values are above 0, however little."""
    return _bits(values) > 0


def is_weight(values: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Which values are finite and not negative."""
    is_negative = is_positive(-values)
    return ~is_negative & (values < jnp.inf)


class Magnitudes(NamedTuple):
    """Weights that cannot underflow or overflow.

    Each lies in [low, high] * 2^exponent, times a constant that all share.
    """

    low: Array
    high: Array  # 0, or from 1/2 to 2^53
    exponent: Array  # int32

    @classmethod
    def of(cls, weights: Float[Array, "*shape"]) -> "Magnitudes":
        """Split finite floats that are not negative."""
        digits = jnp.finfo(weights.dtype).nmant
        bits = jnp.maximum(_bits(weights), 0)  # -0.0 has the sign bit.
        exponent = (bits >> digits).astype(jnp.int32)
        fraction = bits & ((1 << digits) - 1)
        mantissa = jnp.where(exponent > 0, fraction + (1 << digits), fraction).astype(weights.dtype)
        # A subnormal has few digits, and may have been rounded to them. So it counts as anything within one step.
        uncertainty = ((exponent == 0) & (fraction > 0)).astype(weights.dtype)
        exponent = jnp.where(bits > 0, jnp.maximum(exponent, 1), LOWEST_EXPONENT)
        return cls(mantissa - uncertainty, mantissa + uncertainty, exponent)

    def faded(self, square_distance: Float[Array, "*shape"], dimensions: int) -> "Magnitudes":
        """Multiply the weights by exp(-square_distance / 2), where that is a rounded sum over so many dimensions."""
        # exp(-d^2 / 2) = 2^-t. The whole part of t goes into the exponent, and the rest into the mantissa.
        halvings = square_distance * (math.log2(math.e) / 2)
        error = (dimensions + 8) * float(jnp.finfo(halvings.dtype).eps)
        fewest = jnp.minimum(halvings * (1 - error) - error, _FARTHEST)
        most = halvings * (1 + error) + error
        whole = jnp.floor(fewest)
        return Magnitudes(
            low=self.low * jnp.exp2(whole - most),
            high=self.high * jnp.exp2(whole - fewest),
            exponent=self.exponent - whole.astype(jnp.int32),
        )

    def at_exponent(self, exponent: Int[Array, "*shape"]) -> "Magnitudes":
        """Write the weights with these exponents.

        Shifts stop at 2^96 either way in float32, and 2^192 in float64. Beside a weight that has this exponent, one
        that is stopped on the way down still rounds to the same whole number, and one on the way up still gives p = 1.
        """
        limits = jnp.finfo(self.high.dtype)
        shift = jnp.clip(self.exponent - exponent, -3 * limits.bits, 3 * limits.bits)
        biased = (shift + limits.maxexp - 1).astype(f"int{limits.bits}")
        power = lax.bitcast_convert_type(biased << limits.nmant, self.high.dtype)
        return Magnitudes(self.low * power, self.high * power, exponent)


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
