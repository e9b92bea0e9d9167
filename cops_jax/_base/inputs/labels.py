"""Groups that are given by name."""

import dataclasses
from typing import Any

import numpy as np

from cops_jax._base import fetch
from cops_jax._base.inputs.arrays import ArrayLike

MISSING_LABEL = "<missing>"


def is_missing(value: object) -> bool:
    """Whether a value is None, NaN, NaT or pandas' NA. Of texts, only those that the last two turn into count."""
    if isinstance(value, str):
        return value in ("<NA>", "NaT")
    return value is None or str(value) in ("<NA>", "NaT", "nan", "NaN")


def as_labels(column: Any) -> np.ndarray:
    """A column as text. Equal values give equal text, whatever their type: 1, 1.0 and True are "1"."""

    def label(value: Any) -> str:
        if is_missing(value):
            return MISSING_LABEL
        if isinstance(value, str):
            return str(value)
        whole = isinstance(value, int | float | np.number | np.bool_) and float(value).is_integer()
        return str(int(value) if whole else value)

    values = column.to_list() if hasattr(column, "to_list") else fetch(column)
    return np.array([label(value) for value in values], dtype=object)


@dataclasses.dataclass(frozen=True)
class Names:
    """Numbers each label by its place in `labels`, and any other as one past the end."""

    labels: tuple[str, ...]

    @classmethod
    def learn(cls, column: Any) -> "Names":
        """The labels that occur: in a pandas categorical's own order, and otherwise sorted."""
        present = set(as_labels(column))
        declared = as_labels(getattr(getattr(column, "dtype", None), "categories", ()))
        return cls(tuple(dict.fromkeys([*(label for label in declared if label in present), *sorted(present)])))

    def encode(self, column: ArrayLike) -> np.ndarray:
        places = {label: place for place, label in enumerate(self.labels)}
        return np.array([places.get(label, len(places)) for label in as_labels(column)], np.float64)
