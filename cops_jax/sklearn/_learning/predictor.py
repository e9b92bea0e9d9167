"""From X to a point prediction and a forecast, for one output or for several."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from cops_jax.sklearn._learning.point_models import FittedModel, JointModels, Models
from cops_jax.sklearn._learning.process import ProcessMean
from cops_jax.sklearn._reading.layout import TableLayout
from cops_jax.sklearn._reading.rows import TableLike, TableRows

_PROBED_ROWS = 3
_FLOATS = 256  # of the model's precision, by which a prediction may be off

# As shares of the mean residual. A model whose terms cancel can round by far more than its prediction's last digit.
_LEAST = {np.float32: 1e-3, np.float64: 1e-9}
_MOST = 0.1

F = TypeVar("F")


@dataclasses.dataclass(frozen=True)
class Anchors:
    """For each output, the values that its predictions are drawn to.

    A user's model may round one row differently in another batch or on another machine. Rows with the same X and y tie,
    and the guarantee needs a new such row to tie with them too. But the trees, knots and bins that read a prediction
    can turn its last digit into a jump. So a prediction within rounding of a ranked row's takes that very value.
    """

    values: list[np.ndarray]  # ascending
    reach: np.ndarray  # [outputs]

    @classmethod
    def learn(
        cls, parts: Sequence[Models], rows: TableRows, predictions: np.ndarray, residuals: np.ndarray
    ) -> "Anchors":
        """Learn from the ranked rows' predictions, and the training rows' residuals. No ranked y takes part."""
        table = predictions.reshape(len(predictions), -1)
        few = rows.take(np.arange(min(len(table), _PROBED_ROWS)))
        answers = [models.answers(few) for models in parts]
        again = np.column_stack([np.mean(own, axis=0) for own in answers])
        moved = np.abs(again - table[: len(again)]).max(axis=0)
        size = np.abs(table).max(axis=0)
        typical = np.abs(residuals).reshape(len(residuals), -1).mean(axis=0)

        is_single = all(_fits_float32(own) for own in answers) or (moved > 1e-12 * (size + typical)).any()
        precision = np.float32 if is_single else np.float64
        rounding = float(np.finfo(precision).eps) * size
        wanted = np.max([_FLOATS * rounding, 16 * moved, _LEAST[precision] * typical], axis=0)
        reach = np.minimum(wanted, np.maximum(_MOST * typical, 8 * rounding))
        return cls([_thinned(column, own / 2) for column, own in zip(table.T, reach, strict=True)], reach)

    def __call__(self, predictions: np.ndarray) -> np.ndarray:
        """[q] or [q, outputs] Each as its nearest anchor, if that is within reach."""
        columns = predictions.reshape(len(predictions), -1).T
        drawn = [_drawn(*own) for own in zip(columns, self.values, self.reach, strict=True)]
        return np.column_stack(drawn).reshape(predictions.shape)


def _fits_float32(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())


def _thinned(predictions: np.ndarray, width: float) -> np.ndarray:
    """The first in each cell of this width, unless it is near the one before. So one row's values get one anchor."""
    values = np.unique(predictions)
    if not width:
        return values
    values = values[np.diff(np.floor((values - values[0]) / width), prepend=-1) > 0]
    return values[np.diff(values, prepend=-np.inf) > width / 2]


def _drawn(predictions: np.ndarray, anchors: np.ndarray, reach: float) -> np.ndarray:
    nearest = anchors[np.searchsorted(anchors[:-1] / 2 + anchors[1:] / 2, predictions)]
    return np.where(np.abs(predictions - nearest) <= reach, nearest, predictions)


class Forecasts(Protocol[F]):
    """A forecaster. It gives a centre and a spread for each row, from its numbers and what the models predict."""

    def __call__(self, numbers: np.ndarray, prediction: np.ndarray) -> F: ...

    def centre_in_y(self, forecast: F, /) -> np.ndarray:
        """The centre, in y's own units."""


@dataclasses.dataclass(frozen=True)
class Predictor(Generic[F]):
    """Everything that was learned from the training rows about the place and the size of y given X."""

    layout: TableLayout
    models: Models | JointModels
    forecaster: Forecasts[F]
    predicts_centre: bool  # whether the point prediction is the centre, as it is with the built-in model
    anchors: Anchors | None  # The built-in model needs none.
    taught: ProcessMean | None = None  # what the ranked rows add to the point prediction, in spreads

    def read(self, X: TableLike) -> TableRows:
        rows = self.layout.read(X)
        return rows if self.models.parts[0].encoded else self.layout.in_fitted_units(rows)

    def forecast(self, rows: TableRows) -> F:
        return self.around(rows, self.models(rows))

    def around(self, rows: TableRows, predictions: np.ndarray) -> F:
        """The forecast, given what the models predict."""
        return self.forecaster(rows.numbers, predictions if self.anchors is None else self.anchors(predictions))

    def predict(self, rows: TableRows) -> np.ndarray:
        if not self.predicts_centre:
            return self.models(rows)
        forecaster: Any = self.forecaster
        forecast: Any = self.forecast(rows)
        added = 0 if self.taught is None else forecast.spread * self.taught.predict(forecaster.features(rows.numbers))
        return forecaster.centre_in_y(forecast) + added

    def check_unchanged(self) -> None:
        for models in self.models.parts:
            models.check_unchanged()

    def fold_models(self) -> list[FittedModel]:
        """The model of each fold. For one output, their mean is `predict`."""
        trained = [model for models in self.models.parts for model in models.models]
        is_moved = self.predicts_centre and isinstance(self.models, Models)
        return [FoldModel(model, self) for model in trained] if is_moved else trained


class FoldModel(NamedTuple):
    """One fold's built-in model, moved as the centre moves the mean of them all."""

    model: FittedModel
    predictor: Predictor

    def predict(self, X: TableLike) -> np.ndarray:
        (models,) = self.predictor.models.parts
        rows = self.predictor.read(X)
        return Models([self.model], models.encoded)(rows) + self.predictor.predict(rows) - models(rows)
