"""From one split of checked rows to a `FittedSplit`, by either route."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from scipy import sparse

import cops_jax as cops
from cops_jax._host.devices import host_float64
from cops_jax.sklearn._answering.atoms import Observed
from cops_jax.sklearn._answering.distribution import Distribution
from cops_jax.sklearn._answering.fitted_split import FittedSplit
from cops_jax.sklearn._arguments import TrainingOptions
from cops_jax.sklearn._learning.anchors import Anchors
from cops_jax.sklearn._learning.built_in_model import built_in_model
from cops_jax.sklearn._learning.forecaster import Forecast, Forecaster
from cops_jax.sklearn._learning.forests_and_lines import Examples, folds_of
from cops_jax.sklearn._learning.point_models import Models, take_prefit
from cops_jax.sklearn._learning.predictor import Predictor
from cops_jax.sklearn._learning.trainer import Trainer, at_least_two, options_for
from cops_jax.sklearn._ranking.learned_route import BinnedRows, LearnedRoute
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._ranking.model_trials import Merit, Residuals
from cops_jax.sklearn._ranking.paper_route import PaperRoute, tune_band
from cops_jax.sklearn._ranking.splits import Split, without_surplus
from cops_jax.sklearn._reading.layout import Columns
from cops_jax.sklearn._reading.rows import Rows

Ranker: TypeAlias = Callable[[np.ndarray], Any]
"""From some row numbers to a band that ranks only those rows."""

_PRICE_OF_LEAVING_BOXES = 1.2  # Coverage within boxes of x is worth sets that are so many times as long.


class Data(NamedTuple):
    """The checked arguments of `fit`, with one entry for each row."""

    X: Any
    layout: Columns
    y: np.ndarray
    groups: np.ndarray
    subjects: np.ndarray
    weights: np.ndarray | None
    options: TrainingOptions
    memberships: np.ndarray | None  # [n, groups] bool


class Outcome(NamedTuple):
    fitted: Any  # a `FittedSplit`, or for several outputs a `JointSplit`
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
    learns: bool | None  # whether a learned density gives the sets; None leaves that to the training rows
    cross: bool
    seed: int
    advance: Callable[[], Any]

    steps = 9  # of progress in one split: five folds, the forecaster, two for a learned density, and the band

    def fit(self, data: Data, split: Split) -> Outcome:
        """Learn from the training rows, and rank the others."""
        columns = data.layout.with_values(data.X, split.training)
        rows = columns.read(data.X)
        predictor, forecast = self._learn(columns, rows, data, split)
        with host_float64():
            ranking = self._rank(rows.numbers, forecast, data, split)
            distribution = _distribution(forecast, data, split.ranked, ranking)
            fitted = FittedSplit(predictor, ranking.route, in_numpy(ranking.band), distribution)
            outcome = Outcome(fitted, ranking.ranked, ranking.candidates)
            rank = ranking.rank
            if self.learns is not False:
                outcome, rank = self._with_learned_density(outcome, ranking, rows.numbers, forecast, data, split)
            if data.memberships is not None:
                outcome = self._with_group_bands(outcome, ranking.bins, rank, data, split.ranked)
        self.advance()
        return outcome

    def _with_learned_density(
        self, outcome: Outcome, ranking: "_Ranking", numbers: np.ndarray, forecast: Forecast, data: Data, split: Split
    ) -> tuple[Outcome, Ranker | None]:
        """If a learned density does better on the training rows, or is insisted on, it gives the sets."""
        forecaster = outcome.fitted.predictor.forecaster
        assert isinstance(forecaster, Forecaster)
        y = (data.y - forecaster.middle) / forecaster.unit
        n_bins = len(ranking.band.counts)
        rows = BinnedRows(forecaster, numbers, forecast, y, ranking.bins, n_bins)
        trial = rows.try_density(split.training, data.subjects, self.alpha, self.seed, self.advance, bool(self.learns))
        if trial is None:
            return outcome, ranking.rank
        entry = {"response": "learned", "bin_by": ranking.route.bin_by, "bins": n_bins, "bandwidths": None}
        outcome = outcome._replace(candidates=[*outcome.candidates, entry | trial.merit._asdict()])
        if not (self.learns or trial.beats(ranking.merit, self.alpha)):
            return outcome, ranking.rank
        rank = rows.ranker(trial.stack, split.ranked, data.weights)
        route = LearnedRoute(trial.stack, in_numpy(rank(ranking.ranked)))
        return outcome._replace(fitted=dataclasses.replace(outcome.fitted, learned_route=route)), rank

    def _with_group_bands(
        self, outcome: Outcome, bins: np.ndarray, rank: Ranker | None, data: Data, ranked: np.ndarray
    ) -> Outcome:
        """Rank each of the groups that overlap. One with nothing to rank gets only the whole line."""
        assert rank is not None
        assert data.memberships is not None
        groups = [ranked[is_member[ranked]] for is_member in data.memberships.T]
        if data.weights is None:
            groups = [without_surplus(rows, bins[rows], self.alpha) for rows in groups]
        weights = np.ones(len(bins)) if data.weights is None else data.weights
        whole_line = dataclasses.replace(outcome.fitted.ranking_band, invalid=np.array(True))
        bands = [in_numpy(rank(rows)) if weights[rows].any() else whole_line for rows in groups]
        fitted = dataclasses.replace(outcome.fitted, group_bands=bands)
        return Outcome(fitted, np.concatenate([outcome.ranked, *groups]), outcome.candidates)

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
        asked = at_least_two(split.ranked, split.training)
        ranked = rows.take(asked)
        predictions = models(ranked)
        anchors = None if built_in else Anchors.learn([models], ranked, predictions, examples.y - held_out)
        predictor = Predictor(columns, models, forecaster, built_in, anchors)
        forecast = np.ones((2, len(data.y)))
        forecast[:, asked] = predictor.around(ranked, predictions)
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

    def _rank(self, numbers: np.ndarray, forecast: Forecast, data: Data, split: Split) -> "_Ranking":
        """By the paper's own scores where they apply, unless nothing insists on them and residuals do far better."""
        is_free = self.density == "auto"
        if self.density is None or (is_free and np.isnan(numbers[split.training]).any()):
            return self._by_residuals(forecast, data, split)
        ranking = self._by_covariates(numbers, data, split, self.density)
        if is_free and self.bins is None and _residuals_win(forecast, data.y, split.training, ranking, self.alpha):
            return self._by_residuals(forecast, data, split)
        return ranking

    def _by_covariates(self, numbers: np.ndarray, data: Data, split: Split, density: str) -> "_Ranking":
        route = PaperRoute.learn(numbers[split.training])
        x = route(numbers).x
        band, ranked, tried = tune_band(x, data.y, split, data.weights, self.seed, self.alpha, self.bins, density)
        bins = np.asarray(band.partition.assign(x))
        return _Ranking(route, band, bins, ranked, tried, Merit(min(own["length"] for own in tried)), None)

    def _by_residuals(self, forecast: Forecast, data: Data, split: Split) -> "_Ranking":
        residuals = Residuals(forecast, data.groups, data.y, split, self.alpha)
        best, trials = residuals.choose(1 if self.cross else self.bins)
        band, ranked = residuals.rank(best, data.weights, trim=data.weights is None and not self.cross)
        bins = best.route(forecast, data.groups).x[:, 0].astype(int)

        def rank(rows: np.ndarray) -> cops.Band:
            only_these = dataclasses.replace(residuals, split=split._replace(ranked=rows))
            return only_these.rank(best, data.weights, trim=False)[0]

        return _Ranking(best.route, band, bins, ranked, [trial.report() for trial in trials], best.merit, rank)


