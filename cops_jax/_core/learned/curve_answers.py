"""Sets and p-values from curves. A query that is not sound gets the whole line, and p = 1."""

from jax import Array

from cops_jax._base import Float, each, heavy_program, staged
from cops_jax._core.bands import NewRows, binned_queries, or_one, or_whole_line
from cops_jax._core.learned.curves import BrokenLine, Curves, map_curves
from cops_jax._core.learned.ranks import LearnedBand, p_values_of, thresholds
from cops_jax._core.level_sets import Sets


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

    (sets, bounded), sound = map_curves(solve, curves, thresholds(band, queries, alpha) / (1 + band._slack))
    return or_whole_line(sets, queries.wanted & sound & bounded, band.bounds, band.invalid)


@heavy_program
def learned_p_values(band: LearnedBand, curves: Curves, new: NewRows, y: Float[Array, " q"]) -> Float[Array, " q"]:
    """The p-value of each new row's own candidate, smoothed if there is a key."""
    queries = binned_queries(band.partition, band.invalid, new)

    def bracket(line: BrokenLine, y: Array) -> tuple[Array, Array, Array]:
        """Scores in this range tie with the candidate's."""
        low = line.score(y, -1) * (1 - 2 * line.error) / (1 + band._slack)
        return low, line.score(y, 1) * (1 + band._slack), line.is_measurable

    (low, high, measurable), sound = map_curves(bracket, curves, y)
    p = p_values_of(band, queries, low, high, new.key)[:, None]
    return or_one(p, y[:, None], queries.wanted & sound & measurable, band.bounds, band.invalid)[:, 0]
