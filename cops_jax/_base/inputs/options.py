"""Checks on the arguments that are not data."""

import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base import is_traced
from cops_jax._base.inputs.arrays import AnyArray, as_array, float_dtype


def is_usable_width(h: AnyArray) -> AnyArray:
    """Whether bandwidths leave room, within the range of floats, for the search's steps and windows."""
    limits = np.finfo(float_dtype(h))
    return (h > limits.tiny * 2.0**24) & (h < limits.max / 2.0**10)


def as_positive(name: str, values: Any, size: int | None = None, each: str = "") -> AnyArray:
    """A positive scalar or vector. With `size`, a vector of that length, broadcast if need be."""
    array = as_array(name, values)
    if array.ndim > 1 or not array.size or (size is not None and array.size not in (1, size)):
        wanted = "a non-empty list" if size is None else f"one for each of the {size} {each}"
        raise ValueError(f"{name} has shape {array.shape}. Give one number, or {wanted}.")
    if not is_traced(array):
        if not ((array > 0) & np.isfinite(array)).all():
            raise ValueError(f"{name} must be positive and finite; got {values}.")
        if not is_usable_width(array).all():
            raise ValueError(f"{name} = {values} is beyond the range of {float_dtype(array)}. Rescale the data.")
    array = array.reshape(-1)
    return array if size in (None, array.size) else array.repeat(size)


def as_alpha(alpha: Any, *, scalar: bool = False) -> AnyArray:
    """A miscoverage level in (0, 1), or a vector of them."""
    array = as_array("alpha", alpha)
    if array.ndim > (0 if scalar else 1) or not array.size:
        raise ValueError(f"alpha has shape {array.shape}. Give one number{'' if scalar else ' or a list of them'}.")
    if not is_traced(array) and not ((array > 0) & (array < 1)).all():
        raise ValueError(f"alpha must lie strictly between 0 and 1; got {alpha}. For 90% coverage use alpha=0.1.")
    array = array.astype(float_dtype(array))
    return array if is_traced(array) else np.maximum(array, np.finfo(array.dtype).tiny)


def as_delta(delta: Any) -> AnyArray:
    """The chance, in (0, 1), that a sample leaves some bin short of its coverage."""
    array = as_array("delta", delta)
    if array.ndim or not (is_traced(array) or 0 < array < 1):
        raise ValueError(f"delta must be one number strictly between 0 and 1; got {delta}. To be 95% sure, give 0.05.")
    array = array.astype(float_dtype(array))
    return array if is_traced(array) else np.maximum(array, np.finfo(array.dtype).tiny)


def as_count(name: str, value: object) -> int:
    """A positive whole number that is known before tracing, because it sets a shape."""
    if is_traced(value):
        raise ValueError(f"{name} sets an array's shape, so it cannot be traced. Name it in static_argnames.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = jax.device_get(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1; got {value!r}.")
    return int(value)


def as_whole(whole: Any) -> bool | None:
    """Whether y is a whole number, or None if that is left to its values."""
    if whole not in (True, False, None):
        raise ValueError(f"whole must be True, False, or None to let the values of y decide; got {whole!r}.")
    return None if whole is None else bool(whole)


def check_choice(name: str, value: object, allowed: Collection[str]) -> None:
    """Refuse anything but one of the allowed names."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, allowed))}.")


def check_key(key: object) -> None:
    """Refuse anything but one JAX random key."""
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not typed and not (dtype == np.uint32 and shape in ((2,), (4,))):
        raise ValueError("key must be one JAX random key, such as jax.random.key(0).")
