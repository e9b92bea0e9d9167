"""Arrays between NumPy and JAX, and small work on them, such as padding: with NumPy where that spares a compile.

JAX may read a NumPy argument after a call has returned, or even keep its memory as that of a result. By then its owner
may have written to it. So JAX gets only copies, which `detached` makes.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base.plan import current_plan, running_on
from cops_jax._base.pytrees import AnyArray, is_traced

_process = {"used_jax": False, "forked_after_use": False}

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _process.update(forked_after_use=_process["used_jax"]))

T = TypeVar("T")


def note_use_of_jax() -> None:
    """Call this before making a JAX array. That starts JAX's threads, though it works in a forked process too."""
    _process["used_jax"] = True


def check_not_forked() -> None:
    """Call this before computing. JAX's threads do not survive a fork, and a child would wait for them forever."""
    if _process["forked_after_use"]:
        raise RuntimeError(
            "This process was forked from one that had used cops_jax, so JAX would hang here. Start workers with "
            'multiprocessing.get_context("spawn"), or with joblib\'s default backend.'
        )
    note_use_of_jax()


def detached(tree: T) -> T:
    """Copy each NumPy array of a pytree."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(isinstance(leaf, np.ndarray) for leaf in leaves):  # Rebuilding a stream's state would slow each step.
        return tree
    return jax.tree.unflatten(structure, [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves])


def to_device(tree: T, device: jax.Device | None = None) -> T:
    """JAX arrays that share no memory with NumPy's."""
    note_use_of_jax()
    return jax.device_put(detached(tree), device)


def namespace_of(*values: object) -> ModuleType:
    """`jax.numpy` if any of these is an array of JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def indexed(array: AnyArray, index: Any) -> AnyArray:
    """`array[index]`, for an index that a user gave."""
    if not isinstance(array, jax.Array):
        return array[index]
    check_not_forked()
    return array[detached(index)]


def spread(array: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    """An array broadcast to a shape, in its own library."""
    if array.shape == shape:
        return array
    if not isinstance(array, jax.Array):
        return np.broadcast_to(array, shape)
    check_not_forked()
    return jnp.broadcast_to(array, shape)


def suits_numpy(array: AnyArray) -> bool:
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


def fetch(value: Any) -> Any:
    """A JAX array as a NumPy array, by a transfer that JAX's guard allows. Anything else stays as it is."""
    return jax.device_get(value) if isinstance(value, jax.Array) else value


def to_numpy(array: AnyArray) -> np.ndarray:
    """A view of an array on the host, or a copy of one that is not."""
    if isinstance(array, np.ndarray):
        return array
    with jax.transfer_guard("allow"):
        return np.asarray(array)


def in_place(function: Callable[..., T], *arrays: AnyArray, **options: Any) -> T:
    """`function(numpy, *arrays)` with NumPy, which needs no compile, if that suits them all; or else with JAX.

    If any of the arrays is JAX's, so is the result, and it lies on their device.
    """
    if not all(map(suits_numpy, arrays)):
        check_not_forked()
        with jax.transfer_guard("allow"):  # Arrays from the host join those on the device.
            return _jitted(function, **options)(*detached(arrays))
    with np.errstate(all="ignore"):
        found = function(np, *map(to_numpy, arrays), **options)
    on_device = [array for array in arrays if isinstance(array, jax.Array)]
    if not on_device:
        return found
    return to_device(found, next((array.sharding for array in on_device if is_tied_elsewhere(array)), None))


@functools.lru_cache(maxsize=256)
def _jitted(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    return jax.jit(functools.partial(function, jnp, **options))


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
    """Cut each array, or pad it with `fill`, to `size` entries."""
    arrays, structure = jax.tree.flatten(tree)
    if all(array.shape[axis] == size for array in arrays):
        return tree
    return jax.tree.unflatten(structure, in_place(_resize_each, *arrays, size=size, fill=fill, axis=axis))


def _resize_each(xp: ModuleType, *arrays: AnyArray, **options: AnyArray) -> list[AnyArray]:
    return [_resize(xp, array, **options) for array in arrays]


def padded_queries(x: AnyArray, *others: Any, fewest: int = 4096) -> AnyArray:
    """Queries followed by some that have no bin. Under tracing, or if `fewest` is 0, there is one such at most."""
    if is_traced(x, others) or not fewest:
        return resized(x, max(len(x), 1), np.inf)
    return resized(x, padded_size(max(len(x), fewest)), np.inf)


def _resize(xp: ModuleType, array: AnyArray, size: int, fill: AnyArray, axis: int) -> AnyArray:
    if size < array.shape[axis]:
        return array[(slice(None),) * axis + (slice(size),)]
    if xp is np:  # NumPy's own `pad` is slow on small arrays.
        shape = [size - length if along == axis else length for along, length in enumerate(array.shape)]
        return np.concatenate([array, np.full(shape, fill, array.dtype)], axis)
    widths = [(0, size - length if along == axis else 0) for along, length in enumerate(array.shape)]
    return xp.pad(array, widths, constant_values=array.dtype.type(fill))


def stack(trees: Sequence[T]) -> T:
    """Stack pytrees of one structure along a new first axis."""
    return jax.tree.map(lambda *leaves: in_place(_stack, *leaves), *trees)


def _stack(xp: ModuleType, *arrays: AnyArray) -> AnyArray:
    return xp.stack(arrays)
