"""The spread: how large a residual to expect, as a multiple of the mean one."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
from sklearn.linear_model import GammaRegressor

from cops_jax.sklearn._centre import Blend
from cops_jax.sklearn._features import knots_of
from cops_jax.sklearn._learners import cross_fit, forest, mean_prediction

_SMALLEST = 0.02
_FOREST_SHARE = 0.2
_RAMPS = np.linspace(0, 2, 4)  # in the centre's rank


@dataclasses.dataclass(frozen=True)
class Spread:
    """A forest on the size of the residual, calibrated by a gamma regression on its held-out answers.

    The regression also sees the centre and the learners' disagreement. It smooths the forest where rows are few.
    """

    forests: list[Any]
    knots: tuple[np.ndarray, np.ndarray]  # of the centre
    size: float  # of the mean residual
    regression: Any = None

    @classmethod
    def learn(
        cls, x: np.ndarray, blend: Blend, y: np.ndarray, folds: np.ndarray, seed: int
    ) -> tuple["Spread", np.ndarray]:
        """The spread, and each of these rows' by the trees that did not see it."""
        errors = np.abs(y - blend.centre)
        size = float(errors.mean() or 1)
        learn = functools.partial(forest, leaf=6)
        forests, held_out = cross_fit(learn, np.column_stack([x, *blend]), errors / size, folds, seed)
        spread = cls(forests, knots_of(blend.centre, 65), size)
        with warnings.catch_warnings(action="ignore"):  # A regression that stops early still serves.
            regression = GammaRegressor(alpha=10 / len(y)).fit(spread._terms(blend, held_out), errors / size + 1e-3)
        spread = dataclasses.replace(spread, regression=regression)
        return spread, spread._calibrated(blend, held_out)

    def __call__(self, x: np.ndarray, blend: Blend) -> np.ndarray:
        return self._calibrated(blend, mean_prediction(self.forests, np.column_stack([x, *blend])))

    def _terms(self, blend: Blend, by_forest: np.ndarray) -> np.ndarray:
        rank = np.interp(blend.centre, *self.knots)
        bumps = np.maximum(1 - np.abs(rank[:, None] - _RAMPS) / _RAMPS[1], 0)
        disagreement = np.log(np.minimum(blend.disagreement / self.size, 100) + 0.1)
        return np.column_stack([bumps, rank, blend.centre.clip(-4, 4) / 2, disagreement, np.log(by_forest + _SMALLEST)])

    def _calibrated(self, blend: Blend, by_forest: np.ndarray) -> np.ndarray:
        smooth = self.regression.predict(self._terms(blend, by_forest))
        return smooth ** (1 - _FOREST_SHARE) * (by_forest + _SMALLEST) ** _FOREST_SHARE
