"""Work on a given device and in a given precision, whatever JAX's settings are. For host-side code only."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TypeVar

import jax
import numpy as np

from cops_jax._base import check_not_forked

B = TypeVar("B")


def float64(enabled: bool = True) -> AbstractContextManager[object]:
    """Set JAX's precision for a block. Never enter this inside a function that a user may trace."""
    home = "jax" if hasattr(jax, "enable_x64") else "jax.experimental"  # It moved in JAX 0.8.
    return importlib.import_module(home).enable_x64(enabled)


def host_device() -> jax.Device:
    """This process's CPU, or its first device if JAX was started without a CPU backend."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = jax.local_devices()[0]
    if device.platform == "tpu":
        warnings.warn(
            "JAX has no CPU backend here, so this runs on a TPU, where float64 may fail. Set JAX_PLATFORMS=tpu,cpu.",
            stacklevel=2,
        )
    return device


def default_device() -> jax.Device:
    """Where this thread's work would run: on a GPU if there is one, unless the caller chose another device."""
    check_not_forked()
    chosen = jax.default_device.value
    if isinstance(chosen, jax.Device):
        return chosen
    try:
        return jax.local_devices(backend=chosen)[0]
    except RuntimeError:  # The caller named a platform that this machine lacks.
        return host_device()


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute on the CPU, apart from the caller's default device, mesh, transfer guard and promotion rules."""
    check_not_forked()
    with on_device(host_device()):
        yield


@contextlib.contextmanager
def on_device(device: jax.Device) -> Iterator[None]:
    """`on_host`, for any one device."""
    with (
        without_mesh(),
        jax.default_device(device),
        jax.transfer_guard("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@contextlib.contextmanager
def host_float64() -> Iterator[None]:
    """Compute in float64 on the CPU: it is slow on most GPUs, and a TPU lacks some of it."""
    with on_host(), float64():
        yield


def without_mesh() -> AbstractContextManager[object]:
    """Unset the mesh for a block.

    Enter it even if none is set, so that calls with and without one share compiled code.
    """
    try:
        return jax.set_mesh(None)
    except ValueError:  # Older JAX takes only a mesh.
        return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def in_numpy(band: B) -> B:
    """The band with NumPy's arrays, which keep float64 whatever JAX's setting."""
    return jax.tree.map(np.array, jax.device_get(band))
