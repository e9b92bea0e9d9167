"""From X to a point prediction and a forecast, for one output or for several."""

import dataclasses
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from cops_jax.sklearn._learning.anchors import Anchors
from cops_jax.sklearn._learning.point_models import JointModels, Models
from cops_jax.sklearn._reading.layout import Columns
from cops_jax.sklearn._reading.rows import Rows, TableLike

F = TypeVar("F")


class Forecasts(Protocol[F]):
    """A forecaster. It gives a centre and a spread for each row, from its numbers and what the models predict."""

    def __call__(self, numbers: np.ndarray, prediction: np.ndarray) -> F: ...

    def centre_in_y(self, forecast: F, /) -> np.ndarray:
        """The centre, in y's own units."""


@dataclasses.dataclass(frozen=True)
class Predictor(Generic[F]):
    """Everything that was learned from the training rows about the place and the size of y given X."""

    layout: Columns
    models: Models | JointModels
    forecaster: Forecasts[F]
    predicts_centre: bool  # whether the point prediction is the centre, as it is with the built-in model
    anchors: Anchors | None  # The built-in model needs none.

    def read(self, X: TableLike) -> Rows:
        rows = self.layout.read(X)
        return rows if self.models.parts[0].encoded else self.layout.in_fitted_units(rows)

    def forecast(self, rows: Rows) -> F:
        return self.around(rows, self.models(rows))

    def around(self, rows: Rows, predictions: np.ndarray) -> F:
        """The forecast, given what the models predict."""
        return self.forecaster(rows.numbers, predictions if self.anchors is None else self.anchors(predictions))

    def predict(self, rows: Rows) -> np.ndarray:
        return self.forecaster.centre_in_y(self.forecast(rows)) if self.predicts_centre else self.models(rows)

    def check_unchanged(self) -> None:
        for models in self.models.parts:
            models.check_unchanged()

    def fold_models(self) -> list[Any]:
        """The model of each fold. For one output, their mean is `predict`."""
        trained = [model for models in self.models.parts for model in models.models]
        is_moved = self.predicts_centre and isinstance(self.models, Models)
        return [FoldModel(model, self) for model in trained] if is_moved else trained


class FoldModel(NamedTuple):
    """One fold's built-in model, moved as the centre moves the mean of them all."""

    model: Any
    predictor: Predictor

    def predict(self, X: TableLike) -> np.ndarray:
        (models,) = self.predictor.models.parts
        rows = self.predictor.read(X)
        return Models([self.model], models.encoded)(rows) + self.predictor.predict(rows) - models(rows)
