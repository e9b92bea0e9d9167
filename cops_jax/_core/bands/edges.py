"""The edges of boxes: finding a row's box among them, and placing them at quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, Int, count, program, search_sorted, sort_within, take
from cops_jax._base.inputs import AnyArray, float_dtype

_FEW_EDGES = 16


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
    """The nearest edge is found by arithmetic, and then decides the side itself."""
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


@program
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
    before, after = search_sorted(values, start, stop, jnp.tile(value, 2), right=both_sides).reshape(2, len(numbers))
    # Move to the nearer end of a run of ties, unless that leaves nothing on one side.
    after_is_better = (after - target < target - before) & (after < stop)
    place = jnp.where((before == start) | after_is_better, after, before)
    return jnp.where((numbers < parts) & (place < stop), take(values, place), jnp.inf)
