"""The functions that make partitions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cops_jax._base import inputs, padded_size, resized, to_device
from cops_jax._base.inputs import AnyArray, ArrayLike, Codes, Names
from cops_jax._core.bands import Boxes, Labels, Partition, quantile_edges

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


def _to_boxes(edges: Sequence[AnyArray], codes: Codes, even: bool = False) -> Boxes:
    for cuts in edges:
        if not inputs.is_traced(cuts):
            finite = cuts[np.isfinite(cuts)]
            if len(finite) > 1:
                inputs.check_precision(
                    "the bin edges", finite, inputs.float_dtype(cuts), detail=np.median(np.diff(finite))
                )
    return Boxes(tuple(to_device(cuts.astype(inputs.float_dtype(cuts))) for cuts in edges), None, even, codes)


def uniform_bins(low: ArrayLike, high: ArrayLike, bins: int | Sequence[int]) -> Partition:
    """The paper's cubes: equal widths from `low` to `high`. The outermost bins reach to infinity.

    Each argument is a scalar or has one value per dimension. Three scalars mean one dimension.
    The ends may be dates or times.

    >>> uniform_bins(0, 1, 4).assign([-7, 0.25, 0.6]).tolist()
    [0, 1, 2]
    """
    if (codes := inputs.learn_clocks(_as_row(low))) is not None:
        low, high = (inputs.encode(_as_row(end), codes)[0] for end in (low, high))
    low = inputs.as_vector("low", low)
    high = inputs.as_vector("high", high)
    dimensions = max(len(low), len(high))
    shape = box_shape(bins, dimensions if dimensions > 1 else None)
    if {len(low), len(high)} - {1, len(shape)}:
        raise ValueError(f"low has {len(low)} entries and high {len(high)}. Give one, or one for each dimension.")
    if not inputs.is_traced(low, high):
        low = low.astype(np.float64)
        high = high.astype(np.float64)
        if not (np.isfinite(high - low) & (low < high)).all():
            raise ValueError(f"low and high must be finite, with low < high; got {low} and {high}.")
    dtype = inputs.float_dtype(low, high) if inputs.is_traced(low, high) else low.dtype
    low = low.astype(dtype)
    high = high.astype(dtype)
    ends = [(low[j % len(low)], high[j % len(high)], b, np.arange(1, b, dtype=dtype)) for j, b in enumerate(shape)]
    return _to_boxes([(left * (b - step) + right * step) / b for left, right, b, step in ends], codes, even=True)


def _as_row(ends: Any) -> list[list[Any]]:
    """One value for each dimension, as a table of one row."""
    return [[] if inputs.is_traced(ends) else list(ends) if np.ndim(ends) else [ends]]


def edge_bins(edges: ArrayLike | Sequence[ArrayLike]) -> Partition:
    """Bins between your own interior edges: one ascending list, or one such list per dimension.

    >>> edge_bins([0, 10]).assign([-1, 0, 10]).tolist()
    [0, 1, 2]
    """
    given = _per_dimension(edges)
    clocks = [inputs.learn_clocks(row) for row in given]
    rows = [inputs.as_vector("edges", inputs.encode(row, own)) for row, own in zip(given, clocks, strict=True)]
    box_shape([len(row) + 1 for row in rows])
    for row in rows:
        if not inputs.is_traced(row) and (np.isnan(row.astype(float)).any() or (row[1:] < row[:-1]).any()):
            raise ValueError(f"edges must be in ascending order, with no NaN; got {row}. Sort them.")
    return _to_boxes(rows, tuple(own[0] if own else None for own in clocks) if any(clocks) else None)


def _per_dimension(edges: Any) -> Any:
    if not isinstance(edges, list | tuple):
        return inputs.as_array("edges", edges) if np.ndim(edges) > 1 else [edges]
    return edges if edges and (isinstance(edges[0], list | tuple) or np.ndim(edges[0]) > 0) else [edges]


def label_bins(n_labels: int | Any) -> Partition:
    """One bin for each label: a group, a tree leaf, a cluster. Any other label gets the whole line as its set.

    A count stands for the labels 0, ..., n_labels - 1. In its place, give the labels themselves, or a column of them.

    >>> label_bins(["north", "south", "north"]).assign(["south", "east"]).tolist()
    [1, 2]
    """
    if not inputs.is_traced(n_labels) and np.ndim(n_labels) > 0:
        if len(columns := inputs.split_columns(n_labels)) != 1 or not len(columns[0]):
            raise ValueError(f"The labels have shape {np.shape(n_labels)}. Give one column, with at least one label.")
        names = Names.learn(columns[0])
        return Labels(box_shape(len(names.labels))[0], (names,))
    return Labels(box_shape(inputs.as_count("n_labels", n_labels))[0])


def quantile_bins(x: ArrayLike, bins: int | Sequence[int], *, mask: ArrayLike | None = None) -> Partition:
    """Bins with equal counts of `x`, as nearly as ties allow: tied values stay together.

    With several columns, `bins` is per dimension, and each slab of the earlier dimensions is cut at
    its own quantiles. Edges taken from the rows that are then fitted make the guarantee approximate.

    >>> quantile_bins([1, 1, 1, 1, 2, 3], 2).assign([1, 2, 3]).tolist()
    [0, 1, 1]
    """
    columns = inputs.column_names(x)
    codes = inputs.learn_clocks(x)
    x = inputs.as_matrix("x", inputs.encode(x, codes), in_place=True)
    shape = box_shape(bins, x.shape[1])
    x, _, mask = inputs.as_sample(x, np.empty(len(x), bool), mask, in_place=True)
    inputs.check_precision("x", x, inputs.float_dtype(x), mask, parts=shape)
    size = padded_size(len(x))
    x = resized(inputs.as_floats(x), size, np.inf)
    mask = resized(mask, size)
    return Boxes(quantile_edges(x, mask, np.array(shape, np.int32), shape=shape), columns, _codes=codes)
