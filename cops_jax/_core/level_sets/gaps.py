"""A union of any number of intervals in fixed memory. Only its widest gaps are kept: closing one adds to a set."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import Bool, Float, count, differentiable_program, take
from cops_jax._core.level_sets.arithmetic import cast_toward, in_order
from cops_jax._core.level_sets.sets import Sets, trusted_sets


class Gaps(NamedTuple):
    """The gap on the left of each interval. The first one's is infinitely wide."""

    width: Array  # -1 if there is none
    left: Array  # +inf if there is none
    right: Array

    def widest(self, kept: int) -> "Gaps":
        width, places = lax.top_k(self.width, kept)
        return Gaps(width, take(self.left, places), take(self.right, places))


def gaps_before(previous_end: Array, low: Array, wanted: Array) -> Gaps:
    """The gaps of the wanted intervals that begin at `low`, given where those before each one end."""
    is_first = previous_end == -jnp.inf
    apart = wanted & (is_first | (low > previous_end))
    width = jnp.where(is_first, jnp.inf, low - previous_end)
    return Gaps(jnp.where(apart, width, -1), jnp.where(apart, previous_end, jnp.inf), jnp.where(apart, low, jnp.inf))


class Union(NamedTuple):
    """A set under construction, from left to right."""

    gaps: Gaps  # [max_intervals]
    end: Array  # of the last interval; -inf if there is none
    n_intervals: Array  # how many there have been

    @classmethod
    def of_interval(cls, low: Array, high: Array, wanted: Bool[Array, ""], max_intervals: int) -> "Union":
        """One interval, or none."""
        used = wanted & (np.arange(max_intervals) == 0)
        far = jnp.full((), jnp.inf, low.dtype)
        gaps = Gaps(jnp.where(used, far, -1), jnp.where(used, -far, far), jnp.where(used, low, far))
        return cls(gaps, jnp.where(wanted, high, -far), wanted.astype(jnp.int32))

    @classmethod
    def of_intervals(
        cls, low: Float[Array, " m"], high: Float[Array, " m"], wanted: Bool[Array, " m"], max_intervals: int
    ) -> "Union":
        """Many ascending intervals, in time linear in their number."""
        low, high, wanted = (
            jnp.pad(column, (0, max(max_intervals - len(column), 0))) for column in (low, high, wanted)
        )
        ends = lax.cummax(jnp.where(wanted, high, -jnp.inf))
        gaps = gaps_before(jnp.pad(ends[:-1], (1, 0), constant_values=-jnp.inf), low, wanted)
        return cls(gaps.widest(max_intervals), ends[-1], count(gaps.width >= 0))

    def add(self, low: Float[Array, " m"], high: Float[Array, " m"], wanted: Bool[Array, " m"]) -> "Union":
        """Add ascending intervals on the right. Where there is no room, the narrowest gaps are closed."""
        high = jnp.where(wanted, high, -jnp.inf)
        is_earlier = np.tri(len(low), len(low) - 1, -1, dtype=bool)
        previous_end = jnp.maximum(self.end, jnp.where(is_earlier, high[None, :-1], -jnp.inf).max(axis=1))
        new = gaps_before(previous_end, low, wanted)
        both = jax.tree.map(jnp.append, self.gaps, new)
        return Union(
            gaps=both.widest(len(self.gaps.width)),
            end=jnp.maximum(previous_end[-1], high[-1]),
            n_intervals=self.n_intervals + count(new.width >= 0),
        )

    def as_sets(self) -> Sets:
        """An interval runs from the right of its gap to the left of the next."""
        left, lower = lax.sort((self.gaps.left, self.gaps.right), num_keys=1)
        upper = jnp.minimum(jnp.append(left[1:], self.end), self.end)
        return trusted_sets(lower, jnp.where(lower < jnp.inf, upper, -jnp.inf), self.n_intervals > len(lower))


@differentiable_program
def cut_to(sets: Sets, threshold: Float[Array, " #q"], bounds: Array, *, max_intervals: int) -> Sets:
    """Sets [q, ...] within bounds [2] or [2, d], in so many intervals at most. An infinite threshold keeps all y."""
    shape = sets.merged.shape
    is_per_output = bounds.ndim == 2 and bounds.shape[1] == math.prod(shape[1:])
    of_outputs = shape[1:] if is_per_output else (1,) * len(shape[1:])
    low = cast_toward(bounds[0] if is_per_output else bounds[0].min(), sets.lower.dtype, -1).reshape(1, *of_outputs, 1)
    high = cast_toward(bounds[1] if is_per_output else bounds[1].max(), sets.lower.dtype, 1).reshape(1, *of_outputs, 1)
    is_whole = (threshold == jnp.inf).reshape(-1, *(1,) * len(shape))
    is_first = (np.arange(sets.lower.shape[-1]) == 0).reshape(*(1,) * len(shape), -1)
    lower = jnp.where(is_whole, jnp.where(is_first, low, jnp.inf), jnp.where(sets.lower < low, low, sets.lower))
    upper = jnp.where(is_whole, jnp.where(is_first, high, -jnp.inf), jnp.where(sets.upper > high, high, sets.upper))
    lower, upper = in_order(jnp, lower, upper)
    if lower.shape[-1] <= max_intervals:
        return trusted_sets(lower, upper, sets.merged)

    def in_fewer(lower: Array, upper: Array) -> Sets:
        return Union.of_intervals(lower, upper, lower <= upper, max_intervals).as_sets()

    fewer = jax.vmap(in_fewer)(*(side.reshape(-1, side.shape[-1]) for side in (lower, upper)))
    return trusted_sets(
        fewer.lower.reshape(*shape, -1), fewer.upper.reshape(*shape, -1), fewer.merged.reshape(shape) | sets.merged
    )
