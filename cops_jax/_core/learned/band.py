"""The fitted band of a learned density: the ranked rows' scores, in order within each bin."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, Int, heavy_program, is_traced, program, pytree, sort_within, static
from cops_jax._core.bands import Partition, Rows
from cops_jax._core.learned.curves import Curves
from cops_jax._core.learned.rows import map_curves
from cops_jax._core.ranks import is_positive, is_weight


@pytree
class LearnedBand:
    """The ranks of a learned density, for any alpha. Make one with `learned.fit` or `load`.

    Attributes:
        partition: the bins within which coverage holds.
        counts: [n_bins] the rows ranked in each bin.
        bounds: [2] the range that sets are cut to.
        invalid: whether bad input arrived under tracing, where nothing can raise. All sets are
            then the whole line and all p-values 1.
        columns: the names of x's columns, if it was a frame.
    """

    partition: Partition
    counts: Array
    bounds: Array
    invalid: Array
    _scores: Array  # [n], ascending within each bin
    _ranked_in: Array  # [n], ascending; `n_bins` for a row to ignore
    _weight: Array | None  # [n]
    columns: tuple[str, ...] | None = static()
    _float64: bool = static()

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.counts) != 1:
            return "LearnedBand(traced or batched)"
        counts, invalid = jax.device_get((self.counts, self.invalid))
        flags = ", weighted=True" * (self._weight is not None) + ", invalid=True" * bool(invalid)
        return f"LearnedBand(bins={len(self.partition._names())}, rows={counts.sum()}{flags})"


@heavy_program
def fit_curves(curves: Curves, rows: Rows, partition: Partition, bounds: Float[Array, " 2"]) -> LearnedBand:
    """Score each row by its own curve. A row that is not sound makes the band invalid."""
    n_bins = partition.n_bins
    scores, sound = map_curves(lambda line, y: line.score(y, -1), curves, rows.y)
    bins = partition._bins(rows.x)
    sound &= (bins < n_bins) & jnp.isfinite(rows.y) & (rows.y >= bounds[0]) & (rows.y <= bounds[1])
    invalid = ~(bounds[0] < bounds[1]) | partition._broken()
    weight = None
    if rows.weight is not None:
        sound &= is_weight(rows.weight)
        weight = jnp.where(rows.present & sound, rows.weight, 0)
        invalid |= ~is_positive(weight).any()
    invalid |= (rows.present & ~sound).any()
    kept = rows.present & sound
    scores = jnp.where(
        kept & (scores > 0) & (scores <= 1), scores, 0
    )  # An area that underflows gives NaN, and 0 errs low.
    return sort_scores(partition, scores, jnp.where(kept, bins, n_bins), weight, bounds, invalid)


@program
def sort_scores(
    partition: Partition,
    scores: Float[Array, " n"],
    bins: Int[Array, " n"],
    weight: Float[Array, " n"] | None,
    bounds: Float[Array, " 2"],
    invalid: Array,
) -> LearnedBand:
    """The band of rows that are scored already."""
    carried = [] if weight is None else [weight]
    start, scores, bins, *carried = sort_within(scores, bins, partition.n_bins, bins, *carried)
    weight = carried[0] if carried else None
    return LearnedBand(
        partition, jnp.diff(start), bounds, invalid, scores, bins, weight, None, scores.dtype == np.float64
    )
