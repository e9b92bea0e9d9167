"""Partitions of x, and bands over them: fitting one, and its sets and p-values."""

from cops_jax._core.bands.answers import (
    NewRows,
    binned_queries,
    grid_p_values,
    heavy_queries,
    or_whole_line,
    pair_p_values,
    prediction_sets,
)
from cops_jax._core.bands.band import SCORES, Band, assemble
from cops_jax._core.bands.bandwidths import bin_bandwidths, column_bandwidths
from cops_jax._core.bands.edges import quantile_edges
from cops_jax._core.bands.fit import Rows, fit_rows
from cops_jax._core.bands.partitions import Boxes, Labels, Partition, Whole
