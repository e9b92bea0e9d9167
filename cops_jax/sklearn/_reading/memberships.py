"""Groups that may overlap, each of which must be covered."""

import dataclasses
from typing import Any

import numpy as np

from cops_jax._base import inputs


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


def _as_flags(given: Any, rows: int) -> np.ndarray:
    values = inputs.as_matrix("memberships", given)
    if len(values) != rows:
        raise ValueError(f"memberships has shape {values.shape}. Give {rows} rows, and a column for each group.")
    message = "memberships is {value} at row {row}, counting from 0. Give True or False; for labels, use groups=."
    inputs.reject_rows((values != 0) & (values != 1), None, values, message)
    return values == 1
