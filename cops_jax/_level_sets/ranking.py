"""A candidate's rank: the weight of the rows whose augmented scores are no larger than its own."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, Index, Int, add_rows, current_plan, fold, group, offsets, sizes, take
from cops_jax._density import KernelSum

T = TypeVar("T")


class AugmentedScores(NamedTuple):
    """Rows whose scores, once a candidate has joined the sample, are level + coupling K((candidate - y) / h)."""

    y: Array
    level: Array
    weight: Array | None = None  # in the rank; None is one each
    coupling: Array | None = None  # None is one each
    excess: Array | None = None  # by how much `coupling` exceeds the row's own term in S

    def at(self, candidates: Float[Array, " p"], density: KernelSum) -> Float[Array, "p rows"]:
        """The scores, on the scale of S."""
        added = density.kernel.between(candidates[:, None], self.y[None], density.h, -1)
        return self.level[None] + (added if self.coupling is None else self.coupling[None] * added)


Outcomes: TypeAlias = Callable[[AugmentedScores, Array], Any]
"""Which rows (last axis) pass each of some tests, given their scores and their places in the list."""


@dataclasses.dataclass(frozen=True)
class RankedRows:
    """Places `start` to `stop` of a list of `length` rows."""

    scores: Callable[[Array], AugmentedScores]
    start: Array
    stop: Array
    length: int

    def weigh(self, outcomes: Outcomes, before: T, tile: int = 0) -> T:
        """The weight of the rows that pass each test, added to what was counted `before`."""
        tile = min(self.length, tile or current_plan().ranked)

        def step(offset: Index, totals: T) -> T:
            places = self.start + offset + np.arange(tile, dtype=np.int32)
            rows = self.scores(places)
            weight = jnp.where(places < self.stop, np.int32(1) if rows.weight is None else rows.weight, 0)[None]

            def add(total: Array, passed: Array) -> Array:
                return total + (passed.astype(total.dtype) * weight).sum(axis=1, dtype=total.dtype)

            return jax.tree.map(add, totals, outcomes(rows, places))

        return fold(step, before, self.stop - self.start, tile, self.length)


class Shortlist(NamedTuple):
    """For each bin, the rows in doubt, and the weight of those that every member beats."""

    rows: Array  # [n], grouped by bin
    start: Array  # [bins + 1]
    beaten: Array  # [bins]

    @classmethod
    def of(
        cls,
        below: Bool[Array, " n"],
        above: Bool[Array, " n"],
        bins: Int[Array, " n"],
        n_bins: int,
        weight: Array | None,
    ) -> "Shortlist":
        """`below` and `above` mark rows that, for every candidate, lie on that side of the score to be matched."""
        side = jnp.where(below, 0, jnp.where(above | (bins == n_bins), jnp.int8(2), 1))
        rows = add_rows(jnp.zeros(3 * n_bins, jnp.int32), lambda s, own: (3 * own + s.astype(own.dtype), 1), side, bins)
        start = offsets(rows[1::3])
        beaten = rows[::3] if weight is None else sizes(jnp.where(below, bins, n_bins), n_bins, weight)
        return cls(group(bins, side == 1, start), start, beaten)

    def in_bin(self, own: Int[Array, ""], scores: Callable[[Array], AugmentedScores]) -> RankedRows:
        """One bin's rows in doubt, given the scores of any rows."""
        start, stop = take(self.start, own), take(self.start, own + 1)
        return RankedRows(lambda places: scores(take(self.rows, places)), start, stop, len(self.rows))
