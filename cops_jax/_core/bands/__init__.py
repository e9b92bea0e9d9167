"""Partitions of x, and bands over them: fitting one, and its sets and p-values."""

from cops_jax._core.bands.band import SCORES, SMOOTH_SCORES, Band, assemble
from cops_jax._core.bands.bandwidths import bin_bandwidths, column_bandwidths
from cops_jax._core.bands.edges import quantile_edges
from cops_jax._core.bands.fit import Rows, fit_rows
from cops_jax._core.bands.p_values import grid_p_values, or_one, pair_p_values, ranks_as_p_values, rivals_of
from cops_jax._core.bands.partitions import Boxes, Labels, Partition, Whole
from cops_jax._core.bands.queries import NewRows, binned_queries, heavy_queries
from cops_jax._core.bands.sets import bin_sets, look_up, or_whole_line, prediction_sets
from cops_jax._core.bands.trend import Trend
