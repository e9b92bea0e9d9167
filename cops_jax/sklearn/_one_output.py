"""The recipe for a y of one column.

It has five routes to a band. The *paper's* ranks a kernel density of y itself, within boxes of a few covariates. The
*model's* ranks one of the residuals, within bins of the forecast. The others take the bins that either of those
chose: the *learned* one ranks a density whose shape follows x, the *connected* one ranks that density's intervals, and
the *augmented* one ranks residuals from a centre that the ranked rows teach too. The paper's needs at most three
numeric columns, and no model, groups or `cv` of the user's. The training rows decide among those that apply.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cops_jax._core.bands import Band
from cops_jax._host.devices import host_float64, in_numpy
from cops_jax._host.possible_values import Guess, Support
from cops_jax._host.threads import Job
from cops_jax.sklearn._answering.distribution import Distribution, Observed
from cops_jax.sklearn._answering.fitted_split import FittedSplit
from cops_jax.sklearn._learning.forecaster import Forecast, Forecaster
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.learner import LearnerParts
from cops_jax.sklearn._learning.predictor import Predictor
from cops_jax.sklearn._ranking.choice import Ranker, Route, Routes
from cops_jax.sklearn._ranking.learned_route import ForecastRows, LearnedDensity, learn_density
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._ranking.model_trials import Performance, Residuals
from cops_jax.sklearn._ranking.paper_route import PaperRoute, shows_modes, tune_on_split
from cops_jax.sklearn._ranking.splits import Split, without_surplus
from cops_jax.sklearn._ranking.warps import IntervalRule, Warp
from cops_jax.sklearn._recipe import Data, Learning, Outcome, Recipe, Trained, Training

_PRICE_OF_LEAVING_BOXES = 1.2  # Coverage within boxes of x is worth sets that are so many times as long.
_PRICE_OF_MODES = 1.02  # Sets that show real modes are worth so many times the length of intervals.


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
        settings = self.settings
        insisted = settings.by_learned_density
        density = Job(lambda: learn_density(learner, forecaster, trained.of_training, self.advance, bool(insisted)))
        if insisted is not False:
            density.start()

        support = Support.guess(data.y[split.training], has_bounds=settings.bounds is not None, whole=settings.whole)
        known = support if settings.bounds is None else support.within(settings.bounds)
        of_all_rows = np.ones((2, len(data.y)))  # A row that is neither trained on nor ranked is masked later.
        of_all_rows[:, split.ranked] = trained.of_ranked
        of_all_rows[:, split.training] = trained.of_training
        forecast = Forecast(*of_all_rows)
        residuals = Residuals(
            forecast, data.groups, data.y, split, settings.alpha, (known.low, known.high), learner.is_curve
        )
        with host_float64():
            kernel = self._by_kernel(trained.numbers, residuals, data)
            rows = ForecastRows(forecaster, trained.numbers, forecast, kernel.bins)
            rule = IntervalRule(settings.alpha, known.low, known.high)
            routes = Routes(rows, data.y, data.weights, split, len(kernel.band.counts), rule)
            tried = [Route("kernel", kernel.performance)]
            if insisted is not False:
                tried += self._further_routes(routes, kernel, density.result(), learner, data)
            has_modes = _has_modes(tried)
            allowed = tried[1:] if insisted or settings.connected else tried
            allowed = [own for own in allowed if own.name != "connected" or settings.connected or not has_modes]
            best = routes.best(allowed, kernel_is_ragged=_is_ragged(kernel, learner) and not has_modes)
            outcome = self._outcome(trained.predictor, kernel, routes, best, support, data)
        entry = {"bin_by": kernel.route.bin_by, "bins": routes.n_bins, "bandwidths": None}
        further = [{"response": own.name} | entry | own.performance._asdict() for own in tried[1:]]
        fitted = dataclasses.replace(outcome.fitted, joins_pieces=settings.joins_pieces and not has_modes)
        return Outcome(fitted, outcome.ranked, kernel.candidates + further)

    def _further_routes(
        self, routes: Routes, kernel: _KernelFit, density: LearnedDensity, learner: LearnerParts, data: Data
    ) -> list[Route]:
        """Try the routes that the settings leave open."""
        settings = self.settings
        is_free = settings.by_learned_density is None
        tried = []
        if not density.is_plain or settings.connected or _is_ragged(kernel, learner):
            tried += routes.of_density(
                density, level_sets=not settings.connected, intervals=is_free or settings.connected
            )
        if is_free and settings.adjust_centre and data.weights is None and data.memberships is None:
            tried += routes.augmented(learner, tried[0] if tried else None)
        return tried

    def _outcome(
        self, predictor: Predictor, kernel: _KernelFit, routes: Routes, best: Route, support: Support, data: Data
    ) -> Outcome:
        """Rank by the best route."""
        ranked = routes.rank(best, kernel.ranked)
        if ranked.augmented_route is not None and predictor.predicts_centre:
            predictor = dataclasses.replace(predictor, taught=ranked.augmented_route.mean())
        fitted = FittedSplit(
            predictor,
            kernel.route,
            in_numpy(kernel.band),
            _distribution(routes, ranked.centiles),
            ranked.learned_route,
            augmented_route=ranked.augmented_route,
        )
        rankings = [kernel.ranked]
        if data.memberships is not None:
            groups = self._rows_of_groups(data, routes.split.ranked, kernel.bins)
            fitted = _with_group_bands(fitted, groups, ranked.rank or kernel.rank, data.weights)
            rankings += groups
        fitted = dataclasses.replace(fitted, guess=_tried(support, [*rankings, routes.split.ranked], routes))
        return Outcome(fitted, np.concatenate(rankings), kernel.candidates)

    def _rows_of_groups(self, data: Data, ranked: np.ndarray, bins: np.ndarray) -> list[np.ndarray]:
        """The rows that each of the groups that overlap ranks."""
        assert data.memberships is not None
        groups = [ranked[is_member[ranked]] for is_member in data.memberships.T]
        if data.weights is not None:
            return groups
        return [without_surplus(rows, bins[rows], self.settings.alpha) for rows in groups]

    def _by_kernel(self, numbers: np.ndarray, residuals: Residuals, data: Data) -> _KernelFit:
        """Take the paper's route where it applies, unless it was not asked for and residuals do far better."""
        split = residuals.split
        is_free = self.settings.paper_score == "auto"
        if self.settings.paper_score is None or (is_free and np.isnan(numbers[split.training]).any()):
            return self._by_residuals(residuals, data)
        ranking = self._by_covariates(numbers, data, split, self.settings.paper_score)
        if is_free and self.settings.bins is None and _residuals_win(residuals, ranking):
            return self._by_residuals(residuals, data)
        return ranking

    def _by_covariates(self, numbers: np.ndarray, data: Data, split: Split, density: str) -> _KernelFit:
        route = PaperRoute.learn(numbers[split.training])
        x = route(numbers).x
        band, ranked, tried = tune_on_split(
            x, data.y, split, data.weights, self.settings.seed, self.settings.alpha, self.settings.bins, density
        )
        bins = np.asarray(band.partition.assign(x))
        has_modes = density == "auto" and shows_modes(band, x, data.y, split.training, self.settings.alpha)
        performance = Performance(min(own["length"] for own in tried), has_modes=has_modes)
        return _KernelFit(route, band, bins, ranked, tried, performance, None)

    def _by_residuals(self, residuals: Residuals, data: Data) -> _KernelFit:
        best, trials = residuals.choose(1 if self.settings.cross else self.settings.bins)
        band, ranked = residuals.rank(best, data.weights, trim=data.weights is None and not self.settings.cross)
        bins = best.route(residuals.forecast, data.groups).x[:, 0].astype(int)

        def rank(rows: np.ndarray) -> Band:
            only_these = dataclasses.replace(residuals, split=residuals.split._replace(ranked=rows))
            return only_these.rank(best, data.weights, trim=False)[0]

        return _KernelFit(best.route, band, bins, ranked, [trial.report() for trial in trials], best.performance, rank)


