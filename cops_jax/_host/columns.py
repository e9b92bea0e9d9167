"""The columns of any table, as numbers or as labels in their order, for diagnostics and plots."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cops_jax._base import fetch, inputs
from cops_jax._base.inputs import MISSING_LABEL, Clock, Names

_MOST_LABELS = 8


class RowGroups(NamedTuple):
    names: list[str]
    member: np.ndarray  # [n] each row's place among them


class TableColumn(NamedTuple):
    """One column. Its labels are numbered, and its times counted in days."""

    name: Any  # or its place
    values: np.ndarray  # float64, with NaN for a missing number or time
    code: Clock | Names | None
    is_ordered: bool = True

    @classmethod
    def read(cls, name: Any, column: Any) -> "TableColumn":
        dtype = getattr(column, "dtype", getattr(column, "type", None))
        if not (hasattr(dtype, "categories") or hasattr(dtype, "ordered")):
            if times := inputs.as_times(column):
                clock = Clock.learn(times)
                return cls(name, np.asarray(clock.encode(times), np.float64), clock)
            if (numbers := _as_numbers(np.asarray(column))) is not None:
                return cls(name, numbers, None)
        values = column.to_pylist() if hasattr(column, "to_pylist") else column
        names = Names.learn(values)
        return cls(name, names.encode(values), names, is_declared_in_order(column))

    @property
    def title(self) -> str:
        return self.name if isinstance(self.name, str) else f"column {self.name}"

    def grouped(self, parts: int) -> RowGroups:
        """Each value if they are few; and else ranges of about equal count, or the commonest labels."""
        is_known = np.isfinite(self.values)
        distinct, places, counts = np.unique(self.values[is_known], return_inverse=True, return_counts=True)
        if len(distinct) <= _MOST_LABELS:
            names = self._shown(distinct)
        elif self.is_ordered:
            edges = even_edges(np.sort(self.values[is_known]), parts)
            _, first, part = np.unique(
                np.searchsorted(edges, distinct, "right"), return_index=True, return_inverse=True
            )
            ends = zip(self._shown(distinct[first]), self._shown(distinct[np.append(first[1:], 0) - 1]), strict=True)
            names = [low if low == high else f"{low} to {high}" for low, high in ends]
            places = part[places]
        else:
            commonest = np.sort(np.argsort(-counts, kind="stable")[: _MOST_LABELS - 1])
            names = [*self._shown(distinct[commonest]), f"{len(distinct) - len(commonest):,} others"]
            places = np.where(np.isin(places, commonest), np.searchsorted(commonest, places), len(commonest))
        member = np.full(len(is_known), len(names))
        member[is_known] = places
        return RowGroups(names if is_known.all() else [*names, MISSING_LABEL], member)

    def features(self) -> np.ndarray:
        """[n, k] Complete numbers: a column for each label, or the values and a mark for the missing ones."""
        if not self.is_ordered:
            names, member = self.grouped(_MOST_LABELS)
            return np.eye(len(names))[member]
        is_known = np.isfinite(self.values)
        if is_known.all():
            return self.values[:, None]
        middle = np.median(self.values[is_known]) if is_known.any() else 0
        return np.column_stack([np.where(is_known, self.values, middle), ~is_known])

    def _shown(self, values: np.ndarray) -> list[str]:
        if isinstance(self.code, Names):
            return [self.code.labels[int(value)] for value in values]
        return list(self.code.show(values)) if self.code and len(values) else [_as_text(value) for value in values]


def read_columns(x: Any) -> list[TableColumn]:
    """All columns of a frame, a dict, a matrix or a vector. A sparse matrix and an array of more axes have none."""
    if isinstance(x, Mapping):
        return [TableColumn.read(name, column) for name, column in x.items() if np.ndim(column) == 1]
    if sparse.issparse(x) or getattr(x, "ndim", 0) > 2:
        return []
    parts = inputs.split_columns(fetch(x))
    names = getattr(x, "column_names", None) or getattr(x, "columns", None)
    own_name = getattr(x, "name", None)
    names = ([own_name] if own_name else range(len(parts))) if names is None else names
    return [TableColumn.read(name, part) for name, part in zip(names, parts, strict=True)]


def is_declared_in_order(column: Any) -> bool:
    """Whether a column holds ordered categories, as pandas and polars know them."""
    dtype = getattr(column, "dtype", None)
    return bool(getattr(dtype, "ordered", False)) or type(dtype).__name__ == "Enum"


def even_edges(ordered: np.ndarray, bins: int) -> np.ndarray:
    """Left ends of groups of about equal count. A cut within a run of ties moves to an end of the run."""
    target = np.arange(1, bins) * len(ordered) // bins
    before = np.searchsorted(ordered, ordered[target])
    after = np.searchsorted(ordered, ordered[target], "right")
    later = (after < len(ordered)) & ((before == 0) | (after - target < target - before))
    return np.sort(ordered[np.where(later, after, before)])


def _as_text(value: float) -> str:
    """A whole number in full, since it may be a code."""
    return str(int(value)) if float(value).is_integer() and abs(value) < 1e16 else f"{value:.7g}"


def _as_numbers(values: np.ndarray) -> np.ndarray | None:
    if values.dtype.kind in "biuf":
        return values.astype(np.float64)
    if values.dtype != object or any(isinstance(value, str | bytes) for value in values):
        return None
    try:
        return np.array([np.nan if inputs.is_missing(value) else float(value) for value in values])
    except (TypeError, ValueError):
        return None
