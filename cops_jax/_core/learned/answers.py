"""Sets and p-values from a learned density. A query that is not sound gets the whole line, and p = 1.

    p(y) = (1 + #{i in the bin : score_i <= score(y)}) / (m + 1)

So the set is {y : score(y) >= the k-th smallest score_i}, which is a level set of the query's curve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, each, heavy_program, offsets, search_sorted, staged, take
from cops_jax._core.bands import NewRows, binned_queries, or_one, or_whole_line, ranks_as_p_values
from cops_jax._core.conformity import Queries
from cops_jax._core.learned.band import LearnedBand
from cops_jax._core.learned.curves import Curves
from cops_jax._core.learned.mass import BrokenLine
from cops_jax._core.learned.rows import map_curves
from cops_jax._core.level_sets import Sets
from cops_jax._core.ranks import Beaten, Magnitudes, Weights, required_rank


class _Ladder(NamedTuple):
    """Where each query's bin lies among the sorted scores, and what its rows weigh."""

    start: Array  # [q]
    stop: Array  # [q]
    before: Array  # [n + 1]: the weight of all earlier rows. It may wrap, but differences within a bin are right.
    weights: Weights | None

    @classmethod
    def of(cls, band: LearnedBand, queries: Queries) -> "_Ladder":
        first = offsets(band.counts)
        weights = None
        before = jnp.arange(len(band._ranked_in) + 1, dtype=jnp.int32)
        if band._weight is not None:
            weights = Weights.of(Magnitudes.of(band._weight), band._ranked_in, band.partition.n_bins)
            before = offsets(weights.rows)
        return cls(take(first, queries.bin), take(first, queries.bin + 1), before, weights)

    def place(self, ascending: Array, targets: Array, *, right: bool) -> Array:
        """[q] Where each query's target belongs among its own bin's entries."""

        def search(start: Array, stop: Array, target: Array) -> Array:
            return search_sorted(ascending, start, stop, target[None], right=right)[0]

        return jax.vmap(search)(self.start, self.stop, targets)


def _thresholds(band: LearnedBand, queries: Queries, alpha: Float[Array, ""]) -> Float[Array, " q"]:
    """The least score of a member. 0 is the whole line."""
    ladder = _Ladder.of(band, queries)
    if ladder.weights is None:
        needed = take(required_rank(alpha, band.counts), queries.bin)
        place = ladder.start + jnp.maximum(needed - 1, 0)
    else:
        needed = ladder.weights.needed(queries.magnitudes(), queries.bin, alpha)
        reached = ladder.before[1:] - take(ladder.before, take(offsets(band.counts), band._ranked_in))
        place = ladder.place(reached, needed, right=False)
    return jnp.where(needed > 0, take(band._scores, place), 0)


@staged
def learned_sets(band: LearnedBand, curves: Curves, new: NewRows, alpha: Array, *, max_intervals: int) -> Sets:
    """The set of each new row, for each alpha."""

    def at(alpha: Array) -> Sets:
        return _sets(band, curves, new, alpha, max_intervals=max_intervals)

    return each(at, alpha) if alpha.ndim else at(alpha)


@heavy_program
def _sets(band: LearnedBand, curves: Curves, new: NewRows, alpha: Array, *, max_intervals: int) -> Sets:
    queries = binned_queries(band.partition, band.invalid, new)

    def solve(line: BrokenLine, threshold: Array) -> tuple[Sets, Array]:
        level = line.level(threshold)
        return line.above(level, band.bounds, max_intervals), line.is_measurable & (threshold > 0) & (level > 0)

    (sets, bounded), sound = map_curves(solve, curves, _thresholds(band, queries, alpha))
    return or_whole_line(sets, queries.wanted & sound & bounded, band.bounds, band.invalid)


@heavy_program
def learned_p_values(band: LearnedBand, curves: Curves, new: NewRows, y: Float[Array, " q"]) -> Float[Array, " q"]:
    """The p-value of each new row's own candidate, smoothed if there is a key."""
    queries = binned_queries(band.partition, band.invalid, new)

    def bracket(line: BrokenLine, y: Array) -> tuple[Array, Array, Array]:
        """Scores in this range tie with the candidate's."""
        return line.score(y, -1) * (1 - 2 * line.error), line.score(y, 1), line.is_measurable

    (low, high, measurable), sound = map_curves(bracket, curves, y)
    ladder = _Ladder.of(band, queries)
    up_to_ties = take(ladder.before, ladder.place(band._scores, low, right=False))
    with_ties = take(ladder.before, ladder.place(band._scores, high, right=True))
    beaten = Beaten((up_to_ties - take(ladder.before, ladder.start))[:, None], (with_ties - up_to_ties)[:, None])
    p = ranks_as_p_values(beaten, band.counts, ladder.weights, queries, new.key, y.dtype)
    return or_one(p, y[:, None], queries.wanted & sound & measurable, band.bounds, band.invalid)[:, 0]
