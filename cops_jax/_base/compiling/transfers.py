"""Arrays between NumPy and JAX, and small work on them: with NumPy where that spares a compile.

JAX may read a NumPy argument after a call has returned, or even keep its memory as that of a result. By then its owner
may have written to it. So JAX gets only copies, which `detached` makes.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base.arrays.pytree import is_traced
from cops_jax._base.compiling.forks import check_not_forked, note_use_of_jax
from cops_jax._base.plan import current_plan, running_on

T = TypeVar("T")


def detached(tree: T) -> T:
    """The same pytree with a copy of each NumPy array."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(isinstance(leaf, np.ndarray) for leaf in leaves):  # Rebuilding a stream's state would slow each step.
        return tree
    return jax.tree.unflatten(structure, [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves])


def to_device(tree: T, device: Any = None) -> T:
    """JAX arrays that share no memory with NumPy's."""
    note_use_of_jax()
    return jax.device_put(detached(tree), device)


def namespace_of(*values: object) -> ModuleType:
    """`jax.numpy` if any of these is an array of JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def indexed(array: Any, index: Any) -> Any:
    """`array[index]`, for an index that a user gave."""
    if not isinstance(array, jax.Array):
        return array[index]
    check_not_forked()
    return array[detached(index)]


def spread(array: Any, shape: tuple[int, ...]) -> Any:
    """An array broadcast to a shape, in its own library."""
    if array.shape == shape:
        return array
    if not isinstance(array, jax.Array):
        return np.broadcast_to(array, shape)
    check_not_forked()
    return jnp.broadcast_to(array, shape)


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


def fetch(value: Any) -> Any:
    """A JAX array as a NumPy array, by a transfer that JAX's guard allows. Anything else stays as it is."""
    return jax.device_get(value) if isinstance(value, jax.Array) else value


def to_numpy(array: Any) -> np.ndarray:
    """A view of an array on the host, or a copy of one that is not."""
    if isinstance(array, np.ndarray):
        return array
    with jax.transfer_guard("allow"):
        return np.asarray(array)


def in_place(function: Callable[..., T], *arrays: Any, **options: Any) -> T:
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
