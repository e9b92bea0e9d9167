"""What one split of the rows yields: a model, a band around it, and the answers that they give."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import cops_jax as cops
from cops_jax._api.predict import predict_quietly
from cops_jax._host import host_device, host_float64
from cops_jax._level_sets import Sets
from cops_jax.sklearn._columns import Columns
from cops_jax.sklearn._distribution import Distribution, Placed
from cops_jax.sklearn._forecast import Forecast
from cops_jax.sklearn._model_route import ModelRoute, Queries
from cops_jax.sklearn._models import Models
from cops_jax.sklearn._paper_route import PaperRoute
from cops_jax.sklearn._rows import Rows


@dataclasses.dataclass(frozen=True)
class Predictor:
    """Everything that was learned about y given X from the training rows."""

    columns: Columns
    models: Models
    forecaster: Callable[[np.ndarray, np.ndarray], Forecast] | None  # None only on the paper's route in old pickles
    predicts_centre: bool  # whether the point prediction is the centre, as it is with the built-in model

    def read(self, X: Any) -> Rows:
        rows = self.columns.read(X)
        return rows if self.models.encoded else self.columns.in_fitted_units(rows)

    def forecast(self, rows: Rows) -> Forecast:
        if self.forecaster is None:
            return Forecast(np.zeros(len(rows.numbers)), np.ones(len(rows.numbers)))
        return self.forecaster(rows.numbers, self.models(rows))

    def predict(self, rows: Rows) -> np.ndarray:
        return self.forecast(rows).centre if self.predicts_centre else self.models(rows)

    def fold_models(self) -> list[Any]:
        """Models whose mean is `predict`."""
        return [_Adjusted(model, self) if self.predicts_centre else model for model in self.models.models]


class _Adjusted(NamedTuple):
    """One fold's built-in model, moved as the centre moves the mean of them all."""

    model: Any
    predictor: Predictor

    def predict(self, X: Any) -> np.ndarray:
        models = self.predictor.models
        rows = self.predictor.read(X)
        return Models([self.model], models.encoded)(rows) + self.predictor.predict(rows) - models(rows)


@dataclasses.dataclass(frozen=True)
class FittedSplit:
    """A predictor from the training rows, and a band that ranks the others."""

    predictor: Predictor
    route: ModelRoute | PaperRoute
    band: cops.Band  # in float64, as NumPy arrays
    distribution: Distribution | None  # None in old pickles, where the band's own response serves

    def queries(self, X: Any, groups: np.ndarray) -> Queries:
        rows = self.predictor.read(X)
        if isinstance(self.route, PaperRoute):
            return self.route(rows.numbers)
        return self.route(self.predictor.forecast(rows), groups)

    def bins(self, queries: Queries) -> np.ndarray:
        with host_float64():
            return np.array(self.band.partition.assign(queries.x))

    def band_sets(self, x: np.ndarray, alpha: np.ndarray, max_intervals: int, weights: Any = None) -> Sets:
        """Sets in the band's own units. The caller warns of small bins, in the user's terms."""
        with host_float64():
            return jax.device_get(predict_quietly(self.band, x, alpha, max_intervals=max_intervals, weights=weights))

    def p_values(self, queries: Queries, y: np.ndarray, key: Any = None, weights: Any = None) -> np.ndarray:
        with np.errstate(over="ignore"):
            z = np.nan_to_num((y - queries.shift) / queries.scale)
        with host_float64():
            key = None if key is None else jax.device_put(key, host_device())
            return np.asarray(cops.p_values(self.band, queries.x, z, key, weights=weights))

    def placed_distribution(self, X: Any, groups: np.ndarray) -> Placed:
        """The ranked residuals; and each row's bin, with the shift and scale that turn a residual into its y."""
        if self.distribution is None:
            queries, sample = self.queries(X, groups), self.band._sample
            whole = Distribution.of(
                np.asarray(sample.y), np.asarray(sample.ranked_in), None, len(self.band.counts), None
            )
            return Placed(whole, queries._replace(x=self.bins(queries)))
        rows = self.predictor.read(X)
        forecast = self.predictor.forecast(rows)
        queries = self.route(rows.numbers) if isinstance(self.route, PaperRoute) else self.route(forecast, groups)
        return Placed(self.distribution, Queries(self.bins(queries), *forecast))


def in_units_of_y(lower: np.ndarray, upper: np.ndarray, queries: Queries) -> tuple[np.ndarray, np.ndarray]:
    """Ends [..., q, slots] in the band's units, mapped back and rounded outward. Unused slots stay so."""
    used = lower <= upper
    return np.where(used, queries.in_y(lower, -1), np.inf), np.where(used, queries.in_y(upper, 1), -np.inf)
