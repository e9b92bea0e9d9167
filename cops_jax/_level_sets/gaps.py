"""A union of any number of intervals in fixed memory: its widest gaps and its right end."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import Bool, Float, count, take
from cops_jax._level_sets.sets import Sets, trusted_sets


class Gaps(NamedTuple):
    """A set under construction. Each interval has a gap on its left, and the first one's is infinitely wide."""

    width: Array  # [max_intervals]; -1 if unused
    left: Array  # [max_intervals]; +inf if unused
    right: Array
    end: Array  # of the last interval; -inf if there is none
    intervals: Array  # how many there have been

    @classmethod
    def of_interval(cls, low: Array, high: Array, wanted: Bool[Array, ""], max_intervals: int) -> "Gaps":
        """One interval, or none."""
        first, far = wanted & (np.arange(max_intervals) == 0), jnp.full((), jnp.inf, low.dtype)
        columns = jnp.where(first, far, -1), jnp.where(first, -far, far), jnp.where(first, low, far)
        return cls(*columns, jnp.where(wanted, high, -far), wanted.astype(jnp.int32))

    def add(self, low: Float[Array, " m"], high: Float[Array, " m"], wanted: Bool[Array, " m"]) -> "Gaps":
        """Add ascending intervals on the right. Where there is no room, the narrowest gaps are closed."""
        high = jnp.where(wanted, high, -jnp.inf)
        earlier = np.tri(len(low), len(low) - 1, -1, dtype=bool)
        before = jnp.maximum(self.end, jnp.where(earlier, high[None, :-1], -jnp.inf).max(axis=1))
        new = gaps_before(before, low, wanted)
        width, left, right = (jnp.concatenate(pair) for pair in zip(self[:3], new, strict=True))
        width, kept = lax.top_k(width, len(self.width))
        end = jnp.maximum(before[-1], high[-1])
        return Gaps(width, take(left, kept), take(right, kept), end, self.intervals + count(new[0] >= 0))

    def as_sets(self) -> Sets:
        left, lower = lax.sort((self.left, self.right), num_keys=1)
        upper = jnp.minimum(jnp.append(left[1:], self.end), self.end)
        return trusted_sets(lower, jnp.where(lower < jnp.inf, upper, -jnp.inf), self.intervals > len(lower))


def gaps_before(before: Array, low: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The width and ends of the gap on the left of each interval, given where those before it end."""
    first = before == -jnp.inf
    apart = wanted & (first | (low > before))
    width = jnp.where(apart, jnp.where(first, jnp.inf, low - before), -1)
    return width, jnp.where(apart, before, jnp.inf), jnp.where(apart, low, jnp.inf)
