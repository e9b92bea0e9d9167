"""From one split of checked rows to a `FittedSplit`, by either route."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

import cops_jax as cops
from cops_jax._host.devices import host_float64
from cops_jax.sklearn._answering.atoms import Observed
from cops_jax.sklearn._answering.distribution import Distribution
from cops_jax.sklearn._answering.fitted_split import FittedSplit
from cops_jax.sklearn._arguments import TrainingOptions
from cops_jax.sklearn._learning.built_in_model import built_in_model
from cops_jax.sklearn._learning.forecaster import Forecast, Forecaster
from cops_jax.sklearn._learning.forests_and_lines import Examples, folds_of
from cops_jax.sklearn._learning.point_models import Models, take_prefit
from cops_jax.sklearn._learning.predictor import Predictor
from cops_jax.sklearn._learning.trainer import Trainer, at_least_two, options_for
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._ranking.model_trials import Residuals
from cops_jax.sklearn._ranking.paper_route import PaperRoute, tune_band
from cops_jax.sklearn._ranking.splits import Split
from cops_jax.sklearn._reading.layout import Columns
from cops_jax.sklearn._reading.rows import Rows

STEPS = 7  # of progress in one split: five folds, the forecaster and the band


class Data(NamedTuple):
    """The checked arguments of `fit`, with one entry for each row."""

    X: Any
    layout: Columns
    y: np.ndarray
    groups: np.ndarray
    subjects: np.ndarray
    weights: np.ndarray | None
    options: TrainingOptions


class Outcome(NamedTuple):
    fitted: FittedSplit
    ranked: np.ndarray  # row numbers
    candidates: list[dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The checked settings of the estimator."""

    estimator: Any
    prefit: bool
    adjust_centre: bool
    alpha: float
    bins: int | None
    density: str | None  # None rules out the paper's route
    cross: bool
    seed: int
    advance: Callable[[], Any]

    def fit(self, data: Data, split: Split) -> Outcome:
        """Learn from the training rows, and rank the others."""
        columns = data.layout.with_values(data.X, split.training)
        rows = columns.read(data.X)
        predictor, forecast = self._learn(columns, rows, data, split)
        complete = not np.isnan(rows.numbers[split.training]).any()
        with host_float64():
            if self.density is not None and (complete or self.density != "auto"):
                route, band, bins, ranked, tried = self._by_covariates(rows.numbers, data, split, self.density)
            else:
                route, band, bins, ranked, tried = self._by_residuals(forecast, data, split)
        band = jax.tree.map(np.array, jax.device_get(band))  # NumPy keeps float64, whatever JAX's setting.
        residuals = ((data.y - forecast.centre) / forecast.spread)[split.ranked]
        weights = None if data.weights is None else data.weights[split.ranked]
        observed = Observed(data.y, *forecast).take(split.ranked)
        distribution = Distribution.of(residuals, bins[split.ranked], weights, len(band.counts), observed)
        self.advance()
        return Outcome(FittedSplit(predictor, route, band, distribution), ranked, tried)

    def _learn(self, columns: Columns, rows: Rows, data: Data, split: Split) -> tuple[Predictor, Forecast]:
        """The predictor, and a forecast for every row of the split that did not use the row's own y."""
        own = rows.take(split.training)
        examples = Examples(rows.numbers, data.y, data.options.sample_weight).take(split.training)
        folds = folds_of(data.subjects[split.training])
        options = options_for(data.options.for_model, len(data.y), split.training)
        built_in = self.estimator is None
        models, held_out = self._train(data.X, own, examples.y, folds, options)
        forecaster, of_training = Forecaster.learn(
            examples, held_out, folds, self.seed, adjust=self.adjust_centre, own_model=built_in
        )
        self.advance()
        predictor = Predictor(columns, models, forecaster, built_in)
        asked = at_least_two(split.ranked, split.training)
        forecast = np.ones((2, len(data.y)))
        forecast[:, asked] = predictor.forecast(rows.take(asked))
        forecast[:, split.training] = of_training
        return predictor, Forecast(*forecast)

    def _train(
        self, X: Any, rows: Rows, y: np.ndarray, folds: np.ndarray, options: dict[str, Any]
    ) -> tuple[Models, np.ndarray]:
        if self.prefit:
            return take_prefit(self.estimator, rows, y)
        if self.estimator is not None:
            return Trainer(self.estimator, options, self.advance).cross_fit(rows, y, folds, self.seed, encoded=False)
        trainer = Trainer(built_in_model(X, len(y)), options, self.advance)
        return trainer.cross_fit(rows, y, folds, self.seed, encoded=not sparse.issparse(X))

    def _by_covariates(self, numbers: np.ndarray, data: Data, split: Split, density: str) -> "_Ranking":
        route = PaperRoute.learn(numbers[split.training])
        x = route(numbers).x
        band, ranked, tried = tune_band(x, data.y, split, data.weights, self.seed, self.alpha, self.bins, density)
        return _Ranking(route, band, np.asarray(band.partition.assign(x)), ranked, tried)

    def _by_residuals(self, forecast: Forecast, data: Data, split: Split) -> "_Ranking":
        residuals = Residuals(forecast, data.groups, data.y, split, self.alpha)
        best, trials = residuals.choose(1 if self.cross else self.bins)
        band, ranked = residuals.rank(best, data.weights, trim=data.weights is None and not self.cross)
        bins = best.route(forecast, data.groups).x[:, 0].astype(int)
        return _Ranking(best.route, band, bins, ranked, [trial.report() for trial in trials])


class _Ranking(NamedTuple):
    route: ModelRoute | PaperRoute
    band: cops.Band
    bins: np.ndarray  # of every row
    ranked: np.ndarray
    candidates: list[dict[str, Any]]
