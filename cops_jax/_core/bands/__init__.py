"""Partitions of x, and bands over them: fitting one, and its sets and p-values."""

from cops_jax._core.bands.answers import (
    NewRows,
    bin_sets,
    binned_queries,
    grid_p_values,
    heavy_queries,
    look_up,
    or_one,
    or_whole_line,
    pair_p_values,
    prediction_sets,
    ranks_as_p_values,
    sorted_ranks,
)
from cops_jax._core.bands.band import SCORES, SMOOTH_SCORES, Band, Rows, assemble, fit_rows
from cops_jax._core.bands.bandwidths import bin_bandwidths, column_bandwidths
from cops_jax._core.bands.derivative import differentiable_sets, has_derivative
from cops_jax._core.bands.partitions import Boxes, Labels, Partition, Whole, quantile_edges
from cops_jax._core.bands.trend import Scale, Trend
