"""Columns of any scale and shape, with gaps, as bounded inputs in float32. NumPy's arrays keep their precision."""

import math
from typing import NamedTuple

import numpy as np

from cops_jax._base import AnyArray, Bool, Float, namespace_of

_CELLS = 32  # between the knots of a column
_SOFT_LIMIT = 5  # in standard deviations
_NARROWEST_CELL = 1e-6  # likewise
RAMPS = 6


class Encoding(NamedTuple):
    """What the training rows showed of each column."""

    knots: AnyArray  # [d, cells + 1]: quantiles, of which the middle one is the median
    unit: AnyArray  # [d]: the root mean square around the median; 0 for a constant column
    has_gaps: AnyArray  # [d]: 1 or 0

    @classmethod
    def of(cls, x: Float[AnyArray, "n d"], kept: Bool[AnyArray, " n"]) -> "Encoding":
        xp = namespace_of(x, kept)
        known = kept[:, None] & xp.isfinite(x)
        counts = known.sum(axis=0, dtype=np.int32)
        ascending = xp.sort(xp.where(known, x, np.inf).T, axis=1, stable=False)
        levels = np.linspace(0, 1, _CELLS + 1, dtype=np.float32)
        places = xp.round(levels[None] * xp.maximum(counts - 1, 0).astype(np.float32)[:, None]).astype(np.int32)
        knots = xp.take_along_axis(ascending, places, axis=1)
        knots = xp.where(xp.isfinite(knots), knots, 0)
        deviations = xp.where(known, x - knots[None, :, _CELLS // 2], 0)
        largest = xp.abs(deviations).max(axis=0)  # Dividing by it first keeps the squares within range.
        squares = xp.square(deviations / xp.where(largest > 0, largest, 1)[None]).sum(axis=0)
        unit = largest * xp.sqrt(squares / xp.maximum(counts, 1).astype(x.dtype))
        has_gaps = (kept[:, None] & ~known).any(axis=0)
        return cls(knots, xp.where(xp.isfinite(unit), unit, 0), has_gaps.astype(np.float32))

    @property
    def is_used(self) -> Float[AnyArray, " d"]:
        """1 for a column from which something can be learned."""
        return ((self.unit > 0) | (self.has_gaps > 0)).astype(np.float32)

    def __call__(self, x: Float[AnyArray, "q d"]) -> Float[AnyArray, "q d 3"]:
        """Each value's standard score, its rank, and whether it is missing. The first two are then 0."""
        xp = namespace_of(x, self.knots)
        is_known = xp.isfinite(x)
        counts = is_known & (self.unit > 0)[None]
        median = self.knots[None, :, _CELLS // 2]
        x = xp.where(counts, x, median)
        unit = xp.where(self.unit > 0, self.unit, 1)[None]
        z = ((x - median) / unit).clip(-1e6, 1e6)
        left = self.knots[None, :, :-1]
        width = xp.diff(self.knots)[None]
        past = x[:, :, None] - left
        # A value on a cell with no width, as among ties, has passed half of it. Rounding must not make that jump.
        passed = (0.5 + (past - width / 2) / xp.maximum(width, _NARROWEST_CELL * unit[:, :, None])).clip(0, 1)
        rank = xp.where(counts, (passed.mean(axis=2) - 0.5) * math.sqrt(12), 0)
        soft = z / xp.sqrt(1 + xp.square(z / _SOFT_LIMIT))
        missing = (~is_known).astype(np.float32) * self.has_gaps[None]
        dtype = x.dtype if xp is np else np.float32
        return xp.nan_to_num(xp.stack([part.astype(dtype) for part in (soft, rank, missing)], axis=2))


def with_ramps(encoded: Float[AnyArray, "q d e"]) -> Float[AnyArray, "q d more"]:
    """Add ramps along each rank, from which a network easily makes a rough function of one column."""
    rank = (encoded[:, :, 1:2] / math.sqrt(12) + 0.5) * RAMPS
    ramps = (rank - np.arange(RAMPS, dtype=np.float32)[None, None]).clip(0, 1)
    return namespace_of(encoded).concatenate([encoded, ramps - rank / RAMPS], axis=2)
