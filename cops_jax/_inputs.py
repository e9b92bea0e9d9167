"""Checks on what users pass in. Shapes are always checked; values whenever they are concrete."""

import numbers
from collections.abc import Collection
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike as NumpyArrayLike

ArrayLike: TypeAlias = jax.Array | NumpyArrayLike
AnyArray: TypeAlias = Any
"""A NumPy array if the values are concrete, and a JAX tracer if not."""

X64_CURE = 'turn on float64 with jax.config.update("jax_enable_x64", True)'


def is_traced(*values: Any) -> bool:
    """Whether any of these pytrees holds a value that is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_array(name: str, values: Any) -> AnyArray:
    """Numbers from an array, a list or a pandas object. Missing values become NaN."""
    if isinstance(values, jax.core.Tracer):
        return values
    if isinstance(values, list | tuple) and is_traced(values):
        return jnp.asarray(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype == object and hasattr(values, "to_numpy"):
            array = values.to_numpy(na_value=np.nan)
        if array.dtype.kind in "OV" and not any(isinstance(item, str) for item in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must hold real numbers, not {array.dtype} values. Convert it first, "
            "or use cops_jax.sklearn.COPSRegressor for categorical columns."
        )
    return array


def float_dtype(*arrays: AnyArray) -> np.dtype:
    """The dtype to compute in: by JAX's rules, but at least float32."""
    floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)] or [np.dtype(np.float64)]
    return jax.dtypes.canonicalize_dtype(np.float64 if any(d == np.float64 for d in floats) else np.float32)


def as_vector(name: str, values: Any) -> AnyArray:
    """A vector [n], which may also be given as a column or, for one value, a scalar."""
    array = as_array(name, values)
    if array.ndim > 2 or array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {array.shape}. Give one number per row: shape (n,) or (n, 1).")
    return array.reshape(-1)


def as_matrix(name: str, values: Any) -> AnyArray:
    """A matrix [n, d], where a vector is one column and a scalar one row."""
    array = as_array(name, values)
    if array.ndim > 2 or array.shape[1:] == (0,):
        raise ValueError(f"{name} has shape {array.shape}. Give shape (n,) or (n, d).")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def as_mask(name: str, values: Any, rows: int) -> AnyArray:
    """A boolean vector with one entry per row, or None."""
    if values is None:
        return None
    mask = as_vector(name, values)
    if mask.dtype != bool or len(mask) != rows:
        raise ValueError(f"{name} is {mask.dtype} of shape {mask.shape}. Give booleans of shape ({rows},).")
    return mask


