"""Small work on arrays in a plain call: with NumPy where that spares a compile, and else where the arrays lie."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base.arrays.pytree import is_traced
from cops_jax._base.plan import current_plan, running_on

T = TypeVar("T")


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
