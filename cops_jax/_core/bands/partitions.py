"""Partitions of x into the bins within which coverage is guaranteed: finding a row's bin, and placing edges."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Int,
    constant,
    count,
    differentiable_program,
    inputs,
    padded_queries,
    program,
    pytree,
    resized,
    search_sorted,
    sharded_like,
    sort_within,
    static,
    take,
)
from cops_jax._base.inputs import AnyArray, ArrayLike, Clock, Code, Codes, Names, float_dtype
from cops_jax._core.level_sets import digits_for

_FEW_EDGES = 16


class Partition:
    """A division of x into `n_bins` bins. Make one with a `*_bins` function."""

    _codes: Codes = None  # for an x of dates or labels

    @property
    def n_bins(self) -> int:
        """The number of bins, known before tracing."""
        raise NotImplementedError

    def assign(self, x: ArrayLike) -> Array:
        """[n] The bin of each row of x, or `n_bins` for a row that has none."""
        rows = self._prepare(x)
        partition, padded = constant((self._coded(None), padded_queries(inputs.as_floats(rows), self)))
        return sharded_like(x, resized(partition._bins(padded), len(rows)))

    def _prepare(self, x: ArrayLike) -> AnyArray:
        """x as a matrix that this partition can take."""
        return inputs.as_matrix("x", inputs.encode(x, self._codes), in_place=True)

    def _coded(self, codes: Codes) -> "Partition":
        """Give the bins other codes. Programs get none, so that all dates and labels share their compiles."""
        return self if codes == self._codes else dataclasses.replace(self, _codes=codes)  # type: ignore[type-var]

    @program
    def _bins(self, x: Float[Array, "n d"]) -> Int[Array, " n"]:
        return jnp.where(jnp.isfinite(x).all(axis=1), self._locate(x), self.n_bins)

    def _locate(self, x: Array) -> Array:
        raise NotImplementedError

    def _broken(self) -> Array | bool:
        """Whether the partition was built from traced values that would otherwise have raised."""
        return False

    def _names(self) -> dict[int, str]:
        """A description of each bin that some x can fall into."""
        raise NotImplementedError


@pytree
class Whole(Partition):
    """One bin for all x, in any dimension."""

    _codes: Codes = static(default=None)

    @property
    def n_bins(self) -> int:
        return 1

    def _locate(self, x: Array) -> Array:
        return jnp.zeros(len(x), jnp.int32)

    def _names(self) -> dict[int, str]:
        return {0: "all x"}


@pytree
class Labels(Partition):
    """Each label is a bin."""

    n_labels: int = static()
    _codes: Codes = static(default=None)

    @property
    def n_bins(self) -> int:
        return self.n_labels

    def _prepare(self, x: ArrayLike) -> AnyArray:
        x = super()._prepare(x)
        if x.shape[1] != 1:
            raise ValueError(f"label_bins needs one label per row, but x has shape {x.shape}. Combine its columns.")
        return x

    def _locate(self, x: Array) -> Array:
        label = x[:, 0]
        known = (label >= 0) & (label < self.n_labels) & (label == jnp.floor(label))
        return jnp.where(known, label.astype(jnp.int32), self.n_labels)

    def _names(self) -> dict[int, str]:
        return {place: f"label {label}" for place, label in enumerate(self._labels or range(self.n_labels))}

    @property
    def _labels(self) -> tuple[str, ...] | None:
        """The names of the bins, unless they are known by their numbers."""
        return self._codes[0].labels if self._codes and isinstance(self._codes[0], Names) else None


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
    _codes: Codes = static(default=None)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(edges.shape[-1] + 1 for edges in self.edges)

    @property
    def n_bins(self) -> int:
        return math.prod(self._shape)

    def _prepare(self, x: ArrayLike) -> AnyArray:
        x = super()._prepare(inputs.match_columns(x, self.columns))
        if x.shape[1] != len(self.edges):
            raise ValueError(
                f"x has shape {x.shape}, but the partition has {len(self.edges)} dimension(s). "
                "Give x one row per point, and the partition one entry per column of x."
            )
        return x

    def _locate(self, x: Array) -> Array:
        box = jnp.zeros(len(x), jnp.int32)
        for column, edges in zip(x.T, self.edges, strict=True):
            box = descend(box, column, edges, self.even)
        return box

    def _broken(self) -> Array:
        faults = [jnp.isnan(edges).any() | (edges[..., 1:] < edges[..., :-1]).any() for edges in self.edges]
        return jnp.stack(faults).any()

    def _names(self) -> dict[int, str]:
        tables = [np.atleast_2d(edges) for edges in jax.device_get(self.edges)]
        boxes: dict[int, list[str]] = {0: []}
        for table, code in zip(tables, self._codes or [None] * len(tables), strict=True):
            shown = _edges_as_text(table, code)
            finer = {}
            for box, sides in boxes.items():
                ends = [-np.inf, *table[box % len(table)], np.inf]
                for j, (low, high) in enumerate(itertools.pairwise(ends)):
                    if low < high:
                        side = f"{'[' if j else '('}{shown[low]}, {shown[high]})"
                        finer[box * (len(ends) - 1) + j] = [*sides, side]
            boxes = finer
        return {box: " x ".join(sides) for box, sides in boxes.items()}


def _edges_as_text(table: np.ndarray, code: Code) -> dict[Any, str]:
    edges = table[np.isfinite(table)]
    digits = digits_for(table)
    texts = code.show(edges) if isinstance(code, Clock) else [f"{edge:.{digits}g}" for edge in edges]
    return {-np.inf: "-inf", np.inf: "inf"} | dict(zip(edges, texts, strict=True))


def descend(box: Int[Array, " n"], column: Array, edges: Array, even: bool = False) -> Int[Array, " n"]:
    """Refine box numbers by one more dimension, whose `edges` are a vector or have a row for each box so far."""
    n_edges = edges.shape[-1]
    # Compare in the coarser float, so that an x and an edge that were equal still are.
    dtype = min(float_dtype(column), float_dtype(edges), key=lambda dtype: dtype.itemsize)
    column = column.astype(dtype)
    edges = edges.astype(dtype)
    if edges.ndim == 1 and n_edges <= _FEW_EDGES:
        passed = count(edges[:, None] <= column[None, :], axis=0)
    elif even:
        passed = _passed_by_arithmetic(column, edges)
    else:
        passed = _passed_by_bisection(column, edges, box)
    return box * (n_edges + 1) + passed


def _passed_by_arithmetic(column: Array, edges: Array) -> Array:
    """Count the evenly spaced edges at or under each value.

    Arithmetic finds the nearest, which then decides the side.
    """
    last = len(edges) - 1
    nearest = jnp.round((column - edges[0]) * (last / (edges[-1] - edges[0])))
    nearest = jnp.nan_to_num(nearest).clip(0, last).astype(jnp.int32)
    return nearest + (take(edges, nearest) <= column).astype(jnp.int32)


def _passed_by_bisection(column: Array, edges: Array, box: Array) -> Array:
    n_edges = edges.shape[-1]
    first = box * n_edges if edges.ndim == 2 else 0
    passed = jnp.zeros_like(box)
    for bit in reversed(range(n_edges.bit_length())):
        probe = jnp.minimum(passed + (1 << bit), n_edges)
        passed = jnp.where(take(edges.ravel(), first + probe - 1) <= column, probe, passed)
    return passed


@differentiable_program
def quantile_edges(
    x: Float[Array, "n d"], mask: Bool[Array, " n"] | None, bins: AnyArray, *, shape: tuple[int, ...]
) -> tuple[Array, ...]:
    """Edges for traced counts `bins`, padded with +inf to the static `shape`."""
    used = jnp.isfinite(x).all(axis=1) & (True if mask is None else mask)
    box = jnp.zeros(len(x), jnp.int32)
    n_boxes = 1
    tables: list[Array] = []
    for column, parts, most_parts in zip(x.T, bins, shape, strict=True):
        start, ascending = sort_within(column, jnp.where(used, box, n_boxes), n_boxes)
        numbers = jnp.arange(1, most_parts, dtype=jnp.int32)
        edges = jax.vmap(_cut_run, (None, None, None, 0, 0))(ascending, parts, numbers, start[:-1], start[1:])
        tables.append(edges if tables else edges[0])
        box = descend(box, column, tables[-1])
        n_boxes *= most_parts
    return tuple(tables)


def _cut_run(values: Array, parts: Array, numbers: Array, start: Array, stop: Array) -> Array:
    """The edges with these numbers, of those that cut the ascending run `values[start:stop]` into so many parts."""
    share = numbers.astype(float) / parts.astype(float)
    target = start + jnp.round((stop - start).astype(float) * share).astype(jnp.int32)
    value = take(values, jnp.maximum(jnp.minimum(target, stop - 1), 0))
    both_sides = np.repeat([False, True], len(numbers))
    ties = search_sorted(constant(values), start, stop, jnp.tile(constant(value), 2), right=both_sides)
    before, after = ties.reshape(2, len(numbers))
    # Move to the nearer end of a run of ties, unless that leaves nothing on one side.
    after_is_better = (after - target < target - before) & (after < stop)
    place = jnp.where((before == start) | after_is_better, after, before)
    return jnp.where((numbers < parts) & (place < stop), take(values, place), jnp.inf)
