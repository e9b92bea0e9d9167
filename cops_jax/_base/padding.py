"""Padding to a few sizes, so that samples of nearly the same size share compiled code."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base.plan import current_plan, running_on
from cops_jax._base.pytree import is_traced

T = TypeVar("T")


def padded_size(rows: int) -> int:
    """128, a multiple of 256, or one of 4 sizes in each doubling. Many rows are left alone: copying them costs more."""
    step = 128 if rows <= 128 else 1 if rows > 2**16 else 1 << max((rows - 1).bit_length() - 3, 8)
    return max(-(-rows // step), 1) * step


def suits_numpy(array: Any) -> bool:
    """Whether NumPy should work on an array: it is on the host, or so small that a copy costs less than a compile."""
    if not isinstance(array, jax.Array):
        return True
    if is_traced(array) or len(array.sharding.device_set) > 1:
        return False
    (device,) = array.devices()
    with running_on(device if array.committed else None):
        return array.size <= current_plan().copied


def is_tied_elsewhere(array: jax.Array) -> bool:
    """Whether an array is committed to another device than the one that a NumPy copy of it would go to."""
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        default = jax.local_devices(backend=default)[0]
    return array.committed and array.devices() != {default}


def to_numpy(array: Any) -> np.ndarray:
    """A view of an array on the host, or a copy of one that is not."""
    with jax.transfer_guard("allow"):
        return np.asarray(array)


def in_place(function: Callable[..., T], *arrays: Any, **options: Any) -> T:
    """`function(numpy, *arrays)` with NumPy, which needs no compile, if that suits them all; or else with JAX.

    If any of the arrays is JAX's, so is the result, and it lies on their device.
    """
    if not all(map(suits_numpy, arrays)):
        with jax.transfer_guard("allow"):  # Arrays from the host join those on the device.
            return _jitted(function, **options)(*arrays)
    with np.errstate(all="ignore"):
        found = function(np, *map(to_numpy, arrays), **options)
    on_device = [array for array in arrays if isinstance(array, jax.Array)]
    if not on_device:
        return found
    return jax.device_put(found, next((array.sharding for array in on_device if is_tied_elsewhere(array)), None))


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
