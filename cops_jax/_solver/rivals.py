"""The rows that a candidate is ranked against, and the few of them that can decide a set."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._kernels import Profile
from cops_jax._loops import fold_chunks, map_blocks, take
from cops_jax._segments import group, histogram, offsets


class Terms(NamedTuple):
    """Rows whose augmented scores, on the scale of S, are level + weight K((y - position) / h)."""

    position: Array
    level: Array
    weight: Array | float = 1.0
    excess: Array | None = None  # by how much `weight` exceeds the row's own weight in S

    def scores(self, kernel: Profile, y: Array, h: Array) -> Array:
        """The rows' scores (last axis) once each candidate in `y` has joined the sample."""
        level, weight, position = (jnp.array(a, ndmin=y.ndim + 1) for a in (self.level, self.weight, self.position))
        return level + weight * kernel((y[..., None] - position) * (1 / h))


@dataclasses.dataclass(frozen=True)
class Rivals:
    """Rows `start` to `stop` of some list, visited a chunk at a time."""

    terms: Callable[[Array], Terms]
    start: Array
    stop: Array
    chunk: int

    def fold(self, votes: Callable[[Terms, Array, Array], Array], shape: tuple[int, ...]) -> Array:
        """Add up the counts `votes(terms, index, real)` of all chunks; `real` is false for padding."""

        def step(offset: Array, total: Array) -> Array:
            index = self.start + offset + np.arange(self.chunk, dtype=np.int32)
            return total + votes(self.terms(index), index, index < self.stop)

        return fold_chunks(step, self.stop - self.start, self.chunk, jnp.zeros(shape, jnp.int32))


def constant_rival(level: Array) -> Rivals:
    """One row with a fixed score. Beating it gives a level set of S."""
    return Rivals(lambda _: Terms(level[None] * 0, level[None], level[None] * 0), jnp.int32(0), jnp.int32(1), 1)


class Shortlist(NamedTuple):
    """For each bin, the rows in doubt and how many of those a member must match or beat."""

    rows: Array  # [n], grouped by bin
    start: Array  # [bins + 1]
    needed: Array  # [bins]

    def rivals(self, segment: Array, terms: Callable[[Array], Terms]) -> Rivals:
        """One bin's rivals, given the terms of any rows."""
        start, stop = take(self.start, segment), take(self.start, segment + 1)
        return Rivals(lambda index: terms(take(self.rows, index)), start, stop, 16)  # 16 votes fill one word


def shortlist(
    bracket: Callable[..., tuple[Array, Array]],
    columns: tuple[Array, ...],
    segment: Array,
    k: Array,
    floor: Array,
    ceiling: Array,
) -> Shortlist:
    """Drop the rows that cannot matter, and count those that always lose.

    Whatever the candidate, a row's score lies in `bracket(*columns)`, and the k-th smallest score
    of its bin in [floor, ceiling]. A row wholly outside that range is never the k-th.
    """
    n_segments = len(k)

    def side(owner: Array, *block: Array) -> Array:
        low, high = bracket(*block)
        place = jnp.where(high < take(floor, owner), 0, jnp.where(low <= take(ceiling, owner), 1, 2))
        return jnp.where(owner < n_segments, place, 2).astype(jnp.int8)

    sides = map_blocks(side, segment, *columns)
    beaten, in_doubt, _ = (
        histogram(3 * n_segments, lambda s, own: 3 * own + s.astype(jnp.int32), sides, segment).reshape(-1, 3).T
    )
    start = offsets(in_doubt)
    return Shortlist(group(segment, sides == 1, start), start, k - beaten)