def as_sample(x: Any, y: Any, mask: Any = None) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Checked x [n, d], y [n] and mask, with at least one row."""
    x, y = as_pairs(x, y)
    if not len(y):
        raise ValueError(f"There are no rows: x has shape {x.shape} and y has shape {y.shape}. Give at least one.")
    mask = as_mask("mask", mask, len(y))
    check_finite("x", x, mask)
    check_finite("y", y, mask)
    return x, y, mask


def as_pairs(x: Any, y: Any) -> tuple[AnyArray, AnyArray]:
    """x [n, d] and y [n] of one length."""
    x = as_array("x", x)
    matrix, y = as_matrix("x", x), as_vector("y", y)
    if len(matrix) != len(y):
        raise ValueError(f"x has shape {x.shape} but y has shape {y.shape}. Give one y for each row of x.")
    return matrix, y


def column_names(x: Any) -> tuple[str, ...] | None:
    """A frame's column names, if they are all text."""
    names = tuple(getattr(x, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def match_columns(x: Any, names: tuple[str, ...] | None) -> Any:
    """Put a frame's columns into the order that was fitted."""
    given = column_names(x)
    if names is None or given is None or given == names:
        return x
    if sorted(given) != sorted(names) or len(set(names)) < len(names):
        raise ValueError(f"x has the columns {list(given)}, but {list(names)} were fitted. Pass exactly those.")
    return x[list(names)]


def reject_rows(bad: AnyArray, mask: AnyArray, values: AnyArray, message: str) -> None:
    """Raise `message`, filled in with the first {row} that is bad and not masked, and its {value}."""
    if is_traced(bad, mask) or not bad.any():
        return
    rows = bad.reshape(len(bad), -1).any(axis=1)
    rows = np.flatnonzero(rows if mask is None else rows & mask)
    if len(rows):
        raise ValueError(message.format(row=rows[0], value=np.squeeze(values[rows[0]])))


def check_finite(name: str, values: AnyArray, mask: AnyArray = None) -> None:
    """Refuse NaN and infinity, and values that would become infinite in JAX's precision."""
    if is_traced(values) or values.dtype.kind != "f" or not values.size:
        return
    largest = np.finfo(float_dtype(values)).max
    if -largest <= values.min() and values.max() <= largest:
        return
    message = name + " is {value} at row {row}, counting from 0. "
    reject_rows(~np.isfinite(values), mask, values, message + "Remove or fill in such rows.")
    reject_rows(np.abs(values) > largest, mask, values, message + f"That overflows float32: rescale, or {X64_CURE}.")


def check_precision(name: str, values: AnyArray, dtype: np.dtype, scale: AnyArray, mask: AnyArray = None) -> None:
    """Refuse a cast to float32 that blurs the values on the size of `scale`.

    Rounding a few lone outliers does no harm, so they pass unless they melt into one another.
    """
    if is_traced(values, scale, mask) or dtype == np.float64 or values.dtype == dtype:
        return
    sample = _some_rows(values, mask)
    for column, size in zip(sample.T, np.broadcast_to(scale, sample.shape[1]), strict=True):
        error = np.abs(column - column.astype(dtype))
        blurred = column[error > 0.005 * size]
        melted = len(np.unique(blurred)) - len(np.unique(blurred.astype(dtype)))
        if size > 0 and (len(blurred) > len(column) / 10 or melted >= 5):
            raise ValueError(
                f"float32 would move {name} by up to {error.max():.3g}, which is too coarse for detail of size "
                f"{size:.3g}. Subtract a constant from {name}, or {X64_CURE} and fit in float64."
            )


def _some_rows(values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """A few thousand of the rows in use, as a float64 matrix."""
    values = values if mask is None else values[mask]
    values = values[:: len(values) // 4096 + 1].astype(np.float64)
    return values if values.ndim == 2 else values[:, None]


def spread(values: AnyArray, mask: AnyArray = None) -> AnyArray:
    """The range of the bulk of each column, as a scale for `check_precision`; 0 if it is not known."""
    if is_traced(values, mask) or not len(sample := _some_rows(values, mask)):
        return np.zeros(1)
    bulk = np.ptp(np.quantile(sample, [0.1, 0.9], axis=0), axis=0)
    return np.where(bulk > 0, bulk, np.ptp(sample, axis=0))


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


def as_bounds(bounds: Any, y: AnyArray, mask: AnyArray) -> AnyArray:
    """The pair (low, high), which y must respect, rounded outward to y's precision. None is no bound."""
    dtype, line = float_dtype(y), np.array([-np.inf, np.inf])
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
    if not is_traced(y):
        rounded, (low, high) = y.astype(dtype), array
        message = f"y is {{value}} at row {{row}}, outside bounds=({low:g}, {high:g}). Widen them or correct the row."
        reject_rows((rounded < cast[0]) | (rounded > cast[1]), mask, y, message)
    return cast


def as_count(name: str, value: Any) -> int:
    """A positive whole number that is known before tracing, because it sets a shape."""
    if is_traced(value):
        raise ValueError(f"{name} sets an array's shape, so it cannot be traced. Make it a static argument.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1; got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, allowed: Collection[str]) -> None:
    """Refuse anything but one of the allowed names."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {', '.join(map(repr, allowed))}.")


def check_key(key: Any) -> None:
    """Refuse anything but one JAX random key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not typed and not (dtype == np.uint32 and shape in ((2,), (4,))):
        raise ValueError("key must be one JAX random key, such as jax.random.key(0).")
