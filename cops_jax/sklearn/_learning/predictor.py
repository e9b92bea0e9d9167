"""From X to a point prediction, a centre and a spread."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cops_jax.sklearn._learning.anchors import Anchors
from cops_jax.sklearn._learning.forecaster import Forecast
from cops_jax.sklearn._learning.point_models import Models
from cops_jax.sklearn._reading.layout import Columns
from cops_jax.sklearn._reading.rows import Rows


@dataclasses.dataclass(frozen=True)
class Predictor:
    """Everything that was learned about y given X from the training rows."""

    columns: Columns
    models: Models
    forecaster: Callable[[np.ndarray, np.ndarray], Forecast] | None  # None only on the paper's route in old pickles
    predicts_centre: bool  # whether the point prediction is the centre, as it is with the built-in model
    anchors: Anchors | None = None  # The built-in model needs none, and older pickles lack them.

    def read(self, X: Any) -> Rows:
        rows = self.columns.read(X)
        return rows if self.models.encoded else self.columns.in_fitted_units(rows)

    def forecast(self, rows: Rows) -> Forecast:
        if self.forecaster is None:
            return Forecast(np.zeros(len(rows.numbers)), np.ones(len(rows.numbers)))
        return self.around(rows, self.models(rows))

    def around(self, rows: Rows, predictions: np.ndarray) -> Forecast:
        """The forecast, given what the models predict."""
        assert self.forecaster is not None
        return self.forecaster(rows.numbers, predictions if self.anchors is None else self.anchors(predictions))

    def predict(self, rows: Rows) -> np.ndarray:
        return self.forecast(rows).centre if self.predicts_centre else self.models(rows)

    def fold_models(self) -> list[Any]:
        """Models whose mean is `predict`."""
        return [FoldModel(model, self) if self.predicts_centre else model for model in self.models.models]


class FoldModel(NamedTuple):
    """One fold's built-in model, moved as the centre moves the mean of them all."""

    model: Any
    predictor: Predictor

    def predict(self, X: Any) -> np.ndarray:
        models = self.predictor.models
        rows = self.predictor.read(X)
        return Models([self.model], models.encoded)(rows) + self.predictor.predict(rows) - models(rows)
