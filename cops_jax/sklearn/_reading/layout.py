"""The layout of X in `fit`, and whatever can be read from it as numbers."""

import dataclasses
import math
import warnings
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cops_jax._base import inputs
from cops_jax._base.inputs import as_labels
from cops_jax._host.threads import in_turn
from cops_jax.sklearn._reading.column_as_numbers import (
    PLAIN_NUMBERS,
    as_numbers,
    as_series,
    date_format,
    holds_numbers,
    other_order,
)
from cops_jax.sklearn._reading.known_labels import KnownLabels, are_labels_checked
from cops_jax.sklearn._reading.label_effects import LabelEffects
from cops_jax.sklearn._reading.rows import TableLike, TableRows, as_given, count_rows, is_frame
from cops_jax.sklearn._reading.time_units import TimeUnits, counted_times, with_times

_MOST_CATEGORIES = 32
_MOST_SPARSE_COLUMNS = 32  # Only these are made dense.
_MOST_FLATTENED = 64  # values in a row of an array with more than two axes


@dataclasses.dataclass(frozen=True)
class TableLayout:
    """What X looked like in `fit`. The columns of an array are named by their places."""

    names: tuple[Any, ...] | None  # None if X was no frame
    width: int | None  # None if X had no second axis, as with a list of texts
    categories: dict[Any, list[str]]  # the commonest labels of each column that holds neither numbers nor dates
    dates: dict[Any, str] = dataclasses.field(default_factory=dict)  # the format of each column of dates as text
    picked: list[int] | None = None  # the only places that are read, if X was sparse or no table
    kinds: dict[Any, str] | None = None  # plain numbers, or the kind of time, by column
    time_units: TimeUnits | None = None
    labels: dict[Any, tuple[list[str], bool]] | None = None  # the fields of each column's `KnownLabels`
    spans: dict[Any, tuple[float, float]] | None = None  # of each column of times, in seconds
    effects: list[LabelEffects] = dataclasses.field(default_factory=list)  # They give the last of the numbers.

    @classmethod
    @in_turn()
    def learn(cls, x: TableLike) -> "TableLayout":
        """The layout alone. `with_values` completes it from the training rows."""
        x = _as_table(as_given(x))
        count_rows(x)
        shape: Any = getattr(x, "shape", ())
        width = shape[1] if len(shape) > 1 else None
        names = tuple(x.columns) if is_frame(x) else None
        if width == 0:
            raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required. Add a column.")
        if names and len(set(names)) < len(names):
            raise ValueError(f"X needs columns with distinct names; got {list(names)}.")
        if not _is_table(x):
            size = math.prod(shape[1:]) if isinstance(x, np.ndarray) and x.dtype.kind in "biuf" else 0
            picked = list(range(size if size <= _MOST_FLATTENED else 0))
            return cls(None, width, {}, picked=picked, time_units=TimeUnits.learn(x))
        if _is_numeric_array(x):
            return cls(None, width, {}, kinds=dict.fromkeys(range(shape[1]), PLAIN_NUMBERS))
        columns = {name: _column(x, name) for name in names or range(shape[1])}
        forms = {name: date_format(column) for name, column in columns.items() if not holds_numbers(column)}
        categories: dict[Any, list[str]] = {name: [] for name, form in forms.items() if form is None}
        dates = {name: form for name, form in forms.items() if form is not None}
        first_values = {name: column.dropna().head(1) for name, column in columns.items() if name not in categories}
        found = {name: as_numbers(name, value, dates.get(name)).kind for name, value in first_values.items()}
        kinds = {name: kind for name, kind in found.items() if kind is not None}
        labels = {name: dataclasses.astuple(KnownLabels.learn(as_labels(columns[name]))) for name in categories}
        spans = {name: _span(name, columns[name], dates.get(name)) for name in kinds if kinds[name] != PLAIN_NUMBERS}
        return cls(names, width, categories, dates, None, kinds, TimeUnits.learn(x), labels, spans)

    @in_turn()
    def with_values(self, x: TableLike, rows: np.ndarray) -> "TableLayout":
        """Add the labels seen in these rows, or the fullest sparse columns. Any other label encodes as all zeros."""
        x = _as_table(as_given(x))
        if sparse.issparse(x):
            places, counts = np.unique(x.tocsr()[rows].indices, return_counts=True)
            fullest = places[np.argsort(-counts, kind="stable")[:_MOST_SPARSE_COLUMNS]]
            return dataclasses.replace(self, picked=sorted(fullest.tolist()))
        seen = {name: Counter(as_labels(_column(x, name).iloc[rows])) for name in self.categories}
        found = {name: sorted(label for label, _ in own.most_common(_MOST_CATEGORIES)) for name, own in seen.items()}
        return dataclasses.replace(self, categories=found)

    @in_turn()
    def checked(self, x: TableLike, reader: str = "COPSRegressor") -> TableLike:
        """X with its columns in the fitted order, if it has those that were fitted."""
        given = self._in_fitted_order(as_given(x))
        self._check_shape(_as_table(given), reader)
        return given

    @in_turn()
    def read(self, x: TableLike, reader: str = "COPSRegressor") -> TableRows:
        """X, and its numbers. Errors name the `reader`."""
        given = self._with_counted_times(self.checked(x, reader))
        table: TableLike = _as_table(given)
        if self.picked is not None:
            return TableRows(
                given, _picked_numbers(table, self.picked) if self.picked else np.empty((count_rows(given), 0))
            )
        table = table.toarray() if sparse.issparse(table) else table if is_frame(table) else np.asarray(table)
        if _is_numeric_array(table) and not self.categories and not self._kinds_of_time:
            return TableRows(given, table.astype(np.float64))
        parts = [self._encode(name, _column_at(table, place)) for place, name in enumerate(self.keys)]
        numbers = np.column_stack(parts)
        named = {name for own in self.effects for name in own.labels}
        labels = {name: as_labels(_column_at(table, self.keys.index(name))) for name in named}
        return TableRows(given, np.column_stack([numbers, *(own(numbers, labels) for own in self.effects)]))

    @in_turn()
    def crowded(self, x: TableLike, rows: np.ndarray) -> tuple[dict[Any, np.ndarray], np.ndarray]:
        """These rows' labels in each column with too many for a feature each, and which features are the others'."""
        full = [name for name, labels in self.categories.items() if len(labels) == _MOST_CATEGORIES]
        found = {name: as_labels(_column(_as_table(as_given(x)), name).iloc[rows]) for name in full}
        found = {name: labels for name, labels in found.items() if len(set(labels)) > _MOST_CATEGORIES}
        if not found:
            return found, np.empty(0, bool)
        widths = [len(self.categories[name]) if name in self.categories else 1 for name in self.keys]
        return found, np.repeat([name not in found for name in self.keys], widths)

    @in_turn()
    def in_fitted_units(self, rows: TableRows) -> TableRows:
        """Give any times in X the units and zones in which a model saw them in `fit`."""
        return rows if self.time_units is None else rows._replace(given=self.time_units.restore(rows.given))

    @property
    def has_dates(self) -> bool:
        typed = [own.kind for own in self.time_units.types] if self.time_units else []
        return bool({inputs.DATES, inputs.ZONED_DATES} & {*self._kinds_of_time, *typed})

    @property
    def _kinds_of_time(self) -> set[str]:
        return set((self.kinds or {}).values()) - {PLAIN_NUMBERS}

    @property
    def keys(self) -> list[Hashable]:
        """The names of the columns, or else their places."""
        return list(self.names or range(self.width or 0))

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The names, if they are all text, which is when scikit-learn counts them."""
        return self.names if self.names and all(isinstance(name, str) for name in self.names) else None

    def warn_if_matched_by_place(self, x: TableLike, stacklevel: int) -> None:
        """Give scikit-learn's warning when only one of X and the fitted table has names."""
        if self.names is None and inputs.column_names(x) is not None:
            message = "X has feature names, but COPSRegressor was fitted without feature names"
        elif self.feature_names is not None and not is_frame(x) and not self.categories:
            message = "X does not have valid feature names, but COPSRegressor was fitted with feature names"
        else:
            return
        warnings.warn(message, stacklevel=stacklevel + 1)

    @in_turn()
    def warn_if_dates_are_in_doubt(self, x: TableLike, stacklevel: int) -> None:
        """Warn of columns of the fitted X in which day and month could be swapped."""
        for name, form in self.dates.items():
            if other := other_order(_column(_as_table(x), name), form):
                warnings.warn(
                    f"Column {name!r} of X holds dates in which day and month could be swapped, and is read as {form}. "
                    f"To settle it, convert the column, as with pandas.to_datetime(column, format={other!r}).",
                    stacklevel=stacklevel + 2,
                )

    @in_turn()
    def warn_of_unseen_labels(
        self, x: TableLike, stacklevel: int, reader: str = "COPSRegressor", skip: Collection[Hashable] = ()
    ) -> None:
        """Name the labels that `fit` never met, in each column but those to `skip`."""
        if not (self.labels and are_labels_checked()):
            return
        table = _as_table(self.checked(x, reader))
        for place, name in enumerate(self.keys):
            if name not in self.categories or name in skip:
                continue
            if unseen := KnownLabels(*self.labels[name]).describe_unseen(as_labels(_column_at(table, place))):
                warnings.warn(
                    f"Column {name!r} of X holds labels that fit did not learn: {unseen}. They count as none of "
                    "the fitted ones, so sets for such rows may cover too rarely. Check their spelling.",
                    stacklevel=stacklevel + 2,
                )

    def _with_counted_times(self, x: TableLike) -> TableLike:
        """X with times in place of any numbers that count the fitted times, as whole nanoseconds do."""
        if not self._kinds_of_time or not _is_table(x):
            return x
        found = {}
        for place, name in enumerate(self.keys):
            kind = (self.kinds or {}).get(name)
            if kind in self._kinds_of_time and self.spans:
                found[place] = counted_times(_column_at(x, place), kind, self.spans[name])
        changed = {place: times for place, times in found.items() if times is not None}
        return with_times(x if is_frame(x) else pd.DataFrame(x, columns=self.keys), changed) if changed else x

    def _in_fitted_order(self, x: TableLike) -> TableLike:
        if self.names is None or not is_frame(x):
            if self.names is not None and self.categories:
                raise ValueError(f"X was fitted as a frame with categorical columns. Pass a frame with {self.names}.")
            return x
        missing = _absent(self.names, x.columns)
        extra = _absent(x.columns, self.names)
        if missing or extra:
            raise ValueError(
                f"The feature names should match those that were passed during fit. X lacks {missing} and "
                f"has {extra} besides. Pass exactly the columns {list(self.names)}, in any order."
            )
        return x[list(self.names)]

    def _check_shape(self, x: TableLike, reader: str) -> None:
        shape: Any = getattr(x, "shape", (count_rows(x),))
        if self.width is None:
            return
        if len(shape) < 2 or (self.picked is None and len(shape) > 2):
            raise ValueError(f"X has shape {shape}, but fit had {self.width} column(s). Reshape your data to match.")
        if shape[1] != self.width:
            raise ValueError(f"X has {shape[1]} features, but {reader} is expecting {self.width} features as input.")

    def _encode(self, name: Hashable, column: pd.Series) -> np.ndarray:
        if name in self.categories:
            labels = pd.Index(self.categories[name], dtype=object)
            places = labels.get_indexer(as_labels(column))
            return (places[:, None] == np.arange(len(labels))).astype(np.float64)
        values, kind = as_numbers(name, column, self.dates.get(name))
        if kind and self.kinds and (fitted := self.kinds.get(name, kind)) != kind:
            raise ValueError(
                f"Column {name!r} of X holds {kind}, but in fit it held {fitted}. Give {fitted} there too."
            )
        return values


