"""Padding to a few sizes, so that samples of nearly the same size share compiled code."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base.plan import PLANS, current_plan
from cops_jax._base.pytree import is_traced

T = TypeVar("T")


def padded_size(rows: int) -> int:
    """128, a multiple of 256, or one of 4 sizes in each doubling. Many rows are left alone: copying them costs more."""
    step = 128 if rows <= 128 else 1 if rows > 2**16 else 1 << max((rows - 1).bit_length() - 3, 8)
    return max(-(-rows // step), 1) * step


def is_on_host(array: Any) -> bool:
    """Whether NumPy can read an array where it lies, and a new array would lie on the same device."""
    if not isinstance(array, jax.Array):
        return True
    if is_traced(array) or current_plan() is not PLANS["cpu"] or len(array.sharding.device_set) > 1:
        return False
    (device,) = array.devices()
    return device.platform == "cpu" and (not array.committed or device == jax.local_devices()[0])


def in_place(function: Callable[..., T], *arrays: Any, **options: Any) -> T:
    """`function(numpy, *arrays)` where the arrays lie: with NumPy on the host, which needs no compile, or else JAX.

    The result is JAX's if any of the arrays is.
    """
    if not all(map(is_on_host, arrays)):
        with jax.transfer_guard("allow"):  # Arrays from the host join those on the device.
            return _jitted(function, **options)(*arrays)
    with np.errstate(all="ignore"):
        found = function(np, *map(np.asarray, arrays), **options)
    return jax.device_put(found) if any(isinstance(array, jax.Array) for array in arrays) else found


@functools.lru_cache(maxsize=256)
def _jitted(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    return jax.jit(functools.partial(function, jnp, **options))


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
    widths = [(0, size - length if along == axis else 0) for along, length in enumerate(array.shape)]
    return xp.pad(array, widths, constant_values=array.dtype.type(fill))


def stack(trees: Sequence[T]) -> T:
    """Like pytrees as one, with a new first axis."""
    return jax.tree.map(lambda *leaves: in_place(_stack, *leaves), *trees)


def _stack(xp: Any, *arrays: Any) -> Any:
    return xp.stack(arrays)
