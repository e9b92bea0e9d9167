"""The recipe for a y of one column.

It has three routes to a band. The *paper's* ranks a kernel density of y itself, within boxes of a few covariates. The
*model's* ranks one of the residuals, within bins of the forecast. The *learned* one ranks a density whose shape follows
x, in the bins that either of those chose. The paper's needs at most three numeric columns, and no model,
groups or `cv` of the user's. The training rows decide among those that apply.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cops_jax._core.bands import Band
from cops_jax._host.devices import host_float64
from cops_jax.sklearn._answering.distribution import Distribution, Observed
from cops_jax.sklearn._answering.fitted_split import FittedSplit
from cops_jax.sklearn._learning.forecaster import Forecast, Forecaster
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.point_models import Models
from cops_jax.sklearn._ranking.learned_route import BinnedRows, LearnedRoute
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._ranking.model_trials import Performance, Residuals
from cops_jax.sklearn._ranking.paper_route import PaperRoute, tune_on_split
from cops_jax.sklearn._ranking.splits import Split, without_surplus
from cops_jax.sklearn._recipe import Data, Outcome, Recipe, Trained, Training, in_numpy

Ranker: TypeAlias = Callable[[np.ndarray], Any]
"""From some row numbers to a band that ranks only those rows."""

_PRICE_OF_LEAVING_BOXES = 1.2  # Coverage within boxes of x is worth sets that are so many times as long.


class _KernelFit(NamedTuple):
    """The outcome of a route that ranks a kernel's density."""

    route: ModelRoute | PaperRoute
    band: Band
    bins: np.ndarray  # of every row
    ranked: np.ndarray
    candidates: list[dict[str, Any]]
    performance: Performance
    rank: Ranker | None  # None on the paper's route


