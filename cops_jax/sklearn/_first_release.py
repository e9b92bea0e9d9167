"""The forecaster that pickles of release 0.1.0 hold. They keep giving the same sets, and none is learned anew."""

import dataclasses
from typing import Any

import numpy as np

from cops_jax.sklearn._features import standardised
from cops_jax.sklearn._forecast import Forecast
from cops_jax.sklearn._threads import in_turn


@dataclasses.dataclass(frozen=True)
class FirstForecaster:
    """The prediction moved by weighted adjustments, and a forest for the spread."""

    middle: np.ndarray  # of the covariates, then of y
    unit: np.ndarray
    adjustments: tuple[tuple[str, float, Any], ...]
    spread: Any

    @in_turn()
    def __call__(self, numbers: np.ndarray, prediction: np.ndarray) -> Forecast:
        features, centre = self._features(numbers, prediction), prediction.copy()
        for kind, weight, model in self.adjustments:
            move = model.predict(features) if kind == "residual" else model.predict(features[:, :-1]) - features[:, -1]
            centre += self.unit[-1] * weight * move
        if self.spread is None:
            return Forecast(centre, np.ones(len(centre)))
        return Forecast(centre, self.spread.predict(self._features(numbers, centre)) + 0.02)

    def _features(self, numbers: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return np.nan_to_num(standardised(np.column_stack([numbers, centre]), self.middle, self.unit))
