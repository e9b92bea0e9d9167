"""The spread: how large a residual to expect, as a multiple of the mean one."""

import dataclasses
import functools

import numpy as np

from cops_jax.sklearn._learning.centre import Blend
from cops_jax.sklearn._learning.forests_and_lines import (
    Examples,
    Forest,
    GammaLine,
    cross_fit,
    mean_prediction,
    prediction_of,
)
from cops_jax.sklearn._learning.standard_scores import Knots, knots_of

_SMALLEST = 0.02
_FOREST_SHARE = 0.2
_RAMPS = np.linspace(0, 2, 4)  # in the centre's rank


@dataclasses.dataclass(frozen=True)
class Spread:
    """A forest on the size of the residual, calibrated by a gamma regression on its held-out answers.

    The regression also sees the centre and the learners' disagreement. It smooths the forest where rows are few.
    """

    forests: list[Forest]
    knots: Knots  # of the centre
    size: float  # of the mean residual
    regression: GammaLine

    @classmethod
    def learn(
        cls, x: np.ndarray, blend: Blend, y: np.ndarray, folds: np.ndarray, seed: int
    ) -> tuple["Spread", np.ndarray]:
        """The spread, and each of these rows' by the trees that did not see it."""
        errors = np.abs(y - blend.centre)
        size = float(errors.mean() or 1)
        examples = Examples(np.column_stack([x, *blend]), errors / size)
        forests, held_out = cross_fit(functools.partial(Forest.learn, leaf=6), examples, folds, seed)
        knots = knots_of(blend.centre, 65)
        regression = GammaLine.learn(_terms(blend, held_out, knots, size), examples.y + 1e-3, penalty=10 / len(y))
        spread = cls(forests, knots, size, regression)
        return spread, spread._calibrated(blend, held_out)

    def __call__(self, x: np.ndarray, blend: Blend) -> np.ndarray:
        return self._calibrated(blend, mean_prediction(self.forests, np.column_stack([x, *blend])))

    def _calibrated(self, blend: Blend, by_forest: np.ndarray) -> np.ndarray:
        smooth = prediction_of(self.regression, _terms(blend, by_forest, self.knots, self.size))
        return smooth ** (1 - _FOREST_SHARE) * (by_forest + _SMALLEST) ** _FOREST_SHARE


def _terms(blend: Blend, by_forest: np.ndarray, knots: Knots, size: float) -> np.ndarray:
    """What the regression sees."""
    rank = np.interp(blend.centre, *knots)
    bumps = np.maximum(1 - np.abs(rank[:, None] - _RAMPS) / _RAMPS[1], 0)
    disagreement = np.log(np.minimum(blend.disagreement / size, 100) + 0.1)
    return np.column_stack([bumps, rank, blend.centre.clip(-4, 4) / 2, disagreement, np.log(by_forest + _SMALLEST)])
