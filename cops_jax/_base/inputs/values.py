"""Checks on the values of data and weights. Traced values pass, and of those on a device only a summary is fetched."""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base import fetch, in_place, is_traced
from cops_jax._base.inputs.arrays import AnyArray, as_array, as_mask, as_pairs, as_vector, float_dtype

X64_CURE = 'turn on float64 with jax.config.update("jax_enable_x64", True)'

_SAMPLE = 4096

_FLOAT32 = np.finfo(np.float32)
_STEP = float(_FLOAT32.smallest_subnormal)


def as_sample(x: Any, y: Any, mask: Any = None, *, in_place: bool = False) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Checked x [n, d], y [n] and mask, with at least one row."""
    x, y = as_pairs(x, y, in_place=in_place)
    if not len(y):
        raise ValueError(f"There are no rows: x has shape {x.shape} and y has shape {y.shape}. Give at least one.")
    mask = as_mask("mask", mask, len(y), in_place=in_place)
    check_finite("x", x, mask)
    check_finite("y", y, mask)
    return x, y, mask


def _extremes(xp: ModuleType, values: AnyArray, mask: AnyArray = None) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The least value, the largest, and whether one is NaN. Across shards, XLA's min and max can drop a NaN."""
    if mask is not None and xp is jnp:  # On the host, masked rows are passed over when the bad row is looked for.
        values = xp.where(mask.reshape(-1, *(1,) * (values.ndim - 1)), values, values[mask.argmax()][None])
    return values.min(), values.max(), xp.isnan(values).any()


def lies_within(values: AnyArray, low: AnyArray, high: AnyArray, mask: AnyArray) -> bool:
    """A quick test that passes only if all values are in [low, high], but for masked ones."""
    least, most, has_nan = map(fetch, in_place(_extremes, values, *([] if mask is None else [mask])))
    return bool(low <= least and most <= high and not has_nan)


def reject_rows(bad: AnyArray, mask: AnyArray, values: AnyArray, message: str) -> None:
    """Raise `message`, filled in with the first {row} that is bad and not masked, and its {value}."""
    if is_traced(bad, mask) or not bad.any():
        return
    mask = jax.device_get(mask)
    rows = bad.reshape(len(bad), -1).any(axis=1)
    rows = np.flatnonzero(rows if mask is None else rows & mask)
    if len(rows):
        raise ValueError(message.format(row=rows[0], value=np.squeeze(values[rows[0]])))


def check_finite(name: str, values: AnyArray, mask: AnyArray = None) -> None:
    """Refuse NaN and infinity, and values that would become infinite in JAX's precision."""
    if is_traced(values, mask) or values.dtype.kind != "f" or not values.size:
        return
    largest = np.finfo(float_dtype(values)).max
    if lies_within(values, -largest, largest, mask):
        return
    values = jax.device_get(values)
    message = name + " is {value} at row {row}, counting from 0. "
    reject_rows(~np.isfinite(values), mask, values, message + "Remove or fill in such rows.")
    reject_rows(np.abs(values) > largest, mask, values, message + f"That overflows float32: rescale, or {X64_CURE}.")


def _is_no_label(xp: ModuleType, x: AnyArray, labels: int) -> AnyArray:
    return (x < 0) | (x >= labels) | (x != xp.floor(x))


def check_labels(x: AnyArray, labels: int, mask: AnyArray) -> None:
    """Refuse anything but the integers from 0 to `labels` - 1."""
    if is_traced(x, mask):
        return
    bad = in_place(_is_no_label, x.astype(np.int32) if x.dtype == bool else x, labels=labels)
    if not lies_within(bad, False, False, mask):
        message = f"x is {{value}} at row {{row}}, but labels are the integers 0 to {labels - 1}. "
        reject_rows(jax.device_get(bad), mask, jax.device_get(x), message + "Use label_bins(x) for other labels.")


def check_precision(
    name: str, values: AnyArray, dtype: np.dtype, mask: AnyArray = None, *, detail: AnyArray = None, parts: Any = 10
) -> None:
    """Refuse a cast to float32 that blurs the values on the size of `detail`, or else of so many `parts` of their bulk.

    Rounding a few lone outliers does no harm, so they pass unless they melt into one another.
    """
    if is_traced(values, detail, mask) or dtype == np.float64 or values.dtype == dtype:
        return
    sample = rows_on_host(values, some_rows(len(values), mask, _SAMPLE))
    if not len(sample):
        return
    if detail is None:
        bulk = np.ptp(np.quantile(sample, [0.1, 0.9], axis=0), axis=0)
        detail = np.where(bulk > 0, bulk, np.ptp(sample, axis=0)) / np.asarray(parts)
    for column, size in zip(sample.T, np.broadcast_to(detail, sample.shape[1]), strict=True):
        error = np.abs(column - column.astype(dtype))
        blurred = column[error > 0.005 * size]
        melted = len(np.unique(blurred)) - len(np.unique(blurred.astype(dtype)))
        if size > 0 and (len(blurred) > len(column) / 10 or melted >= 5):
            raise ValueError(
                f"float32 would move {name} by up to {error.max():.3g}, which is too coarse for detail of size "
                f"{size:.3g}. Subtract a constant from {name}, or {X64_CURE} and fit in float64."
            )


def some_rows(n: int, mask: AnyArray, most: int) -> np.ndarray:
    """The places of up to so many of the rows in use, evenly spaced."""
    rows = np.arange(n, dtype=np.int32) if mask is None else np.flatnonzero(jax.device_get(mask))
    return rows[:: len(rows) // most + 1]


def rows_on_host(values: AnyArray, rows: np.ndarray) -> np.ndarray:
    """The rows at these places, as a float64 matrix."""
    sample = jax.device_get(in_place(_rows_of, values, rows)).astype(np.float64)
    return sample if sample.ndim == 2 else sample[:, None]


def _rows_of(_: ModuleType, values: AnyArray, rows: AnyArray) -> AnyArray:
    return values[rows]


def as_bounds(bounds: Any, y: AnyArray, mask: AnyArray) -> AnyArray:
    """The pair (low, high), which y must respect, rounded outward to y's precision. None is no bound."""
    dtype = float_dtype(y)
    line = np.array([-np.inf, np.inf])
    if bounds is None:
        return line.astype(dtype)
    if isinstance(bounds, list | tuple) and len(bounds) == 2:
        bounds = [end if end is not None else limit for end, limit in zip(bounds, (-np.inf, np.inf), strict=True)]
    array = as_array("bounds", bounds)
    if array.shape != (2,) or not (is_traced(array) or array[0] < array[1]):
        raise ValueError(f"bounds must be a pair (low, high) with low < high; got {bounds}.")
    if is_traced(array):
        return array.astype(dtype)
    with np.errstate(over="ignore"):
        cast = array.astype(dtype)
    cast = np.where([cast[0] > array[0], cast[1] < array[1]], np.nextafter(cast, line.astype(dtype)), cast)
    if not is_traced(y, mask) and not lies_within(y, cast[0], cast[1], mask):
        y = jax.device_get(y)
        rounded = y.astype(dtype)
        low, high = array
        message = f"y is {{value}} at row {{row}}, outside bounds=({low:g}, {high:g}). Widen them or correct the row."
        reject_rows((rounded < cast[0]) | (rounded > cast[1]), mask, y, message)
    return cast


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


def _cast(xp: ModuleType, weights: AnyArray, dtype: np.dtype) -> AnyArray:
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


def _any_counts(xp: ModuleType, weights: AnyArray, *marks: AnyArray) -> AnyArray:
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
