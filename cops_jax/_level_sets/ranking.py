"""A candidate's rank: the weight of the rows whose augmented scores are no larger than its own."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import (
    Float,
    Index,
    Int,
    add_rows,
    current_plan,
    fold,
    group,
    offsets,
    quantile_bracket,
    sizes,
    take,
)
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
    """For each group, the rows in doubt, and how much of their weight a member must match or beat."""

    rows: Array  # [N]
    weight: Array | None  # [N], by row
    start: Array  # [groups]: where a group's rows in doubt begin in `rows`
    stop: Array
    needed: Array

    def in_group(self, own: Int[Array, ""], scores: Callable[[Array], AugmentedScores]) -> RankedRows:
        """One group's rows in doubt, given the scores of any rows."""

        def at(places: Array) -> AugmentedScores:
            rows = take(self.rows, places)
            return scores(rows)._replace(weight=None if self.weight is None else take(self.weight, rows))

        return RankedRows(at, take(self.start, own), take(self.stop, own), len(self.rows))


class Ranking(NamedTuple):
    """Groups of rows that are ranked together, such as bins. The N rows are one or more copies of the sample's n."""

    group: Array  # [N]; past the end for a row that is not ranked
    weight: Array | None  # [N] whole numbers; None is one each
    needed: Array  # [groups]: the weight that a member must match or beat; k if the rows are unweighted

    def for_each_row(self, values: Float[Array, " n"]) -> Float[Array, " N"]:
        return jnp.tile(values, len(self.group) // len(values))

    def kth(self, scores: Float[Array, " n"], *, exact: bool) -> tuple[Float[Array, " g"], Float[Array, " g"]]:
        """Bounds on the score at which each group reaches the weight that is needed."""
        digits = {"digits": int(jnp.finfo(scores.dtype).nmant)} if exact else {}
        return quantile_bracket(self.for_each_row(scores), self.group, self.needed, self.weight, **digits)

    def shortlist(self, low: Float[Array, " n"], high: Float[Array, " n"], floor: Array, ceiling: Array) -> Shortlist:
        """Drop the rows that cannot matter, and count those that always lose.

        For any candidate, a row's score lies in [low, high], and the k-th of its group in [floor, ceiling].
        """
        groups, below = len(self.needed), self.for_each_row(high) < take(floor, self.group)
        above = (self.for_each_row(low) > take(ceiling, self.group)) | (self.group == groups)
        side = jnp.where(below, 0, jnp.where(above, jnp.int8(2), 1))
        rows = add_rows(jnp.zeros(3 * groups, jnp.int32), lambda s, g: (3 * g + s.astype(g.dtype), 1), side, self.group)
        start = offsets(rows[1::3])
        beaten = rows[::3] if self.weight is None else sizes(jnp.where(below, self.group, groups), groups, self.weight)
        return Shortlist(group(self.group, side == 1, start), self.weight, start[:-1], start[1:], self.needed - beaten)
