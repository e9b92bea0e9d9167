"""A centre and a spread for y, from a model's prediction and whatever can be read of X."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from cops_jax._core.bands import Scale
from cops_jax._host.api.trends import learn_scale
from cops_jax.sklearn._learning.centre import Blend, Centre
from cops_jax.sklearn._learning.forests_and_lines import (
    Examples,
    Forest,
    GammaLine,
    cross_fit,
    mean_prediction,
    prediction_of,
)
from cops_jax.sklearn._learning.learner import LearnerParts
from cops_jax.sklearn._learning.standard_scores import Features, Knots, knots_of, standardised, unit_of

_SMALLEST = 0.02
_FOREST_SHARE = 0.2
_RAMPS = np.linspace(0, 2, 4)  # in the centre's rank

_FEWEST_ROWS = 12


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


@dataclasses.dataclass(frozen=True)
class SmoothSpread:
    """The spread along a curve: the exponential of a broken line in x, and perhaps in the centre."""

    scale: Scale

    def __call__(self, x: np.ndarray, blend: Blend) -> np.ndarray:
        return self.scale(np.column_stack([x, blend.centre]))


def _terms(blend: Blend, by_forest: np.ndarray, knots: Knots, size: float) -> np.ndarray:
    """What the regression sees."""
    rank = np.interp(blend.centre, *knots)
    bumps = np.maximum(1 - np.abs(rank[:, None] - _RAMPS) / _RAMPS[1], 0)
    disagreement = np.log(np.minimum(blend.disagreement / size, 100) + 0.1)
    return np.column_stack([bumps, rank, blend.centre.clip(-4, 4) / 2, disagreement, np.log(by_forest + _SMALLEST)])


class Forecast(NamedTuple):
    """The centre and the spread of y for each row."""

    centre: np.ndarray  # in the units of y
    spread: np.ndarray  # the expected |y - centre|, over its mean on the training rows

    def take(self, rows: np.ndarray | slice) -> "Forecast":
        return Forecast(self.centre[rows], self.spread[rows])


@dataclasses.dataclass(frozen=True)
class Forecaster:
    """From X and a prediction to a `Forecast`.

    With no `centre` the prediction stands, and with no `spread` that is 1.
    """

    features: Features
    middle: float  # of y
    unit: float
    centre: Centre | None = None
    spread: Spread | SmoothSpread | None = None

    @classmethod
    def plain(cls, examples: Examples) -> "Forecaster":
        """The standard scores of these rows, with no centre and no spread."""
        return cls(Features.learn(examples.x), float(examples.y.mean()), float(unit_of(examples.y)))

    def learner_for(self, examples: Examples, folds: np.ndarray, seed: int, device: Any) -> LearnerParts:
        scores = Examples(self.features(examples.x), self.standardised(examples.y), examples.sample_weight)
        return LearnerParts(scores, folds, seed, -self.middle / self.unit, device)

    def learn(
        self, learner: LearnerParts, prediction: np.ndarray, *, adjust: bool, is_built_in: bool
    ) -> tuple["Forecaster", Forecast]:
        """Add a centre and a spread, and forecast each of the learner's rows as if its fold had not been seen.

        Only the centre takes the sample weights. The spread serves the ranks, in which all rows count alike.
        """
        x, y, _ = learner.examples
        if len(y) < _FEWEST_ROWS or learner.folds.max() < 2:
            return self, Forecast(prediction, np.ones(len(y)))
        given = self.standardised(prediction)
        centre = None
        blend = Blend(given, np.zeros(len(y)))
        if adjust:
            centre, blend = Centre.learn(learner, given, is_built_in)
        spread: Spread | SmoothSpread
        if learner.is_curve:
            spread = SmoothSpread(
                learn_scale(np.column_stack([x, blend.centre]), y - blend.centre, last_is_optional=True)
            )
            held_out = spread(x, blend)  # It has so few terms that its own rows hardly flatter it.
        else:
            spread, held_out = Spread.learn(x, blend, y, learner.folds, learner.seed + 100)
        forecast = Forecast(prediction + self.unit * (blend.centre - given), held_out)
        return dataclasses.replace(self, centre=centre, spread=spread), forecast

    def __call__(self, numbers: np.ndarray, prediction: np.ndarray) -> Forecast:
        x = self.features(numbers)
        given = self.standardised(prediction)
        blend = Blend(given, np.zeros(len(x))) if self.centre is None else self.centre(x, given)
        spread = np.ones(len(x)) if self.spread is None else self.spread(x, blend)
        return Forecast(prediction + self.unit * (blend.centre - given), spread)

    def centre_in_y(self, forecast: Forecast) -> np.ndarray:
        return forecast.centre

    def standardised(self, y: np.ndarray) -> np.ndarray:
        """y in standard scores."""
        return standardised(y, self.middle, self.unit)
