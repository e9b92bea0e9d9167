"""The functions that make partitions."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from cops_jax import _inputs as inputs
from cops_jax._bands import Boxes, Labels, Partition, quantile_edges
from cops_jax._base import padded_size, resized
from cops_jax._inputs import AnyArray, ArrayLike

_MOST_BINS = 2**22


def box_shape(bins: Any, dimensions: int | None = None) -> tuple[int, ...]:
    """Bins per dimension from one count or several, refusing a total that no sample could fill."""
    several = isinstance(bins, Sequence) or np.ndim(bins) > 0
    shape = tuple(inputs.as_count("bins", b) for b in (bins if several else [bins] * (dimensions or 1)))
    if not shape or len(shape) != (dimensions or len(shape)):
        raise ValueError(f"bins has {len(shape)} entries for {dimensions} dimension(s). Give one, or one for each.")
    if math.prod(shape) > _MOST_BINS:
        raise ValueError(
            f"Cutting {len(shape)} dimension(s) this way makes {math.prod(shape):,} bins, and the limit is "
            f"{_MOST_BINS:,}. Group the rows yourself and use label_bins, or use cops_jax.sklearn.COPSRegressor."
        )
    return shape


def _to_boxes(edges: Sequence[AnyArray], even: bool = False) -> Boxes:
    for cuts in edges:
        if not inputs.is_traced(cuts):
            finite = cuts[np.isfinite(cuts)]
            if len(finite) > 1:
                inputs.check_precision(
                    "the bin edges", finite, inputs.float_dtype(cuts), detail=np.median(np.diff(finite))
                )
    return Boxes(tuple(jax.device_put(cuts.astype(inputs.float_dtype(cuts))) for cuts in edges), even=even)


def uniform_bins(low: ArrayLike, high: ArrayLike, bins: int | Sequence[int]) -> Partition:
    """The paper's cubes: equal widths from `low` to `high`. The outermost bins reach to infinity.

    Each argument is a scalar or has one value per dimension. Three scalars mean one dimension.

    >>> uniform_bins(0, 1, 4).assign([-7, 0.25, 0.6]).tolist()
    [0, 1, 2]
    """
    low, high = inputs.as_vector("low", low), inputs.as_vector("high", high)
    dimensions = max(len(low), len(high))
    shape = box_shape(bins, dimensions if dimensions > 1 else None)
    if {len(low), len(high)} - {1, len(shape)}:
        raise ValueError(f"low has {len(low)} entries and high {len(high)}. Give one, or one for each dimension.")
    if not inputs.is_traced(low, high):
        low, high = low.astype(np.float64), high.astype(np.float64)
        if not (np.isfinite(high - low) & (low < high)).all():
            raise ValueError(f"low and high must be finite, with low < high; got {low} and {high}.")
    dtype = inputs.float_dtype(low, high) if inputs.is_traced(low, high) else low.dtype
    low, high = low.astype(dtype), high.astype(dtype)
    ends = [(low[j % len(low)], high[j % len(high)], b, np.arange(1, b, dtype=dtype)) for j, b in enumerate(shape)]
    return _to_boxes([(left * (b - step) + right * step) / b for left, right, b, step in ends], even=True)


def edge_bins(edges: ArrayLike | Sequence[ArrayLike]) -> Partition:
    """Bins between your own interior edges: one ascending list, or one such list per dimension.

    >>> edge_bins([0, 10]).assign([-1, 0, 10]).tolist()
    [0, 1, 2]
    """
    entries: Any = edges if isinstance(edges, list | tuple) else inputs.as_array("edges", edges)
    nested = getattr(entries, "ndim", 1) and len(entries) and inputs.as_array("edges", entries[0]).ndim > 0
    rows = [inputs.as_vector("edges", row) for row in (entries if nested else [entries])]
    box_shape([len(row) + 1 for row in rows])
    for row in rows:
        if not inputs.is_traced(row) and (np.isnan(row.astype(float)).any() or (row[1:] < row[:-1]).any()):
            raise ValueError(f"edges must be in ascending order, with no NaN; got {row}. Sort them.")
    return _to_boxes(rows)


def label_bins(n_labels: int) -> Partition:
    """One bin for each integer label 0, ..., n_labels - 1: a group, a tree leaf, a cluster.

    Any other label gets the whole line as its set.
    """
    return Labels(box_shape(inputs.as_count("n_labels", n_labels))[0])


def quantile_bins(x: ArrayLike, bins: int | Sequence[int], *, mask: ArrayLike | None = None) -> Partition:
    """Bins with equal counts of `x`, as nearly as ties allow: tied values stay together.

    With several columns, `bins` is per dimension, and each slab of the earlier dimensions is cut at
    its own quantiles. Edges taken from the rows that are then fitted make the guarantee approximate.

    >>> quantile_bins([1, 1, 1, 1, 2, 3], 2).assign([1, 2, 3]).tolist()
    [0, 1, 1]
    """
    columns, x = inputs.column_names(x), inputs.as_matrix("x", x, in_place=True)
    shape = box_shape(bins, x.shape[1])
    x, _, mask = inputs.as_sample(x, np.empty(len(x), bool), mask, in_place=True)
    inputs.check_precision("x", x, inputs.float_dtype(x), mask, parts=shape)
    x, mask = resized(inputs.as_floats(x), padded_size(len(x)), np.inf), resized(mask, padded_size(len(x)))
    return Boxes(quantile_edges(x, mask, np.array(shape, np.int32), shape=shape), columns)
