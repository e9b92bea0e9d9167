"""X as the user's model gets it."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from cops_jax._base import fetch
from cops_jax._host.threads import in_turn

TableLike: TypeAlias = Any
"""Whatever a model may take as X: an array, a frame, a sparse matrix, a list of texts or a dict of arrays."""


class TableRows(NamedTuple):
    """Some rows of X, both as they were given and as numbers."""

    given: TableLike  # X itself
    numbers: np.ndarray  # [n, features] float64: what can be read of it, with NaN where a value is missing

    def take(self, index: np.ndarray) -> "TableRows":
        return TableRows(take(self.given, index), self.numbers[index])

    def for_model(self, encoded: bool) -> TableLike:
        """A copy of one form, since a model may overwrite its input or keep it."""
        return copy.deepcopy(self.numbers if encoded else self.given)


def is_frame(x: TableLike) -> bool:
    return hasattr(x, "columns")


def is_named_inputs(x: TableLike) -> bool:
    """A dict of arrays, as networks with several inputs take."""
    return isinstance(x, Mapping) and not sparse.issparse(x) and len(x) > 0


def as_given(x: TableLike) -> TableLike:
    """X in a form whose rows can be taken. Only what has no such form of its own becomes a NumPy array."""
    if isinstance(x, np.ma.MaskedArray):  # Most models would read the number under the mask.
        return np.ma.filled(x if x.dtype.kind == "f" else x.astype(np.float64), np.nan)
    if type(x).__module__.startswith("pyarrow") and hasattr(x, "to_pandas"):  # Few models take Arrow's own types.
        with in_turn():
            return x.to_pandas(date_as_object=False, ignore_metadata=True, use_threads=False)
    if isinstance(x, list | tuple):
        return _as_matrix_if_numbers(x)
    if hasattr(x, "__array__") and not hasattr(x, "__getitem__"):
        return np.asarray(x)
    return fetch(x)


def _as_matrix_if_numbers(x: list[Any] | tuple[Any, ...]) -> TableLike:
    try:
        if x and np.asarray(x[0]).dtype.kind in "biufMm" and (matrix := np.asarray(x)).dtype.kind in "biufMm":
            return matrix
    except ValueError:  # The rows differ in length.
        pass
    return x


def count_rows(x: TableLike) -> int:
    if is_named_inputs(x):
        return count_rows(next(iter(x.values())))
    shape: Any = getattr(x, "shape", (len(x),) if isinstance(x, list | tuple) else ())
    if not len(shape):
        raise ValueError(f"X must be an array, a frame, a sparse matrix or a list of rows; got {type(x).__name__}.")
    if not shape[0]:
        raise ValueError(f"X has shape {shape}. Give at least one row.")
    return shape[0]


@in_turn()
def take(x: TableLike, index: np.ndarray) -> TableLike:
    """Some rows of X, in a container of the same kind."""
    if is_named_inputs(x):
        return {name: take(as_given(part), index) for name, part in x.items()}
    if isinstance(x, list | tuple):
        return [x[row] for row in index]
    if sparse.issparse(x):
        return x.tocsr()[index].asformat(x.format)
    return x.take(index) if hasattr(x, "iloc") else x[index]