class OneOutputRecipe(Recipe[Forecast]):
    """The steps from one split of the rows to a `FittedSplit`."""

    steps = 9  # five folds, the forecaster, two for a learned density, and the band

    def _train_models(self, train: Training, y: np.ndarray) -> tuple[Models, np.ndarray]:
        return train(y)

    def _learn_forecaster(
        self, examples: Examples, held_out: np.ndarray, folds: np.ndarray
    ) -> tuple[Forecaster, Forecast]:
        settings = self.settings
        is_built_in = settings.estimator is None
        return Forecaster.learn(
            examples, held_out, folds, settings.seed, adjust=settings.adjust_centre, is_built_in=is_built_in
        )

    def _rank(self, trained: Trained[Forecast], data: Data, split: Split) -> Outcome:
        of_all_rows = np.ones((2, len(data.y)))  # A row that is neither trained on nor ranked is masked later.
        of_all_rows[:, split.ranked] = trained.of_ranked
        of_all_rows[:, split.training] = trained.of_training
        forecast = Forecast(*of_all_rows)
        with host_float64():
            ranking = self._by_kernel(trained.numbers, forecast, data, split)
            distribution = _distribution(forecast, data, split.ranked, ranking)
            fitted = FittedSplit(trained.predictor, ranking.route, in_numpy(ranking.band), distribution)
            outcome = Outcome(fitted, ranking.ranked, ranking.candidates)
            rank = ranking.rank
            if self.settings.by_learned_density is not False:
                outcome, rank = self._with_learned_density(outcome, ranking, trained.numbers, forecast, data, split)
            if data.memberships is not None:
                outcome = self._with_group_bands(outcome, ranking.bins, rank, data, split.ranked)
        return outcome

    def _with_learned_density(
        self, outcome: Outcome, ranking: _KernelFit, numbers: np.ndarray, forecast: Forecast, data: Data, split: Split
    ) -> tuple[Outcome, Ranker | None]:
        """Let a learned density give the sets, if it is insisted on or does about as well on the training rows."""
        forecaster = outcome.fitted.predictor.forecaster
        assert isinstance(forecaster, Forecaster)
        y = (data.y - forecaster.middle) / forecaster.unit
        n_bins = len(ranking.band.counts)
        rows = BinnedRows(forecaster, numbers, forecast, y, ranking.bins, n_bins)
        trial = rows.try_density(
            split.training,
            data.subjects,
            self.settings.alpha,
            self.settings.seed,
            self.advance,
            bool(self.settings.by_learned_density),
        )
        if trial is None:
            return outcome, ranking.rank
        entry = {"response": "learned", "bin_by": ranking.route.bin_by, "bins": n_bins, "bandwidths": None}
        outcome = outcome._replace(candidates=[*outcome.candidates, entry | trial.performance._asdict()])
        if not (self.settings.by_learned_density or trial.beats(ranking.performance, self.settings.alpha)):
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
            groups = [without_surplus(rows, bins[rows], self.settings.alpha) for rows in groups]
        weights = np.ones(len(bins)) if data.weights is None else data.weights
        whole_line = dataclasses.replace(outcome.fitted.ranking_band, invalid=np.array(True))
        bands = [in_numpy(rank(rows)) if weights[rows].any() else whole_line for rows in groups]
        fitted = dataclasses.replace(outcome.fitted, group_bands=bands)
        return Outcome(fitted, np.concatenate([outcome.ranked, *groups]), outcome.candidates)

    def _by_kernel(self, numbers: np.ndarray, forecast: Forecast, data: Data, split: Split) -> _KernelFit:
        """Take the paper's route where it applies, unless it was not asked for and residuals do far better."""
        is_free = self.settings.paper_score == "auto"
        if self.settings.paper_score is None or (is_free and np.isnan(numbers[split.training]).any()):
            return self._by_residuals(forecast, data, split)
        ranking = self._by_covariates(numbers, data, split, self.settings.paper_score)
        if (
            is_free
            and self.settings.bins is None
            and _residuals_win(forecast, data.y, split.training, ranking, self.settings.alpha)
        ):
            return self._by_residuals(forecast, data, split)
        return ranking

    def _by_covariates(self, numbers: np.ndarray, data: Data, split: Split, density: str) -> _KernelFit:
        route = PaperRoute.learn(numbers[split.training])
        x = route(numbers).x
        band, ranked, tried = tune_on_split(
            x, data.y, split, data.weights, self.settings.seed, self.settings.alpha, self.settings.bins, density
        )
        bins = np.asarray(band.partition.assign(x))
        return _KernelFit(route, band, bins, ranked, tried, Performance(min(own["length"] for own in tried)), None)

    def _by_residuals(self, forecast: Forecast, data: Data, split: Split) -> _KernelFit:
        residuals = Residuals(forecast, data.groups, data.y, split, self.settings.alpha)
        best, trials = residuals.choose(1 if self.settings.cross else self.settings.bins)
        band, ranked = residuals.rank(best, data.weights, trim=data.weights is None and not self.settings.cross)
        bins = best.route(forecast, data.groups).x[:, 0].astype(int)

        def rank(rows: np.ndarray) -> Band:
            only_these = dataclasses.replace(residuals, split=split._replace(ranked=rows))
            return only_these.rank(best, data.weights, trim=False)[0]

        return _KernelFit(best.route, band, bins, ranked, [trial.report() for trial in trials], best.performance, rank)


def _residuals_win(forecast: Forecast, y: np.ndarray, rows: np.ndarray, paper: _KernelFit, alpha: float) -> bool:
    """Whether, on the training rows, a plain interval around the centre is clearly shorter than the paper's sets."""
    centre, spread = forecast.take(rows)
    length = 2 * np.quantile(np.abs(y[rows] - centre) / spread, 1 - alpha) * spread.mean()
    return bool(length * (_PRICE_OF_LEAVING_BOXES + len(rows) ** -0.5) < paper.performance.length < np.inf)


def _distribution(forecast: Forecast, data: Data, ranked: np.ndarray, ranking: _KernelFit) -> Distribution:
    residuals = ((data.y - forecast.centre) / forecast.spread)[ranked]
    weights = None if data.weights is None else data.weights[ranked]
    observed = Observed(data.y, *forecast).take(ranked)
    return Distribution.of(residuals, ranking.bins[ranked], weights, len(ranking.band.counts), observed)