def _residuals_win(residuals: Residuals, paper: _KernelFit) -> bool:
    """Whether, on the training rows, a plain interval around the centre is clearly shorter than the paper's sets."""
    rows = residuals.split.training
    centre, spread = residuals.forecast.take(rows)
    length = 2 * np.quantile(np.abs(residuals.y[rows] - centre) / spread, 1 - residuals.alpha) * spread.mean()
    return bool(length * (_PRICE_OF_LEAVING_BOXES + len(rows) ** -0.5) < paper.performance.length < np.inf)


def _has_modes(tried: list[Route]) -> bool:
    """Whether some route's sets look as if y had several modes, and are about as short as intervals."""
    of_intervals = min((own.performance.length for own in tried if own.name == "connected"), default=np.inf)
    return any(own.performance.has_modes and own.performance.length < _PRICE_OF_MODES * of_intervals for own in tried)


def _is_ragged(kernel: _KernelFit, learner: LearnerParts) -> bool:
    """Whether the paper's route would draw a curve. Even one shape around the centre may then do better."""
    return learner.is_curve and isinstance(kernel.route, PaperRoute)


def _with_group_bands(
    fitted: FittedSplit, groups: list[np.ndarray], rank: Ranker | None, weights: np.ndarray | None
) -> FittedSplit:
    """Rank each of the groups that overlap. One with nothing to rank gets only the whole line."""
    assert rank is not None
    whole_line = dataclasses.replace(fitted.ranking_band, invalid=np.array(True))
    can_rank = [len(rows) if weights is None else weights[rows].any() for rows in groups]
    bands = [in_numpy(rank(rows)) if can else whole_line for rows, can in zip(groups, can_rank, strict=True)]
    return dataclasses.replace(fitted, group_bands=bands)


def _tried(support: Support, rankings: list[np.ndarray], routes: Routes) -> Guess:
    """A bin's excess is the largest among the rankings that its sets and its quantiles come from."""
    excesses = []
    for rows in rankings:
        weights = None if routes.weights is None else routes.weights[rows]
        excesses.append(Guess.of(support, routes.y[rows], routes.rows.bins[rows], routes.n_bins, weights).excess)
    return Guess(support, np.max(excesses, axis=0))


def _distribution(routes: Routes, centiles: Warp | None) -> Distribution:
    ranked = routes.split.ranked
    rows = routes.rows.take(ranked)
    y = routes.y[ranked]
    z = (rows.residuals() if centiles is None else centiles).z(y)
    weights = None if routes.weights is None else routes.weights[ranked]
    found = Distribution.of(z, rows.bins, weights, routes.n_bins, Observed(y, *rows.forecast))
    return dataclasses.replace(found, is_of_density=centiles is not None)
