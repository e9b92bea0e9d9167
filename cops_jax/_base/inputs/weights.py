"""Checks on weights, and a cast that loses none of them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base import in_place, is_traced
from cops_jax._base.inputs.arrays import AnyArray, as_vector
from cops_jax._base.inputs.values import lies_within, reject_rows

_FLOAT32 = np.finfo(np.float32)
_STEP = float(_FLOAT32.smallest_subnormal)


def as_weights(values: Any, rows: int, dtype: np.dtype, mask: AnyArray = None, name: str = "weights") -> AnyArray:
    """One finite weight of at least 0 for each row, or None."""
    if values is None:
        return None
    weights = as_vector(name, values, in_place=True)
    if len(weights) != rows:
        raise ValueError(f"{name} has shape {weights.shape}. Give one weight for each of the {rows} rows.")
    largest = np.finfo(dtype).max
    if not is_traced(weights, mask) and rows and not lies_within(weights, 0, largest, mask):
        found = jax.device_get(weights)
        where = name + " is {value} at row {row}, counting from 0. "
        unsound = ~(found >= 0) | np.isinf(found)
        reject_rows(unsound, mask, found, where + "A weight is a ratio of densities: finite, and at least 0.")
        overflow = f"That overflows {dtype}: divide all weights by one constant."
        reject_rows(found > largest, mask, found, where + overflow)
    return weights if weights.dtype == dtype else in_place(_cast, weights, dtype=np.dtype(dtype))


def _cast(xp: Any, weights: AnyArray, dtype: np.dtype) -> AnyArray:
    """A positive weight stays positive, and within a step of the subnormals. XLA's own cast makes those 0."""
    cast = weights.astype(dtype)
    if xp is np:
        return np.where((weights > 0) & (cast == 0), np.finfo(dtype).smallest_subnormal, cast)
    if weights.dtype == np.float64:
        is_subnormal = (weights.view(np.int64) > 0) & (weights < float(_FLOAT32.tiny))
        steps = xp.maximum(xp.where(is_subnormal, weights / _STEP, 0).round(), 1)
        return xp.where(is_subnormal, steps.astype(np.int32).view(np.float32), cast)
    if weights.dtype in (np.float32, jnp.bfloat16) and dtype == np.float64:
        steps = weights.astype(np.float32).view(np.int32)
        is_subnormal = (steps > 0) & (steps < 2**_FLOAT32.nmant)
        return xp.where(is_subnormal, steps.astype(dtype) * _STEP, cast)
    return cast


def _any_counts(xp: Any, weights: AnyArray, *marks: AnyArray) -> AnyArray:
    """Whether a marked weight is above the smallest float, which may stand for any less."""
    steps = weights.view(f"int{8 * weights.dtype.itemsize}")
    return functools.reduce(xp.logical_and, marks, steps > 1).any()


def check_some_weight(weights: AnyArray, mask: AnyArray, ranked: AnyArray) -> None:
    """Refuse weights that leave nothing to rank against."""
    marks = [mark for mark in (mask, ranked) if mark is not None]
    if weights is None or is_traced(weights, marks):
        return
    if not jax.device_get(in_place(_any_counts, weights, *marks)):
        raise ValueError(
            f"The weights of the ranked rows are all zero in {weights.dtype}. Give some a positive weight, "
            "or multiply all by one constant."
        )
