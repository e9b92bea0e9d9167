"""Named groups, each of which must be covered: those that part the rows, and those that may overlap."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from cops_jax._base import fetch, inputs
from cops_jax._base.inputs import ArrayLike, as_labels
from cops_jax._host.api.covariates import SmallBinWarning
from cops_jax._host.threads import in_turn
from cops_jax.sklearn._reading.layout import TableLayout
from cops_jax.sklearn._reading.rows import TableLike, is_frame


@dataclasses.dataclass(frozen=True)
class Groups:
    """The groups that were fitted."""

    columns: Any  # `group_by` as it was in `fit`
    labels: np.ndarray | None  # sorted text, or None if there are no groups

    @classmethod
    def learn(cls, group_by: Any, layout: TableLayout, x: TableLike, groups: ArrayLike | None, n: int) -> "Groups":
        unnamed = cls(list(group_by) if isinstance(group_by, list) else group_by, None)
        labels = unnamed._read(layout, x, groups, n)
        return unnamed if labels is None else dataclasses.replace(unnamed, labels=np.unique(labels))

    @property
    def names(self) -> list[Any]:
        """The names of the columns of X that hold the groups."""
        if self.columns is None:
            return []
        return list(self.columns) if isinstance(self.columns, list | tuple) else [self.columns]

    def members(self, layout: TableLayout, x: TableLike, groups: ArrayLike | None, n: int) -> np.ndarray:
        """Each row's group as a number; -1 for one that was not fitted."""
        labels = self._read(layout, x, groups, n)
        if (labels is None) != (self.labels is None):
            raise ValueError("Pass groups= both to fit and when asking for sets, or to neither.")
        if labels is None or self.labels is None:
            return np.zeros(n, int)
        place = np.searchsorted(self.labels, labels).clip(max=len(self.labels) - 1)
        known = self.labels[place] == labels
        if not known.all():
            unseen = np.unique(labels[~known])[:8].tolist()
            warnings.warn(f"The groups {unseen} were not fitted, so their sets are the whole line.", SmallBinWarning, 4)
        return np.where(known, place, -1)

    @in_turn()
    def _read(self, layout: TableLayout, x: TableLike, groups: ArrayLike | None, n: int) -> np.ndarray | None:
        """Each row's group as text, or None if there are no groups."""
        if self.columns is None:
            if groups is not None and np.shape(groups) != (n,):
                raise ValueError(f"groups has shape {np.shape(groups)}. Give one label for each of the {n} rows.")
            return None if groups is None else as_labels(fetch(groups))
        names = self.names
        known = layout.keys
        if groups is not None or not names or not set(names) <= set(known):
            raise ValueError(f"group_by={self.columns!r} must name columns among {known}, with no groups= besides.")
        table = layout.checked(x)
        if is_frame(table) and layout.names is not None:
            parts = [as_labels(table[name]) for name in names]
        elif sparse.issparse(table):
            parts = [as_labels(table.tocsr()[:, [name]].toarray()[:, 0]) for name in names]
        else:
            parts = [as_labels(np.asarray(table)[:, known.index(name)]) for name in names]
        return parts[0] if len(parts) == 1 else np.array([str(row) for row in zip(*parts, strict=True)], object)


@dataclasses.dataclass(frozen=True)
class Memberships:
    """The groups that were fitted. The rows that are in none of them make one more."""

    count: int
    names: tuple[str, ...] | None

    @classmethod
    def learn(cls, given: Any, rows: int) -> "Memberships | None":
        return None if given is None else cls(_as_flags(given, rows).shape[1], inputs.column_names(given))

    def read(self, given: Any, rows: int) -> np.ndarray:
        """[rows, count + 1] Which groups each row is in."""
        names = inputs.column_names(given)
        if self.names and names and names != self.names:
            if sorted(names) != sorted(self.names):
                raise ValueError(f"memberships has the columns {list(names)}. Pass those of fit: {list(self.names)}.")
            given = given[list(self.names)]
        flags = _as_flags(given, rows)
        if flags.shape[1] != self.count:
            raise ValueError(f"memberships has {flags.shape[1]} column(s), but {self.count} were fitted. Pass those.")
        return np.column_stack([flags, ~flags.any(axis=1)])

    def name(self, group: int) -> str:
        if group == self.count:
            return "the rows in no group"
        return repr(self.names[group]) if self.names else f"column {group}"


def _as_flags(given: ArrayLike, rows: int) -> np.ndarray:
    values = inputs.as_matrix("memberships", given)
    if len(values) != rows:
        raise ValueError(f"memberships has shape {values.shape}. Give {rows} rows, and a column for each group.")
    message = "memberships is {value} at row {row}, counting from 0. Give True or False; for labels, use groups=."
    inputs.reject_rows((values != 0) & (values != 1), None, values, message)
    return values == 1
