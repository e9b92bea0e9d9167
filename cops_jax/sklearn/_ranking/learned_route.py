"""Ranking a learned density, in the bins that the kernel's route has chosen."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from cops_jax import learned
from cops_jax._core.ranks import required_rank
from cops_jax._host.api.bins import label_bins
from cops_jax._host.api.learned import predict_quietly
from cops_jax.sklearn._density.mixture import Mixture
from cops_jax.sklearn._density.stack import Stack, context_of
from cops_jax.sklearn._learning.forecaster import Forecast, Forecaster
from cops_jax.sklearn._learning.learner import LearnerParts
from cops_jax.sklearn._ranking.model_route import Placement
from cops_jax.sklearn._ranking.model_trials import Performance
from cops_jax.sklearn._ranking.warps import IntervalRule, Tails, Warp, tents

_MOST_TRAINING_ROWS = 30_000
MOST_TRIED_ROWS = 3000
_ROWS_AT_ONCE = 4096
_FARTHEST = 1e30  # in standard scores. Trees read the centre in float32.


@dataclasses.dataclass(frozen=True)
class LearnedRoute:
    """A density of y in the forecaster's standard scores, and the ranks of its score."""

    stack: Stack
    band: learned.LearnedBand  # in float64, as NumPy arrays
    intervals: IntervalRule | None = None  # With one, the band ranks the density's intervals, and not its level sets.


class ForecastRows(NamedTuple):
    """Some rows, with their bins and their forecast."""

    forecaster: Forecaster
    numbers: np.ndarray
    forecast: Forecast
    bins: np.ndarray

    def take(self, rows: np.ndarray) -> "ForecastRows":
        return ForecastRows(self.forecaster, self.numbers[rows], self.forecast.take(rows), self.bins[rows])

    def residuals(self, size: float = 1.0) -> Placement:
        """The placement whose response is (y - centre) / (size * spread)."""
        return Placement(self.bins[:, None], self.forecast.centre, size * self.forecast.spread)

    def curves(self, stack: Stack) -> learned.Curves:
        """Each row's density. Its many components are held for only a block of rows at a time."""
        forecaster = self.forecaster
        centre = ((self.forecast.centre - forecaster.middle) / forecaster.unit).clip(-_FARTHEST, _FARTHEST)
        columns = forecaster.features(self.numbers), centre, self.forecast.spread
        cuts = range(_ROWS_AT_ONCE, len(centre), _ROWS_AT_ONCE)
        parts = zip(*(np.split(own, cuts) for own in columns), strict=True)
        blocks = [stack(*part).as_curves(portable=stack.is_portable) for part in parts]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    def tails(self, curves: learned.Curves, placement: Placement) -> Tails:
        return Tails.of(curves, placement, self.forecaster.middle, self.forecaster.unit)

    def for_centiles(self, curves: learned.Curves) -> Warp:
        return Warp.for_centiles(self.tails(curves, self.residuals()), self.residuals())

    def for_band(
        self, curves: learned.Curves, intervals: IntervalRule | None
    ) -> tuple[Placement | Warp, learned.Curves]:
        """The response that a learned band ranks, and its density."""
        rows = len(self.bins)
        if intervals is not None:
            return intervals.warp(self.tails(curves, self.residuals()), self.residuals()), tents(rows)
        units = np.full(rows, self.forecaster.middle), np.full(rows, self.forecaster.unit)
        return Placement(self.bins[:, None], *units), curves


class LearnedDensity(NamedTuple):
    stack: Stack
    held_out: Mixture  # of the first training rows, as if they were unseen
    is_plain: bool  # Normal residuals do as well, so it has one shape for all.


def learn_density(
    learner: LearnerParts, forecaster: Forecaster, forecast: Forecast, advance: Callable[[], object], insist: bool
) -> LearnedDensity:
    """A density from the training rows. With `insist` it follows x even if that gains nothing."""
    rows = slice(_MOST_TRAINING_ROWS)
    centre, spread = forecast.take(rows)
    context = context_of(learner.examples.x[rows], forecaster.standardised(centre), spread, learner.examples.y[rows])
    stack, held_out, is_plain = Stack.learn(context, learner, advance, insist)
    return LearnedDensity(stack, held_out.take(slice(MOST_TRIED_ROWS)), is_plain)


@dataclasses.dataclass(frozen=True)
class DensityRows:
    """Rows with their y, and a density for each that did not see it."""

    rows: ForecastRows
    y: np.ndarray
    curves: learned.Curves
    n_bins: int

    def ranker(self, intervals: IntervalRule | None, weights: np.ndarray | None) -> Callable[[np.ndarray], Any]:
        """A function from a mask of these rows to the band that ranks only them."""
        placement, curves = self.rows.for_band(self.curves, intervals)
        z = placement.z(self.y)
        return lambda mask: learned.fit(curves, z, self.rows.bins, label_bins(self.n_bins), weights=weights, mask=mask)

    def performance(self, rule: IntervalRule, *, as_intervals: bool) -> Performance:
        """How their sets turn out, if they are ranked among themselves."""
        bins = self.rows.bins
        placement, curves = self.rows.for_band(self.curves, rule if as_intervals else None)
        z = placement.z(self.y)
        if as_intervals:  # This spares a compile.
            upper = thresholds_within(np.abs(z), bins, rule.alpha)[:, None]
            lower = -upper
        else:
            band = learned.fit(curves, z, bins, label_bins(self.n_bins))
            sets: Any = jax.device_get(predict_quietly(band, curves, bins, rule.alpha, 8))
            lower = sets.lower
            upper = sets.upper
        counted = required_rank(rule.alpha, np.bincount(bins))[bins] > 0
        return Performance.of(
            *placement.ends_in_y(lower, upper), self.y, (rule.low, rule.high), counted, self.rows.forecast
        )


def thresholds_within(scores: np.ndarray, bins: np.ndarray, alpha: float) -> np.ndarray:
    """For each row, the largest score that is a member among the rows of its bin."""
    thresholds = np.empty(len(scores))
    for number in np.unique(bins):
        own = bins == number
        thresholds[own] = np.append(np.sort(scores[own]), np.inf)[-1 - required_rank(alpha, own.sum())]
    return thresholds
