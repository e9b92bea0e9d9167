"""Numbers made fit for the estimator's own learners: complete, standardised and of bounded size."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cops_jax._host.scales import power_of_two

_FARTHEST = 1e6  # Trees work in float32.


@dataclasses.dataclass(frozen=True)
class Features:
    """Complete, standardised columns.

    A missing or infinite value becomes its column's median, and is marked in a column of its own.
    """

    medians: np.ndarray
    marked: np.ndarray  # the columns that lacked a value in training
    middle: np.ndarray
    unit: np.ndarray

    @classmethod
    def learn(cls, numbers: np.ndarray) -> "Features":
        known = np.isfinite(numbers)
        present = [column[own] for column, own in zip(numbers.T, known.T, strict=True)]
        medians = np.array([np.median(values) if len(values) else 0.0 for values in present])
        filled = np.where(known, numbers, medians)
        return cls(medians, np.flatnonzero(~known.all(axis=0)), filled.mean(axis=0), unit_of(filled))

    def filled(self, numbers: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(numbers), numbers, self.medians)

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        scores = standardised(self.filled(numbers), self.middle, self.unit)
        return np.column_stack([scores, ~np.isfinite(numbers[:, self.marked])])


def unit_of(values: np.ndarray) -> np.ndarray:
    """The standard deviation along the first axis, or 1 where the values are constant."""
    size = power_of_two(np.abs(values).max(axis=0))
    return np.where(np.ptp(values, axis=0) > 0, (values / size).std(axis=0) * size, 1)


def standardised(values: np.ndarray, middle: np.ndarray | float, unit: np.ndarray | float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.clip((values - middle) / unit, -_FARTHEST, _FARTHEST)


class Knots(NamedTuple):
    """Some values of a column and their ranks, between which `np.interp` ranks any value."""

    values: np.ndarray
    ranks: np.ndarray  # from 0 to 2


def knots_of(column: np.ndarray, count: int) -> Knots:
    """Up to `count` values of a column, evenly spaced in rank."""
    ordered = np.sort(column)
    values = np.unique(ordered[np.linspace(0, len(ordered) - 1, count).astype(int)])
    return Knots(values, (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / len(ordered))


def beyond_box(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """[n] How far each point lies outside a box [2, d], as a share of its side, along the worst axis."""
    span = box[1] - box[0]
    return (np.abs(points - points.clip(*box)) / np.where(span > 0, span, np.inf)).max(axis=1)
