"""Arrays and frames as the estimator takes them: matched by name, with categories encoded."""

import copy
import dataclasses
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import _safe_indexing, check_array, column_or_1d

from cops_jax import _inputs as inputs
from cops_jax._host import fetch

_MOST_CATEGORIES = 32
_MISSING = "<missing>"


class Rows(NamedTuple):
    """The same rows twice."""

    given: Any  # as the user's own model would see them
    numbers: np.ndarray  # [n, features], float64

    def take(self, index: np.ndarray) -> "Rows":
        return Rows(_safe_indexing(self.given, index), self.numbers[index])

    def for_model(self, encoded: bool) -> Any:
        """A copy of one form, since a model may overwrite its input or keep it."""
        return copy.deepcopy(self.numbers if encoded else self.given)


def is_frame(x: Any) -> bool:
    return hasattr(x, "columns")


def as_labels(column: Any) -> np.ndarray:
    """A column as text. Equal values give equal text, whatever their type: 1, 1.0 and True are "1"."""

    def label(value: Any) -> str:
        if value is None or str(value) in ("<NA>", "NaT") or value != value:
            return _MISSING
        whole = isinstance(value, int | float | np.number | np.bool_) and float(value).is_integer()
        return str(int(value) if whole else value)

    values = column.to_list() if hasattr(column, "to_list") else column
    return np.array([label(value) for value in values], dtype=object)


def _is_categorical(column: Any) -> bool:
    kind = str(column.dtype).lower()
    if kind == "object":
        return any(isinstance(value, str) for value in column)
    return kind.startswith(("categor", "enum", "str", "large_string", "utf8", "dictionary"))


def _as_numbers(name: Any, column: Any) -> np.ndarray:
    values = np.asarray(column)
    if values.dtype.kind in "Mm":
        return (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")
    return inputs.as_array(f"Column {name!r} of X", column).astype(np.float64)


def _as_matrix(x: Any, dtype: Any) -> np.ndarray:
    """A masked entry is missing, whatever number lies under the mask."""
    x = np.ma.filled(x.astype(np.float64), np.nan) if isinstance(x, np.ma.MaskedArray) else fetch(x)
    return check_array(x, dtype=dtype, ensure_all_finite=False, input_name="X")


@dataclasses.dataclass(frozen=True)
class Columns:
    """What X looked like in `fit`."""

    names: tuple[Any, ...] | None  # None for an array
    width: int
    categories: dict[Any, list[str]]  # the commonest labels of each categorical column

    @classmethod
    def learn(cls, x: Any) -> "Columns":
        """The layout alone. Categories come later, from the tuning rows."""
        if not is_frame(x):
            return cls(None, _as_matrix(x, "numeric").shape[1], {})
        names = tuple(x.columns)
        if len(set(names)) < len(names) or 0 in x.shape:
            raise ValueError(f"X needs rows, and columns with distinct names; got shape {x.shape} and {list(names)}.")
        return cls(names, len(names), {name: [] for name in names if _is_categorical(x[name])})

    def with_categories(self, x: Any, rows: np.ndarray) -> "Columns":
        """Add the labels seen in these rows. Any other label encodes as all zeros."""
        counts = {name: Counter(as_labels(x[name])[rows]) for name in self.categories}
        found = {
            name: sorted(label for label, _ in seen.most_common(_MOST_CATEGORIES)) for name, seen in counts.items()
        }
        return dataclasses.replace(self, categories=found)

    def read(self, x: Any) -> Rows:
        """Check X against the layout, and encode it."""
        if self.names is not None and is_frame(x):
            missing, extra = (_absent(a, b) for a, b in ((self.names, x.columns), (x.columns, self.names)))
            if missing or extra:
                raise ValueError(
                    f"The feature names should match those that were passed during fit. X lacks {missing} and "
                    f"has {extra} besides. Pass exactly the columns {list(self.names)}, in any order."
                )
            if not len(x):
                raise ValueError(f"X has shape {x.shape}. Give at least one row.")
            x = x[list(self.names)]
            numbers = np.column_stack([self._encode(name, x[name]) for name in self.names])
            return Rows(x, numbers)
        if self.categories:
            raise ValueError(f"X was fitted as a frame with categorical columns. Pass a frame with {self.names}.")
        numbers = _as_matrix(x, np.float64)
        if numbers.shape[1] != self.width:
            raise ValueError(
                f"X has {numbers.shape[1]} features, but COPSRegressor is expecting {self.width} features as input."
            )
        check_finite("X", numbers)
        return Rows(numbers, numbers)

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The names, if they are all text, which is when scikit-learn counts them."""
        return self.names if self.names and all(isinstance(name, str) for name in self.names) else None

    def warn_if_matched_by_place(self, x: Any, stacklevel: int) -> None:
        """Give scikit-learn's warning when only one of X and the fitted table has names."""
        if self.names is None and inputs.column_names(x) is not None:
            message = "X has feature names, but COPSRegressor was fitted without feature names"
        elif self.feature_names is not None and not is_frame(x) and not self.categories:
            message = "X does not have valid feature names, but COPSRegressor was fitted with feature names"
        else:
            return
        warnings.warn(message, stacklevel=stacklevel + 1)

    def _encode(self, name: Any, column: Any) -> np.ndarray:
        if name in self.categories:
            return (as_labels(column)[:, None] == np.array(self.categories[name], dtype=object)).astype(np.float64)
        values = _as_numbers(name, column)
        check_finite(f"Column {name!r} of X", values)
        return values


def _absent(wanted: Sequence[Any], given: Sequence[Any]) -> list[Any]:
    return [name for name in wanted if name not in set(given)]


def check_finite(name: str, values: np.ndarray) -> None:
    """Refuse NaN and infinity, naming the first such row."""
    message = name.replace("{", "{{").replace("}", "}}") + " has NaN or inf at row {row}, counting from 0. "
    inputs.reject_rows(~np.isfinite(values), None, values, message + "Remove or fill in such rows.")


def as_response(y: Any, rows: int, width: int) -> np.ndarray:
    """[rows] y as finite float64, for a table of this shape."""
    if y is None:
        raise ValueError("COPSRegressor requires y to be passed, but the target y is None.")
    values = inputs.as_array("y", y)
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"X has shape {(rows, width)} but y has shape {values.shape}. Give one y for each row of X.")
    values = column_or_1d(values, dtype=np.float64, warn=True)
    check_finite("y", values)
    return values
