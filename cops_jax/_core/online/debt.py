"""A bin's debt D: its misses beyond alpha for each step. On feedback, D becomes max(D + miss - alpha, -CREDIT).

While D >= LIMIT the bin's set is the whole line, which cannot miss. docs/how-to/streams.md derives the bound from that.
The debt is held in whole numbers, since in floats its rounding would add up over a long stream.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float

CREDIT = 20  # From minus this to this, the debt sets the level of a density's set.
LIMIT = 30

_BITS = 30


class Debt(NamedTuple):
    """D = whole - repaid / 2^30, for one bin or for each."""

    whole: Array
    repaid: Array  # from 0 to 2^30 - 1

    def value(self, dtype: jnp.dtype) -> Array:
        return self.whole.astype(dtype) - self.repaid.astype(dtype) * 2.0**-_BITS

    @property
    def is_at_limit(self) -> Array:
        return (self.whole > LIMIT) | ((self.whole == LIMIT) & (self.repaid == 0))

    def after(self, missed: Bool[Array, ""], alpha: Float[Array, ""]) -> "Debt":
        """Alpha is rounded down, also past its own rounding to a float."""
        repaid = self.repaid + jnp.floor(alpha * (1 - 2.0**-22) * 2.0**_BITS).astype(jnp.int32)
        whole = self.whole + missed.astype(jnp.int32) - (repaid >> _BITS)
        at_floor = whole <= -CREDIT
        return Debt(jnp.maximum(whole, -CREDIT), jnp.where(at_floor, 0, repaid & (2**_BITS - 1)))
