"""The recipe for a y of one column.

It has four routes to a band. The *paper's* ranks a kernel density of y itself, within boxes of a few covariates. The
*model's* ranks one of the residuals, within bins of the forecast. The other two take the bins that either of those
chose: the *learned* one ranks a density whose shape follows x, and the *augmented* one ranks residuals from a centre
that the ranked rows teach too. The paper's needs at most three numeric columns, and no model, groups or `cv` of the
user's. The training rows decide among those that apply.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cops_jax._core.bands import Band
from cops_jax._host.devices import host_float64
from cops_jax._host.threads import Job
from cops_jax.learned import Curves
from cops_jax.sklearn._answering.distribution import Distribution, Observed
from cops_jax.sklearn._answering.fitted_split import FittedSplit
from cops_jax.sklearn._density.stack import Stack
from cops_jax.sklearn._learning.forecaster import Forecast, Forecaster
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.learner import LearnerParts
from cops_jax.sklearn._ranking.augmented_route import AugmentedRoute, Expected, Teacher
from cops_jax.sklearn._ranking.learned_route import MOST_TRIED_ROWS, BinnedRows, LearnedRoute, learn_density
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._ranking.model_trials import Performance, Residuals
from cops_jax.sklearn._ranking.paper_route import PaperRoute, tune_on_split
from cops_jax.sklearn._ranking.splits import Split, without_surplus
from cops_jax.sklearn._recipe import Data, Learning, Outcome, Recipe, Trained, Training, in_numpy

Ranker: TypeAlias = Callable[[np.ndarray], Any]
"""From some row numbers to a band that ranks only those rows."""

_PRICE_OF_LEAVING_BOXES = 1.2  # Coverage within boxes of x is worth sets that are so many times as long.

# The kernel's route is the best of many trials on the same rows, so its length there flatters it by about this much.
_HEAD_START = 1.03


class _KernelFit(NamedTuple):
    """The outcome of a route that ranks a kernel's density."""

    route: ModelRoute | PaperRoute
    band: Band
    bins: np.ndarray  # of every row
    ranked: np.ndarray
    candidates: list[dict[str, Any]]
    performance: Performance
    rank: Ranker | None  # None on the paper's route


class _BestRoute(NamedTuple):
    """The best route so far."""

    outcome: Outcome
    cost: float  # on the training rows
    rank: Ranker | None
    of_tried: Curves | None = None  # if its density is learned: the first training rows', as if they were unseen
    of_ranked: Curves | None = None


