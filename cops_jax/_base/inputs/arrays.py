"""Arrays of the right shape from what users pass in.

They are NumPy's, unless they are traced. With `in_place`, an array that is large, sharded, or tied to a device of its
own stays where it is.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike as NumpyArrayLike

from cops_jax._base import AnyArray, is_tied_elsewhere, is_traced, replicated, suits_numpy, to_numpy

ArrayLike: TypeAlias = jax.Array | NumpyArrayLike


def as_array(name: str, values: ArrayLike, *, in_place: bool = False) -> AnyArray:
    """Numbers from an array, a list or a pandas object. Missing values become NaN."""
    if isinstance(values, jax.Array) and (is_traced(values) or (in_place and _stays(values))):
        if jnp.issubdtype(values.dtype, jnp.complexfloating):
            raise ValueError(f"{name} must hold real numbers, not {values.dtype} values. Convert it first.")
        return replicated(values)
    if isinstance(values, list | tuple) and is_traced(values):
        return jnp.asarray(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = np.asarray(_fetched(values))
        if array.dtype == object and hasattr(values, "to_numpy"):
            array = values.to_numpy(na_value=np.nan)
        if array.dtype.kind in "OV" and not any(isinstance(item, str) for item in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "Mm":
        raise ValueError(f"{name} holds dates or times where numbers are needed. Convert it to a number of days.")
    if array.dtype.kind not in "biuf":
        cure = " For labels, use label_bins; beside other columns, cops_jax.sklearn.COPSRegressor." * (name == "x")
        raise ValueError(f"{name} must hold real numbers, not {array.dtype} values. Convert it first.{cure}")
    return array


def _stays(array: jax.Array) -> bool:
    return not suits_numpy(array) or is_tied_elsewhere(array)


def _fetched(values: ArrayLike) -> Any:
    """JAX arrays, also in a short list, brought to the host whatever JAX's guard says."""
    if isinstance(values, list | tuple) and len(values) <= 64:
        return [_fetched(value) for value in values]
    return to_numpy(values) if isinstance(values, jax.Array) else values


def float_dtype(*arrays: AnyArray) -> np.dtype:
    """The dtype to compute in: by JAX's rules, but at least float32."""
    floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)] or [np.dtype(np.float64)]
    return jax.dtypes.canonicalize_dtype(np.float64 if any(d == np.float64 for d in floats) else np.float32)


def as_vector(name: str, values: ArrayLike, *, in_place: bool = False) -> AnyArray:
    """A vector [n], which may also be given as a column or, for one value, a scalar."""
    array = as_array(name, values, in_place=in_place)
    if array.ndim > 2 or array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {array.shape}. Give one number per row: shape (n,) or (n, 1).")
    return array.reshape(-1)


def as_matrix(name: str, values: ArrayLike, *, in_place: bool = False) -> AnyArray:
    """A matrix [n, d], where a vector is one column and a scalar one row."""
    array = as_array(name, values, in_place=in_place)
    if array.ndim > 2 or array.shape[1:] == (0,):
        raise ValueError(f"{name} has shape {array.shape}. Give shape (n,) or (n, d).")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def as_mask(name: str, values: Any, rows: int, *, in_place: bool = False) -> AnyArray:
    """A boolean vector with one entry per row, or None."""
    if values is None:
        return None
    mask = as_vector(name, values, in_place=in_place)
    if mask.dtype != bool or len(mask) != rows:
        raise ValueError(f"{name} is {mask.dtype} of shape {mask.shape}. Give booleans of shape ({rows},).")
    return mask


def as_pairs(x: ArrayLike, y: ArrayLike, *, in_place: bool = False) -> tuple[AnyArray, AnyArray]:
    """x [n, d] and y [n] of one length."""
    x = as_array("x", x, in_place=in_place)
    matrix = as_matrix("x", x, in_place=in_place)
    y = as_vector("y", y, in_place=in_place)
    if len(matrix) != len(y):
        raise ValueError(f"x has shape {x.shape} but y has shape {y.shape}. Give one y for each row of x.")
    return matrix, y


def column_names(x: ArrayLike) -> tuple[str, ...] | None:
    """A frame's column names, if they are all text."""
    names = tuple(getattr(x, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def match_columns(x: Any, names: tuple[str, ...] | None, name: str = "x") -> Any:
    """Put a frame's columns into the order that was fitted."""
    given = column_names(x)
    if names is None or given is None or given == names:
        return x
    if sorted(given) != sorted(names) or len(set(names)) < len(names):
        raise ValueError(f"{name} has the columns {list(given)}, but {list(names)} were fitted. Pass exactly those.")
    return x[list(names)]


def match_outputs(y: Any, names: tuple[str, ...] | None, name: str = "y") -> Any:
    """Put a frame of outputs, or one row of it as a series, into the order that was fitted."""
    if hasattr(y, "iloc") and y.ndim == 1 and names and set(y.index) == set(names):
        return y[list(names)]
    return match_columns(y, names, name)


def as_floats(values: AnyArray, dtype: np.dtype | None = None) -> AnyArray:
    """The values in this dtype, or in the one that they are computed in."""
    dtype = dtype or float_dtype(values)
    return values if values.dtype == dtype else values.astype(dtype)
