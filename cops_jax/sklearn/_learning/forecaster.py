"""A centre and a spread for y, from a model's prediction and whatever can be read of X."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cops_jax.sklearn._learning.centre import Blend, Centre
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.spread import Spread
from cops_jax.sklearn._learning.standard_scores import Features, standardised, unit_of

_FEWEST_ROWS = 12


class Forecast(NamedTuple):
    """For each row."""

    centre: np.ndarray
    spread: np.ndarray  # positive

    def take(self, rows: np.ndarray | slice) -> "Forecast":
        return Forecast(self.centre[rows], self.spread[rows])


@dataclasses.dataclass(frozen=True)
class Forecaster:
    """With no `centre` the prediction stands, and with no `spread` that is 1."""

    features: Features
    middle: float  # of y
    unit: float
    centre: Centre | None = None
    spread: Spread | None = None

    @classmethod
    def learn(
        cls,
        examples: Examples,
        prediction: np.ndarray,
        folds: np.ndarray,
        seed: int,
        *,
        adjust: bool,
        is_built_in: bool,
    ) -> tuple["Forecaster", Forecast]:
        """The forecaster, and its forecast for each of these rows as if it had not seen that row's fold.

        Only the centre takes the sample weights. The spread serves the ranks, in which all rows count alike.
        """
        numbers, y, sample_weight = examples
        plain = cls(Features.learn(numbers), float(y.mean()), float(unit_of(y)))
        if len(y) < _FEWEST_ROWS or folds.max() < 2:
            return plain, plain(numbers, prediction)
        x = plain.features(numbers)
        given = plain.scores(prediction)
        target = plain.scores(y)
        centre = None
        blend = Blend(given, np.zeros(len(y)))
        if adjust:
            scores = Examples(x, target, sample_weight)
            centre, blend = Centre.learn(scores, given, folds, seed, -plain.middle / plain.unit, is_built_in)
        spread, held_out = Spread.learn(x, blend, target, folds, seed + 100)
        forecast = Forecast(prediction + plain.unit * (blend.centre - given), held_out)
        return dataclasses.replace(plain, centre=centre, spread=spread), forecast

    def __call__(self, numbers: np.ndarray, prediction: np.ndarray) -> Forecast:
        x = self.features(numbers)
        given = self.scores(prediction)
        blend = Blend(given, np.zeros(len(x))) if self.centre is None else self.centre(x, given)
        spread = np.ones(len(x)) if self.spread is None else self.spread(x, blend)
        return Forecast(prediction + self.unit * (blend.centre - given), spread)

    def centre_in_y(self, forecast: Forecast) -> np.ndarray:
        return forecast.centre

    def scores(self, y: np.ndarray) -> np.ndarray:
        """y in standard scores."""
        return standardised(y, self.middle, self.unit)
