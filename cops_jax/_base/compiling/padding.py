"""Padding to a few sizes, so that samples of nearly the same size share compiled code."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from cops_jax._base.arrays.pytree import is_traced
from cops_jax._base.compiling.transfers import in_place

T = TypeVar("T")


def padded_size(rows: int) -> int:
    """128, a multiple of 256, or one of 4 sizes in each doubling. Many rows are left alone: copying them costs more."""
    if rows <= 128:
        return 128
    if rows > 2**16:
        return rows
    next_power_of_two = 1 << (rows - 1).bit_length()
    step = max(next_power_of_two // 8, 256)
    return math.ceil(rows / step) * step


def resized(tree: T, size: int, fill: Any = 0, axis: int = 0) -> T:
    """Each array cut, or padded with `fill`, to `size` entries."""
    arrays, structure = jax.tree.flatten(tree)
    if all(array.shape[axis] == size for array in arrays):
        return tree
    return jax.tree.unflatten(structure, in_place(_resize_each, *arrays, size=size, fill=fill, axis=axis))


def _resize_each(xp: Any, *arrays: Any, **options: Any) -> list[Any]:
    return [_resize(xp, array, **options) for array in arrays]


def padded_queries(x: Any, *others: Any, fewest: int = 4096) -> Any:
    """Queries followed by some that have no bin. Under tracing, or if `fewest` is 0, there is one such at most."""
    if is_traced(x, others) or not fewest:
        return resized(x, max(len(x), 1), np.inf)
    return resized(x, padded_size(max(len(x), fewest)), np.inf)


def _resize(xp: Any, array: Any, size: int, fill: Any, axis: int) -> Any:
    if size < array.shape[axis]:
        return array[(slice(None),) * axis + (slice(size),)]
    if xp is np:  # NumPy's own `pad` is slow on small arrays.
        shape = [size - length if along == axis else length for along, length in enumerate(array.shape)]
        return np.concatenate([array, np.full(shape, fill, array.dtype)], axis)
    widths = [(0, size - length if along == axis else 0) for along, length in enumerate(array.shape)]
    return xp.pad(array, widths, constant_values=array.dtype.type(fill))


def stack(trees: Sequence[T]) -> T:
    """Like pytrees as one, with a new first axis."""
    return jax.tree.map(lambda *leaves: in_place(_stack, *leaves), *trees)


def _stack(xp: Any, *arrays: Any) -> Any:
    return xp.stack(arrays)
