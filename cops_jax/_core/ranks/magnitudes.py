"""Weights as a mantissa and an exponent, so that none underflows or overflows on the way to a ratio.

XLA reads a subnormal float as 0, and may divide by multiplying with a reciprocal, which is 0 for a huge float.
A weight's bits are safe from both.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._base import Bool, Float, Int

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
    """Each weight lies in [low, high] * 2^exponent, times a constant that all share."""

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
        doubt = ((exponent == 0) & (fraction > 0)).astype(weights.dtype)
        exponent = jnp.where(bits > 0, jnp.maximum(exponent, 1), LOWEST_EXPONENT)
        return cls(mantissa - doubt, mantissa + doubt, exponent)

    def faded(self, square_distance: Float[Array, "*shape"], dimensions: int) -> "Magnitudes":
        """Times exp(-square_distance / 2), where that is a rounded sum over so many dimensions."""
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
        """The same weights with these exponents.

        Shifts stop at 2^96 either way in float32, and 2^192 in float64. Beside a weight that has this exponent, one
        that is stopped on the way down still rounds to the same whole number, and one on the way up still gives p = 1.
        """
        limits = jnp.finfo(self.high.dtype)
        shift = jnp.clip(self.exponent - exponent, -3 * limits.bits, 3 * limits.bits)
        biased = (shift + limits.maxexp - 1).astype(f"int{limits.bits}")
        power = lax.bitcast_convert_type(biased << limits.nmant, self.high.dtype)
        return Magnitudes(self.low * power, self.high * power, exponent)
