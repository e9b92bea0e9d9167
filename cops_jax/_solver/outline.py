"""A union of any number of intervals in fixed memory: its two ends and its widest gaps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._sets import Sets, trusted_sets


class Outline(NamedTuple):
    """A set under construction. Intervals are added from left to right."""

    bounds: Array  # [2]
    first: Array
    last: Array
    gaps: Array  # [2, max_intervals - 1]; unused ones are (inf, inf)
    merged: Array

    @classmethod
    def empty(cls, bounds: Array, max_intervals: int) -> "Outline":
        infinity = jnp.full((), jnp.inf, bounds.dtype)
        return cls(bounds, infinity, -infinity, jnp.full((2, max_intervals - 1), infinity), jnp.bool_(False))

    def add(self, low: Array | float, high: Array | float, wanted: Array) -> "Outline":
        """Add [low, high], cut to the bounds. If there is no room, the narrowest gap is closed."""
        low, high = jnp.maximum(low, self.bounds[0]), jnp.minimum(high, self.bounds[1])
        wanted = wanted & (low <= high)
        opens_gap = wanted & (self.first <= self.last) & (low > self.last)
        gaps, full = self.gaps, jnp.bool_(True)
        if gaps.size:
            widths = jnp.where(jnp.isinf(gaps[0]), -1, gaps[1] - gaps[0])
            narrowest = widths.min()
            full = narrowest >= 0
            replace = opens_gap & (low - self.last > narrowest) & (np.arange(len(widths)) == widths.argmin())
            gaps = jnp.where(replace, jnp.stack([self.last, low])[:, None], gaps)
        first = jnp.where(wanted, jnp.minimum(self.first, low), self.first)
        last = jnp.where(wanted, jnp.maximum(self.last, high), self.last)
        return Outline(self.bounds, first, last, gaps, self.merged | (opens_gap & full))

    def finish(self) -> Sets:
        starts, stops = jnp.sort(self.gaps, axis=1)
        lower = jnp.concatenate([self.first[None], stops])
        upper = jnp.minimum(jnp.append(starts, self.last), self.last)
        return trusted_sets(lower, jnp.where(lower < jnp.inf, upper, -jnp.inf), self.merged)