def _as_table(x: TableLike) -> TableLike:
    """A list of equally long rows of mixed values, as an array. Anything else stays as it is."""
    listed = isinstance(x, list | tuple) and all(isinstance(row, list | tuple) for row in x)
    return np.array(x, dtype=object) if listed and len(set(map(len, x))) == 1 else x


def _is_table(x: TableLike) -> bool:
    return is_frame(x) or (isinstance(x, np.ndarray) and x.ndim == 2)


def _is_numeric_array(x: TableLike) -> bool:
    if isinstance(x, np.ndarray) and x.dtype.kind == "c":
        raise ValueError("Complex data not supported. Give the real and imaginary parts as columns of their own.")
    return isinstance(x, np.ndarray) and x.dtype.kind in "biuf"


def _column(table: TableLike, name: Any) -> pd.Series:
    return as_series(table[name] if is_frame(table) else np.asarray(table)[:, name])


def _column_at(table: TableLike, place: int) -> pd.Series:
    return as_series(table.iloc[:, place] if hasattr(table, "iloc") else table[:, place])


def _span(name: Hashable, column: pd.Series, form: str | None) -> tuple[float, float]:
    seconds = as_numbers(name, column, form).values
    return float(np.nanmin(seconds)), float(np.nanmax(seconds))


def _picked_numbers(x: TableLike, places: list[int]) -> np.ndarray:
    if sparse.issparse(x):
        return x.tocsr()[:, places].toarray().astype(np.float64)
    return np.asarray(x).reshape(count_rows(x), -1)[:, places].astype(np.float64)


def _absent(wanted: Sequence[Hashable], given: Sequence[Hashable]) -> list[Hashable]:
    present = set(given)
    return [name for name in wanted if name not in present]