class _Ranking(NamedTuple):
    """The outcome of a route that ranks a kernel's density."""

    route: ModelRoute | PaperRoute
    band: cops.Band
    bins: np.ndarray  # of every row
    ranked: np.ndarray
    candidates: list[dict[str, Any]]
    merit: Merit
    rank: Ranker | None  # None on the paper's route


def _residuals_win(forecast: Forecast, y: np.ndarray, rows: np.ndarray, paper: _Ranking, alpha: float) -> bool:
    """Whether, on the training rows, a plain interval around the centre is clearly shorter than the paper's sets."""
    centre, spread = forecast.take(rows)
    length = 2 * np.quantile(np.abs(y[rows] - centre) / spread, 1 - alpha) * spread.mean()
    return bool(length * (_PRICE_OF_LEAVING_BOXES + len(rows) ** -0.5) < paper.merit.length < np.inf)


def _distribution(forecast: Forecast, data: Data, ranked: np.ndarray, ranking: _Ranking) -> Distribution:
    residuals = ((data.y - forecast.centre) / forecast.spread)[ranked]
    weights = None if data.weights is None else data.weights[ranked]
    observed = Observed(data.y, *forecast).take(ranked)
    return Distribution.of(residuals, ranking.bins[ranked], weights, len(ranking.band.counts), observed)


def in_numpy(band: Any) -> Any:
    """NumPy keeps float64, whatever JAX's setting."""
    return jax.tree.map(np.array, jax.device_get(band))
