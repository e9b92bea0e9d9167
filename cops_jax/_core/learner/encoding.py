"""Columns of any scale and shape, with gaps, as bounded inputs in float32."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float

_CELLS = 32  # between the knots of a column
_SOFT_LIMIT = 5  # in standard deviations
_RAMPS = 6


class Encoding(NamedTuple):
    """What the training rows showed of each column."""

    knots: Array  # [d, cells + 1]: quantiles, of which the middle one is the median
    unit: Array  # [d]: the root mean square around the median; 0 for a constant column
    has_gaps: Array  # [d]: 1 or 0

    @classmethod
    def of(cls, x: Float[Array, "n d"], kept: Bool[Array, " n"]) -> "Encoding":
        known = kept[:, None] & jnp.isfinite(x)
        counts = known.sum(axis=0, dtype=jnp.int32)
        ascending = jnp.sort(jnp.where(known, x, jnp.inf).T, axis=1, stable=False)
        levels = np.linspace(0, 1, _CELLS + 1, dtype=np.float32)
        places = jnp.round(levels[None] * jnp.maximum(counts - 1, 0).astype(jnp.float32)[:, None]).astype(jnp.int32)
        knots = jnp.take_along_axis(ascending, places, axis=1)
        knots = jnp.where(jnp.isfinite(knots), knots, 0)
        deviations = jnp.where(known, x - knots[None, :, _CELLS // 2], 0)
        largest = jnp.abs(deviations).max(axis=0)  # Dividing by it first keeps the squares within range.
        squares = jnp.square(deviations / jnp.where(largest > 0, largest, 1)[None]).sum(axis=0)
        unit = largest * jnp.sqrt(squares / jnp.maximum(counts, 1).astype(x.dtype))
        has_gaps = (kept[:, None] & ~known).any(axis=0)
        return cls(knots, jnp.where(jnp.isfinite(unit), unit, 0), has_gaps.astype(jnp.float32))

    @property
    def is_used(self) -> Float[Array, " d"]:
        """1 for a column from which something can be learned."""
        return jnp.maximum((self.unit > 0).astype(jnp.float32), self.has_gaps)

    def __call__(self, x: Float[Array, "q d"]) -> Float[Array, "q d 3"]:
        """Each value's standard score, its rank, and whether it is missing. The first two are then 0."""
        is_known = jnp.isfinite(x)
        counts = is_known & (self.unit > 0)[None]
        median = self.knots[None, :, _CELLS // 2]
        x = jnp.where(counts, x, median)
        z = ((x - median) / jnp.where(self.unit > 0, self.unit, 1)[None]).clip(-1e6, 1e6)
        left = self.knots[None, :, :-1]
        width = jnp.diff(self.knots)[None]
        past = x[:, :, None] - left
        # A value on a cell with no width, as among ties, has passed half of it.
        passed = jnp.where(width > 0, (past / jnp.where(width > 0, width, 1)).clip(0, 1), (1 + jnp.sign(past)) / 2)
        rank = jnp.where(counts, (passed.mean(axis=2) - 0.5) * math.sqrt(12), 0)
        soft = z / jnp.sqrt(1 + jnp.square(z / _SOFT_LIMIT))
        missing = (~is_known).astype(jnp.float32) * self.has_gaps[None]
        return jnp.nan_to_num(jnp.stack([soft.astype(jnp.float32), rank.astype(jnp.float32), missing], axis=2))


def with_ramps(encoded: Float[Array, "q d 3"]) -> Float[Array, "q d 9"]:
    """Add ramps along each rank, from which a network easily makes a rough function of one column."""
    rank = (encoded[:, :, 1:2] / math.sqrt(12) + 0.5) * _RAMPS
    ramps = (rank - np.arange(_RAMPS, dtype=np.float32)[None, None]).clip(0, 1)
    return jnp.concatenate([encoded, ramps - rank / _RAMPS], axis=2)