class OneOutputRecipe(Recipe[Forecast]):
    """The steps from one split of the rows to a `FittedSplit`."""

    steps = 9  # five folds, the forecaster, two for a learned density, and the band

    def _learn(self, train: Training, examples: Examples, folds: np.ndarray) -> Learning[Forecast]:
        settings = self.settings
        is_built_in = settings.estimator is None
        plain = Forecaster.plain(examples)
        learner = plain.learner_for(examples, folds, settings.seed, settings.device)
        if is_built_in and settings.adjust_centre and learner.has_networks_for_means:
            learner.start_first_round()
        models, held_out = train(examples.y)
        forecaster, forecast = plain.learn(learner, held_out, adjust=settings.adjust_centre, is_built_in=is_built_in)
        return Learning(models, held_out, forecaster, forecast, learner)

    def _rank(self, trained: Trained[Forecast], data: Data, split: Split) -> Outcome:
        forecaster = trained.predictor.forecaster
        learner = trained.learner
        assert isinstance(forecaster, Forecaster)
        assert learner is not None
        insisted = self.settings.by_learned_density
        density = Job(lambda: learn_density(learner, forecaster, trained.of_training, self.advance, bool(insisted)))
        if insisted is not False:
            density.start()

        of_all_rows = np.ones((2, len(data.y)))  # A row that is neither trained on nor ranked is masked later.
        of_all_rows[:, split.ranked] = trained.of_ranked
        of_all_rows[:, split.training] = trained.of_training
        forecast = Forecast(*of_all_rows)
        with host_float64():
            ranking = self._by_kernel(trained.numbers, forecast, data, split)
            distribution = _distribution(forecast, data, split.ranked, ranking)
            fitted = FittedSplit(trained.predictor, ranking.route, in_numpy(ranking.band), distribution)
            cost = _HEAD_START * self._cost(ranking.performance, split)
            best = _BestRoute(Outcome(fitted, ranking.ranked, ranking.candidates), cost, ranking.rank)

            y = (data.y - forecaster.middle) / forecaster.unit
            rows = BinnedRows(forecaster, trained.numbers, forecast, y, ranking.bins, len(ranking.band.counts))
            if insisted is not False and (found := density.result()):
                best = self._with_learned_density(best, *found, rows, data, split)
            if data.memberships is not None:
                return self._with_group_bands(best.outcome, ranking.bins, best.rank, data, split.ranked)
        is_free = insisted is None and data.weights is None
        return self._with_augmented_score(best, learner, rows, data, split) if is_free else best.outcome

    def _cost(self, performance: Performance, split: Split) -> float:
        return performance.cost(min(len(split.training), MOST_TRIED_ROWS), self.settings.alpha)

    def _with_learned_density(
        self, kernel: _BestRoute, stack: Stack, held_out: Curves, rows: BinnedRows, data: Data, split: Split
    ) -> _BestRoute:
        """Let a learned density give the sets, if it is insisted on or does about as well on the training rows."""
        performance = rows.performance(held_out, split.training[:MOST_TRIED_ROWS], self.settings.alpha)
        outcome = _with_candidate(kernel.outcome, "learned", performance)
        cost = self._cost(performance, split)
        if not (self.settings.by_learned_density or cost < kernel.cost):
            return kernel._replace(outcome=outcome)
        of_ranked = rows.curves(stack, split.ranked)
        rank = rows.ranker(of_ranked, split.ranked, data.weights)
        fitted = dataclasses.replace(outcome.fitted, learned_route=LearnedRoute(stack, in_numpy(rank(outcome.ranked))))
        return _BestRoute(outcome._replace(fitted=fitted), cost, rank, held_out, of_ranked)

    def _with_augmented_score(
        self, best: _BestRoute, learner: LearnerParts, rows: BinnedRows, data: Data, split: Split
    ) -> Outcome:
        """Let the ranked rows teach the centre too, if the training rows show that this gives shorter sets."""
        of_training = rows.forecast.take(split.training)
        alpha = self.settings.alpha
        teacher = Teacher.choose(learner.processes, learner.folds, data.y[split.training], of_training, alpha)
        if teacher is None:
            return best.outcome

        def expected(own: np.ndarray, bins: np.ndarray, curves: Curves | None) -> Expected:
            return teacher.scale.expected(rows.forecaster, rows.numbers[own], rows.forecast.take(own), bins, curves)

        tried = split.training[:MOST_TRIED_ROWS]
        of_tried = expected(tried, rows.bins[tried], best.of_tried)
        performance = teacher.performance(of_tried, data.y[tried], rows.forecast.take(tried))
        outcome = _with_candidate(best.outcome, "augmented", performance)
        if not self._cost(performance, split) < best.cost:
            return outcome
        bins = np.where(np.isin(split.ranked, outcome.ranked), rows.bins[split.ranked], -1)
        z = teacher.scale.z(data.y[split.ranked], rows.forecast.take(split.ranked))
        route = AugmentedRoute.of(teacher.process, teacher.scale, expected(split.ranked, bins, best.of_ranked), z)
        return outcome._replace(fitted=dataclasses.replace(outcome.fitted, augmented_route=route))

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


def _with_candidate(outcome: Outcome, response: str, performance: Performance) -> Outcome:
    """Add a route to those that were compared. It has the kernel's bins."""
    fitted = outcome.fitted
    entry = {"response": response, "bin_by": fitted.route.bin_by, "bins": len(fitted.band.counts), "bandwidths": None}
    return outcome._replace(candidates=[*outcome.candidates, entry | performance._asdict()])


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
