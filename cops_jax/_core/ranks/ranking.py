"""Counting the rows that a candidate beats, and setting aside those whose outcome no candidate can change."""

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
    offsets,
    quantile_bracket,
    rows_by_segment,
    sizes,
    take,
)
from cops_jax._core.density import KernelSum, LatticeSum

T = TypeVar("T")

_ALWAYS_BEATEN = 0
_IN_DOUBT = 1
_NEVER_BEATEN = 2


class AugmentedScores(NamedTuple):
    """The paper's sigma_i(y): some rows' scores once a candidate y has joined the sample, on the scale of S(y).

    sigma_i(y) = baseline_i + coupling_i K((y - Y_i) / h)
    """

    y: Array
    baseline: Array
    weight: Array | None = None  # in the rank; None is one each
    coupling: Array | None = None  # None is one each
    excess: Array | None = None  # by how much `coupling` exceeds the factor of the row's own term in S

    def at(self, candidates: Float[Array, " p"], density: KernelSum | LatticeSum) -> Float[Array, "p rows"]:
        """The scores. They err low, which makes a row easier to beat."""
        added = density.kernel.between(candidates[:, None], self.y[None], density.h, -1)
        if self.coupling is not None:
            added = self.coupling[None] * added
        return self.baseline[None] + added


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
            scores = self.scores(places)
            weight = np.int32(1) if scores.weight is None else scores.weight
            weight = jnp.where(places < self.stop, weight, 0)

            def add(total: Array, passed: Array) -> Array:
                return total + (passed.astype(total.dtype) * weight[None]).sum(axis=1, dtype=total.dtype)

            return jax.tree.map(add, totals, outcomes(scores, places))

        return fold(step, before, self.stop - self.start, tile, self.length)


class Shortlist(NamedTuple):
    """For each group, the rows in doubt, and how much of their weight a member must beat."""

    rows: Array  # [N]
    weight: Array | None  # [N], by row
    start: Array  # [groups]: where a group's rows in doubt begin in `rows`
    stop: Array
    needed: Array

    def in_group(self, group: Int[Array, ""], scores_of: Callable[[Array], AugmentedScores]) -> RankedRows:
        """One group's rows in doubt, given the scores of any rows."""

        def at(places: Array) -> AugmentedScores:
            rows = take(self.rows, places)
            return scores_of(rows)._replace(weight=None if self.weight is None else take(self.weight, rows))

        return RankedRows(at, take(self.start, group), take(self.stop, group), len(self.rows))

    def of_groups(self, groups: Int[Array, " q"]) -> "Shortlist":
        """Pick the entry of each of these groups."""
        return self._replace(
            start=take(self.start, groups), stop=take(self.stop, groups), needed=take(self.needed, groups)
        )


class Ranking(NamedTuple):
    """Groups of rows that are ranked together, such as bins. The N rows are one or more copies of the sample's n."""

    group: Array  # [N]; past the end for a row that is not ranked
    weight: Array | None  # [N] whole numbers; None is one each
    needed: Array  # [groups]: the weight that a member must beat; k if the rows are unweighted

    def _in_all_copies(self, values: Float[Array, " n"]) -> Float[Array, " N"]:
        return jnp.tile(values, len(self.group) // len(values))

    def kth(self, scores: Float[Array, " n"], *, exact: bool) -> tuple[Float[Array, " g"], Float[Array, " g"]]:
        """Bounds on the score at which each group reaches the weight that is needed."""
        return quantile_bracket(self._in_all_copies(scores), self.group, self.needed, self.weight, exact)

    def shortlist(self, low: Float[Array, " n"], high: Float[Array, " n"], floor: Array, ceiling: Array) -> Shortlist:
        """The rows in doubt, if for any candidate sigma_i lies in [low, high], and the k-th in [floor, ceiling].

        y is a member just where the k-th smallest sigma_i(y) is at most S(y). A row that is always under the floor,
        or always over the ceiling, is never that k-th one. So without them, and with k less the weight of the
        former, the k-th score is the same, and so is the set.
        """
        n_groups = len(self.needed)
        under = self._in_all_copies(high) < take(floor, self.group)
        over = (self._in_all_copies(low) > take(ceiling, self.group)) | (self.group == n_groups)
        side = jnp.where(under, _ALWAYS_BEATEN, jnp.where(over, jnp.int8(_NEVER_BEATEN), _IN_DOUBT))

        def slot(side: Array, group: Array) -> tuple[Array, int]:
            return 3 * group + side.astype(group.dtype), 1

        counts = add_rows(jnp.zeros(3 * n_groups, jnp.int32), slot, side, self.group)
        if self.weight is None:
            beaten = counts[_ALWAYS_BEATEN::3]
        else:
            beaten = sizes(jnp.where(under, self.group, n_groups), n_groups, self.weight)
        start = offsets(counts[_IN_DOUBT::3])
        rows = rows_by_segment(self.group, side == _IN_DOUBT, start)
        return Shortlist(rows, self.weight, start[:-1], start[1:], self.needed - beaten)
