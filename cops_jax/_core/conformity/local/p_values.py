"""Ranking single candidates by the local score, against rows that are sorted once.

K lies in [inf K, 1], so a row is in doubt only if S - 1 <= L_i <= S - inf K. A search counts those under that range.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Float,
    Int,
    SortKey,
    current_plan,
    distinct,
    map_tiles,
    order_by,
    scatter,
    search_sorted,
    sizes,
    take,
    take_rows,
)
from cops_jax._core.conformity.interface import Queries, Sample
from cops_jax._core.conformity.isolated import Isolation, below_and_tied, radius_if_isolated, unmarked
from cops_jax._core.density import GAUSSIAN, KernelSum, LatticeSum, slack
from cops_jax._core.ranks import AugmentedScores, Beaten, RankedRows

_LONGEST = 2**11  # Candidates with more rows in doubt than this are not told apart.


@runtime_checkable
class Sums(Protocol):
    """The kernel sums of a fit."""

    def density(self, sample: Sample, bin: Array) -> KernelSum | LatticeSum:
        """S in one bin."""

    def per_step(self, points: int) -> int:
        """How many sums at so many points one step can take."""


class ScoreOrder(NamedTuple):
    """The distinct ranked rows, in order of bin and score."""

    start: Array  # [bins + 1]
    y: Array  # [n]
    baseline: Array  # [n]: L_i
    radius: Array  # [n]: as `radius_if_isolated`
    before: Array  # [n + 1]: the weight of all earlier rows

    @classmethod
    def of(cls, sample: Sample, marked: Float[Array, " n"], weight: Array | None) -> "ScoreOrder":
        """Sort the rows by their scores, in which those of isolated rows are `marked`."""
        rows = distinct(sample.rank_bins, sample.n_bins, weight, marked, sample.y)
        marked, y = rows.keys
        n_rows = take(sizes(sample.bin, sample.n_bins), rows.segment)
        return cls(rows.start, y, unmarked(sample.kernel, marked), radius_if_isolated(marked, n_rows), rows.before)

    def scores_at(self, places: Array) -> AugmentedScores:
        weight = take(self.before, places + 1) - take(self.before, places)
        return AugmentedScores(take(self.y, places), take(self.baseline, places), weight)


class _Candidate(NamedTuple):
    """A candidate, and the places of its rows in doubt."""

    bin: Array
    y: Array  # [1]
    height: Array  # [1]: S(y)
    gap: Array  # [1]: to its nearest row
    low: Array
    high: Array


def beaten_rows(sums: Sums, sample: Sample, rows: ScoreOrder, queries: Queries, y: Float[Array, "#q G"]) -> Beaten:
    """The weight of the rows that each candidate beats. Shared candidates are ranked once for each bin."""
    shared_by_bin = len(y) == 1 and sample.n_bins < len(queries.bin)
    bins = jnp.arange(sample.n_bins, dtype=jnp.int32) if shared_by_bin else queries.bin
    used = jnp.int32(sample.n_bins) if shared_by_bin else queries.n_used
    bins, y = jnp.broadcast_arrays(bins[:, None], y)
    found = _rank_candidates(sums, sample, rows, bins.ravel(), y.ravel(), used * y.shape[1]).reshape(*y.shape, 2)
    found = take(found, queries.bin) if shared_by_bin else found
    return Beaten(found[..., 0], found[..., 1])


def _rank_candidates(
    sums: Sums, sample: Sample, rows: ScoreOrder, bins: Int[Array, " q"], y: Float[Array, " q"], used: Array
) -> Int[Array, "q 2"]:
    """The weight of the rows below each of the first `used` candidates, and of those that tie with it."""
    kernel = sample.kernel

    def place(bin: Array, y: Array) -> _Candidate:
        density = sums.density(sample, bin)
        height = density(y, lean=1)
        ends = jnp.concatenate([height - 1 - 2 * slack(height), height - kernel.lowest + 2 * slack(height)])
        start = take(rows.start, bin)
        low, high = search_sorted(rows.baseline, start, take(rows.start, bin + 1), ends, right=[False, True])
        return _Candidate(bin, y, height, density.gap(y), low, high)

    def rank(placed: _Candidate) -> Array:
        density = sums.density(sample, placed.bin)

        def outcomes(some: AugmentedScores, places: Array) -> Array:
            isolation = Isolation.of(take(rows.radius, places), placed.gap) if kernel is GAUSSIAN else None
            return below_and_tied(density, some, placed.y, placed.height, some.y == placed.y, isolation)

        surely_below = take(rows.before, placed.low) - take(rows.before, take(rows.start, placed.bin))
        in_doubt = RankedRows(rows.scores_at, placed.low, placed.high, len(rows.y))
        return in_doubt.weigh(outcomes, jnp.pad(surely_below[None], (0, 1)), tile=current_plan().ranked // 4)

    tile = sums.per_step(1)
    placed = map_tiles(jax.vmap(place), bins, y[:, None], tile=tile, used=used)
    if len(y) <= 4 * tile:
        return map_tiles(jax.vmap(rank), placed, tile=tile, used=used)
    # A tile takes as long as its candidate with the most rows in doubt. So those with about as many go together.
    order = order_by(SortKey.up_to(_LONGEST, jnp.minimum(placed.high - placed.low, _LONGEST)))
    found = map_tiles(jax.vmap(rank), take_rows(placed, order), tile=tile)
    return scatter("set", jnp.zeros_like(found), order, found)
