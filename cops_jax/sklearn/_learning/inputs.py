"""Standardised rows as the learner of `_core/learner` reads them, in float64 and padded to few shapes."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.tree import ExtraTreeRegressor

from cops_jax._base import compiling_for_one_use
from cops_jax._core.learner import Encoding
from cops_jax._host.devices import float64, on_device
from cops_jax.sklearn._learning.forests_and_lines import Examples

_MOST_COLUMNS = 48  # The learner's time grows with them. The trees and the lines see all.
_MOST_DIRECTIONS = 24
_SCOUTING_TREES = 100
_MOST_SCOUTED_ROWS = 4000
_VALUES_AT_ONCE = 2**12


@dataclasses.dataclass(frozen=True)
class Inputs:
    """From standardised rows to each column's score and rank; or, if they are whitened, each direction's score."""

    columns: np.ndarray  # those that are read
    whitening: np.ndarray | None  # [columns, directions]
    encoding: Encoding

    @classmethod
    def of(cls, x: np.ndarray, columns: np.ndarray, whitening: np.ndarray | None = None) -> "Inputs":
        values = x[:, columns] if whitening is None else x[:, columns] @ whitening
        return cls(columns, whitening, Encoding.of(values, np.ones(len(x), bool)))

    @classmethod
    def whitened(cls, x: np.ndarray) -> "Inputs":
        """The principal directions. Where noise is slight, y can hang on small differences between columns."""
        variances, directions = principal_directions(x)
        return cls.of(x, np.arange(x.shape[1]), (directions / np.sqrt(variances))[:, :_MOST_DIRECTIONS])

    def with_smooth_ranks(self) -> "Inputs":
        """Ranks that bend only at the quartiles. Each further bend would put a wiggle into a curve."""
        knots = np.asarray(self.encoding.knots)
        places = np.arange(knots.shape[1])
        quartiles = places[:: len(places) // 4]
        smooth = np.array([np.interp(places, quartiles, own[quartiles]) for own in knots])
        return dataclasses.replace(self, encoding=self.encoding._replace(knots=smooth))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """[q, d, 2], or [q, d, 1] if whitened."""
        values = x[:, self.columns] if self.whitening is None else x[:, self.columns] @ self.whitening
        step = _VALUES_AT_ONCE // max(values.shape[1], 1)
        kept = 2 if self.whitening is None else 1  # No value is missing.
        return np.concatenate([self.encoding(own)[:, :, :kept] for own in np.split(values, range(step, len(x), step))])


def principal_directions(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variances, from the largest down to what rounding leaves, and the directions [columns, variances]."""
    centred = x - x.mean(axis=0)
    _, roots, directions = np.linalg.svd(centred[:_MOST_SCOUTED_ROWS], full_matrices=False)
    is_real = roots > 1e-6 * roots[0]
    return roots[is_real] ** 2 / min(len(x), _MOST_SCOUTED_ROWS), directions[is_real].T


def useful_columns(examples: Examples, seed: int) -> np.ndarray:
    """All columns; or of a wide table, those by which boosted random trees explain the most."""
    width = examples.x.shape[1]
    if width <= _MOST_COLUMNS:
        return np.arange(width)
    x = examples.x[:_MOST_SCOUTED_ROWS].astype(np.float32)
    residuals = examples.y[:_MOST_SCOUTED_ROWS].round(6)
    explained = np.zeros(width)
    for number in range(_SCOUTING_TREES):
        tree = ExtraTreeRegressor(
            min_samples_leaf=10, max_leaf_nodes=32, max_features=min(width, 200), random_state=seed + number
        )
        nodes = tree.fit(x, residuals, check_input=False).tree_
        residuals -= 0.1 * nodes.predict(x)[:, 0]
        explained += nodes.compute_feature_importances(normalize=False)
    return np.sort(np.argsort(-explained, kind="stable")[:_MOST_COLUMNS])


@contextlib.contextmanager
def training_on(device: Any) -> Iterator[None]:
    """Run the learner's programs in float32, whatever the caller's settings are."""
    with on_device(device), float64(False), compiling_for_one_use():
        yield


def padded_width(columns: int) -> int:
    """A multiple of 4, and from 16 on of 8, so that many tables share one compile."""
    step = 4 if columns < 16 else 8
    return max(math.ceil(columns / step), 1) * step


def padded(values: np.ndarray, *sizes: int) -> np.ndarray:
    """The values in float32, with zeros up to these sizes along the first axes."""
    result = np.zeros((*sizes, *values.shape[len(sizes) :]), np.float32)
    result[tuple(map(slice, values.shape))] = values
    return result


def robust_units(y: np.ndarray) -> tuple[float, float]:
    """The median, and the typical distance from it. An outlier counts as ten times the 90th percentile."""
    middle = float(np.median(y))
    sizes = np.abs(y - middle)
    if not sizes.any():
        return middle, 1.0
    return middle, 1.25 * float(np.minimum(sizes, 10 * np.quantile(sizes[sizes > 0], 0.9)).mean())
