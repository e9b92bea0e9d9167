"""Columns with too many labels for a column each, read as what each label says about y."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_BUMPS = 7


@dataclasses.dataclass(frozen=True)
class LabelEffects:
    """For one output, in its standard scores: a line in the other columns, and each label's own line in that.

    The effect of label l is level_l + slope_l * trend, where the trend is the first line, and perhaps some bumps along
    that. An unseen label has none.
    """

    fill: np.ndarray  # [features]: for a missing number
    slopes: np.ndarray  # [features]
    limits: np.ndarray  # [2]: the range of the trend in training
    labels: dict[Any, list[str]]  # by column
    lines: dict[Any, np.ndarray]  # by column: [labels, terms], the level, the slope and any bumps' heights

    def trend(self, numbers: np.ndarray) -> np.ndarray:
        """[q] A product of matrices would round a row differently in another batch, which would break ties."""
        with np.errstate(over="ignore", invalid="ignore"):
            terms = np.where(np.isfinite(numbers), numbers - self.fill, 0) * self.slopes
            return np.nan_to_num(np.ascontiguousarray(terms).sum(axis=1)).clip(*self.limits)

    def __call__(self, numbers: np.ndarray, given: Mapping[Any, np.ndarray]) -> np.ndarray:
        """[q, columns + 1] The effect of each column's `given` labels, and the trend plus them all."""
        trend = self.trend(numbers)
        effects = []
        for name, labels in self.labels.items():
            places = pd.Index(labels, dtype=object).get_indexer(given[name])
            own = np.pad(self.lines[name], [(0, 1), (0, 0)])[places]
            effects.append((own * terms_along(trend, self.limits)[:, : own.shape[1]]).sum(axis=1))
        return with_their_sum(effects, trend)


def terms_along(trend: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """[q, 2 + bumps] 1, the trend, and Gaussian bumps across its range."""
    place = (trend - limits[0]) / (np.ptp(limits) or 1) * (_BUMPS - 1)
    return np.column_stack([np.ones(len(trend)), trend, np.exp(-np.square(place[:, None] - np.arange(_BUMPS)) / 2)])


def with_their_sum(effects: list[np.ndarray], trend: np.ndarray) -> np.ndarray:
    return np.column_stack([*effects, sum(effects, trend)])
