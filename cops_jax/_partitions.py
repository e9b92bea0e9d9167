"""Partitions of x into the bins within which coverage is guaranteed."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax import _inputs as inputs
from cops_jax._inputs import AnyArray, ArrayLike
from cops_jax._loops import bisect, count, take
from cops_jax._pytree import pytree, static
from cops_jax._segments import sort_within
from cops_jax._sets import digits_for

_MOST_BINS = 2**22
_FEW_EDGES = 16


class Partition:
    """A division of x into `n_bins` bins. Make one with a `*_bins` function."""

    @property
    def n_bins(self) -> int:
        """The number of bins, known before tracing."""
        raise NotImplementedError

    def assign(self, x: ArrayLike) -> Array:
        """[n] The bin of each row of x, or `n_bins` for a row that has none."""
        x = self._prepare(x)
        return _assign(self, x.astype(inputs.float_dtype(x), copy=False))

    def _prepare(self, x: Any) -> AnyArray:
        """x as a matrix that this partition can take."""
        return inputs.as_matrix("x", x)

    def _locate(self, x: Array) -> Array:
        raise NotImplementedError

    def _broken(self) -> Array | bool:
        """Whether the partition was built from traced values that would otherwise have raised."""
        return False

    def _names(self) -> dict[int, str]:
        """A description of each bin that some x can fall into."""
        raise NotImplementedError


@jax.jit
def _assign(partition: Partition, x: Array) -> Array:
    return jnp.where(jnp.isfinite(x).all(axis=1), partition._locate(x), partition.n_bins)


@pytree
class Whole(Partition):
    """One bin for all x, in any dimension."""

    @property
    def n_bins(self) -> int:
        return 1

    def _locate(self, x: Array) -> Array:
        return jnp.zeros(len(x), jnp.int32)

    def _names(self) -> dict[int, str]:
        return {0: "all x"}


@pytree
class Labels(Partition):
    """Each integer label is a bin."""

    n_labels: int = static()

    @property
    def n_bins(self) -> int:
        return self.n_labels

    def _prepare(self, x: Any) -> AnyArray:
        x = inputs.as_matrix("x", x)
        if x.shape[1] != 1:
            raise ValueError(f"label_bins needs one label per row, but x has shape {x.shape}. Combine its columns.")
        return x

    def _locate(self, x: Array) -> Array:
        label = x[:, 0]
        known = (label >= 0) & (label < self.n_labels) & (label == jnp.floor(label))
        return jnp.where(known, label.astype(jnp.int32), self.n_labels)

    def _names(self) -> dict[int, str]:
        return {label: f"label {label}" for label in range(self.n_labels)}


@pytree
class Boxes(Partition):
    """Boxes [left, right), numbered with the last dimension running fastest.

    Attributes:
        edges: the interior edges of each dimension: a vector, or else one row for each box of the
            earlier dimensions. An edge that repeats or is +inf makes a bin that no x falls into.
        columns: the names of the dimensions, if the partition was made from a frame.
        even: whether the edges are evenly spaced, so that a bin can be found without a search.
    """

    edges: tuple[Array, ...]
    columns: tuple[str, ...] | None = static(default=None)
    even: bool = static(default=False)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(edges.shape[-1] + 1 for edges in self.edges)

    @property
    def n_bins(self) -> int:
        return math.prod(self._shape)

    def _prepare(self, x: Any) -> AnyArray:
        x = inputs.as_matrix("x", inputs.match_columns(x, self.columns))
        if x.shape[1] != len(self.edges):
            raise ValueError(
                f"x has shape {x.shape}, but the partition has {len(self.edges)} dimension(s). "
                "Give x one row per point, and the partition one entry per column of x."
            )
        return x

    def _locate(self, x: Array) -> Array:
        box = jnp.zeros(len(x), jnp.int32)
        for column, edges in zip(x.T, self.edges, strict=True):
            box = _descend(box, column, edges, self.even)
        return box

    def _broken(self) -> Array:
        faults = [jnp.isnan(edges).any() | (edges[..., 1:] < edges[..., :-1]).any() for edges in self.edges]
        return jnp.stack(faults).any()

    def _names(self) -> dict[int, str]:
        tables = [np.atleast_2d(np.asarray(edges)) for edges in self.edges]
        digits = [digits_for(table) for table in tables]
        boxes: dict[int, list[str]] = {0: []}
        for table, shown in zip(tables, digits, strict=True):
            boxes = {
                box * (table.shape[1] + 1) + j: [*sides, f"{'[' if j else '('}{low:.{shown}g}, {high:.{shown}g})"]
                for box, sides in boxes.items()
                for ends in [[-np.inf, *table[box % len(table)], np.inf]]
                for j, (low, high) in enumerate(itertools.pairwise(ends))
                if low < high
            }
        return {box: " x ".join(sides) for box, sides in boxes.items()}


def _descend(box: Array, column: Array, edges: Array, even: bool = False) -> Array:
    """Refine box numbers by one more dimension."""
    cuts = edges.shape[-1]
    # Compare in the coarser float, so that an x and an edge that were equal still are.
    dtype = min(inputs.float_dtype(column), inputs.float_dtype(edges), key=lambda d: d.itemsize)
    column, edges = column.astype(dtype), edges.astype(dtype)
    if edges.ndim == 1 and cuts <= _FEW_EDGES:
        return box * (cuts + 1) + count(edges[:, None] <= column[None, :], axis=0)
    if even:
        # The nearest edge is found by arithmetic, and then decides the side itself.
        nearest = jnp.round((column - edges[0]) * ((cuts - 1) / (edges[-1] - edges[0])))
        nearest = jnp.nan_to_num(nearest).clip(0, cuts - 1).astype(jnp.int32)
        return box * (cuts + 1) + nearest + (take(edges, nearest) <= column)
    base, flat = box * cuts if edges.ndim == 2 else 0, edges.ravel()
    passed = jnp.zeros_like(box)
    for bit in reversed(range(cuts.bit_length())):
        probe = jnp.minimum(passed + (1 << bit), cuts)
        passed = jnp.where(take(flat, base + probe - 1) <= column, probe, passed)
    return box * (cuts + 1) + passed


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
                inputs.check_precision("the bin edges", finite, inputs.float_dtype(cuts), np.median(np.diff(finite)))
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
    ends = [(low[j % len(low)], high[j % len(high)], b, np.arange(1.0, b)) for j, b in enumerate(shape)]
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
    columns, x = inputs.column_names(x), inputs.as_matrix("x", x)
    shape = box_shape(bins, x.shape[1])
    x, _, mask = inputs.as_sample(x, np.empty(len(x), bool), mask)
    inputs.check_precision("x", x, inputs.float_dtype(x), inputs.spread(x, mask) / np.array(shape), mask)
    return Boxes(quantile_edges(x.astype(inputs.float_dtype(x)), mask, np.array(shape, np.int32), shape), columns)


@functools.partial(jax.jit, static_argnames="shape")
def quantile_edges(x: Array, mask: Array | None, bins: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """Edges for traced counts `bins` [d], padded with +inf to the static `shape`."""
    used = jnp.isfinite(x).all(axis=1) & (True if mask is None else mask)
    box, boxes = jnp.zeros(len(x), jnp.int32), 1
    tables: list[Array] = []
    for column, wanted, width in zip(x.T, bins, shape, strict=True):
        ascending, start = sort_within(column, jnp.where(used, box, boxes), boxes)
        cut = functools.partial(_cut_run, ascending, wanted, width)
        edges = jax.vmap(cut)(start[:-1], start[1:])
        tables.append(edges if tables else edges[0])
        box, boxes = _descend(box, column, tables[-1]), boxes * width
    return tuple(tables)


def _cut_run(values: Array, wanted: Array, width: int, start: Array, stop: Array) -> Array:
    """Edges that cut the ascending run `values[start:stop]` into `wanted` parts."""

    def edge(j: Array) -> Array:
        target = start + jnp.round((stop - start).astype(float) * (j.astype(float) / wanted.astype(float))).astype(
            jnp.int32
        )
        value = take(values, jnp.minimum(target, stop - 1))
        before, after = (bisect(values, start, stop, value, right=side) for side in (False, True))
        # Move to the nearer end of a run of ties, unless that leaves nothing on one side.
        place = jnp.where((before == start) | ((after - target < target - before) & (after < stop)), after, before)
        return jnp.where((j < wanted) & (place < stop), take(values, place), jnp.inf)

    return jax.vmap(edge)(jnp.arange(1, width, dtype=jnp.int32))
