"""Choosing among the routes on the training rows, once the kernel's has fixed the bins; and ranking by the best."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cops_jax._host.devices import in_numpy
from cops_jax.learned import Curves
from cops_jax.sklearn._density.stack import Stack
from cops_jax.sklearn._learning.learner import LearnerParts
from cops_jax.sklearn._ranking.augmented_route import AugmentedRoute, Teacher
from cops_jax.sklearn._ranking.learned_route import (
    MOST_TRIED_ROWS,
    DensityRows,
    ForecastRows,
    LearnedDensity,
    LearnedRoute,
)
from cops_jax.sklearn._ranking.model_trials import Performance
from cops_jax.sklearn._ranking.splits import Split
from cops_jax.sklearn._ranking.warps import IntervalRule, Warp

Ranker: TypeAlias = Callable[[np.ndarray], Any]
"""From some row numbers to a band that ranks only those rows."""

# The kernel's route is the best of many trials on the same rows, so its length there flatters it by about this much.
_HEAD_START = 1.03
_RAGGED_ROWS = 30  # Along a curve of n rows, the paper's scores give islands and steps. Those cost this / n more.

# Sets with islands, as opposed to real modes, must be shorter than intervals by this share, beyond what chance gives.
_PRICE_OF_ISLANDS = 0.03
_FEW_PIECES = 1.02  # on average


class Route(NamedTuple):
    """One way to rank, and how it did."""

    name: str  # "kernel", "learned", "connected" or "augmented"
    performance: Performance
    stack: Stack | None = None
    held_out: Curves | None = None  # of the rows that it was tried on
    teacher: Teacher | None = None


class Ranked(NamedTuple):
    """What a route adds to the kernel's band."""

    learned_route: LearnedRoute | None = None
    rank: Ranker | None = None
    centiles: Warp | None = None  # of all the split's ranked rows
    augmented_route: AugmentedRoute | None = None


@dataclasses.dataclass(frozen=True)
class Routes:
    """All rows of a fit. The forecast for a training row comes from the folds that did not see it."""

    rows: ForecastRows
    y: np.ndarray
    weights: np.ndarray | None
    split: Split
    n_bins: int
    rule: IntervalRule

    @property
    def _tried(self) -> np.ndarray:
        return self.split.training[:MOST_TRIED_ROWS]

    def of_density(self, density: LearnedDensity, *, level_sets: bool, intervals: bool) -> list[Route]:
        """Try a density's level sets, its intervals, or both."""
        curves = density.held_out.as_curves()
        rows = DensityRows(self.rows.take(self._tried), self.y[self._tried], curves, self.n_bins)
        names = ["learned"] * level_sets + ["connected"] * intervals
        return [
            Route(name, rows.performance(self.rule, as_intervals=name == "connected"), density.stack, curves)
            for name in names
        ]

    def augmented(self, learner: LearnerParts, of_density: Route | None) -> list[Route]:
        """Try the augmented score, if the training rows show a gain. A density gives it each row's interval."""
        training = self.split.training
        teacher = Teacher.choose(learner, self.rows.take(training), self.y[training], self.rule)
        if teacher is None:
            return []
        stack, curves = (None, None) if of_density is None else (of_density.stack, of_density.held_out)
        performance = teacher.performance(self.rows.take(self._tried), self.y[self._tried], curves)
        return [Route("augmented", performance, stack, curves, teacher)]

    def best(self, routes: Sequence[Route], *, kernel_is_ragged: bool) -> Route:
        rows = len(self._tried)
        head_start = _HEAD_START + kernel_is_ragged * _RAGGED_ROWS / rows

        def cost(route: Route) -> float:
            has_islands = route.performance.pieces > _FEW_PIECES and not route.performance.has_modes
            splitting = 1 + (_PRICE_OF_ISLANDS + rows**-0.5 / 2) * has_islands
            return route.performance.cost(rows, self.rule.alpha) * splitting * head_start ** (route.name == "kernel")

        return min(routes, key=cost)

    def rank(self, route: Route, kept: np.ndarray) -> Ranked:
        """Rank the `kept` ones among the split's ranked rows."""
        ranked = self.split.ranked
        rows = self.rows.take(ranked)
        found = Ranked()
        curves = None
        if route.stack is not None:
            curves = rows.curves(route.stack)
            intervals = None if route.name == "learned" else self.rule
            weights = None if self.weights is None else self.weights[ranked]
            by_mask = DensityRows(rows, self.y[ranked], curves, self.n_bins).ranker(intervals, weights)

            def rank(some: np.ndarray) -> Any:
                return in_numpy(by_mask(np.isin(ranked, some)))

            found = Ranked(LearnedRoute(route.stack, rank(kept), intervals), rank, rows.for_centiles(curves))
        if route.teacher is None:
            return found
        rows = rows._replace(bins=np.where(np.isin(ranked, kept), rows.bins, -1))
        return found._replace(augmented_route=route.teacher.route(rows, self.y[ranked], curves))
