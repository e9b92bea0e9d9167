"""Ranking a learned density, in the bins that the kernel's route has chosen."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cops_jax import learned
from cops_jax._core.ranks import required_rank
from cops_jax._host.api.bins import label_bins
from cops_jax._host.api.learned import predict_quietly
from cops_jax.sklearn._density.stack import Stack, context_of
from cops_jax.sklearn._learning.forecaster import Forecast, Forecaster
from cops_jax.sklearn._learning.learner import LearnerParts
from cops_jax.sklearn._ranking.model_trials import Performance

_MOST_TRAINING_ROWS = 30_000
MOST_TRIED_ROWS = 3000
_ROWS_AT_ONCE = 4096
_FARTHEST = 1e30  # in standard scores. Trees read the centre in float32.


@dataclasses.dataclass(frozen=True)
class LearnedRoute:
    """A density of y in the forecaster's standard scores, and the ranks of its score."""

    stack: Stack
    band: learned.LearnedBand  # in float64, as NumPy arrays


def curves_for(stack: Stack, forecaster: Forecaster, numbers: np.ndarray, forecast: Forecast) -> learned.Curves:
    """Each row's density. Its many components are held for only a block of rows at a time."""
    centre = ((forecast.centre - forecaster.middle) / forecaster.unit).clip(-_FARTHEST, _FARTHEST)
    columns = forecaster.features(numbers), centre, forecast.spread
    cuts = range(_ROWS_AT_ONCE, len(numbers), _ROWS_AT_ONCE)
    parts = zip(*(np.split(own, cuts) for own in columns), strict=True)
    blocks = [stack(*part).as_curves(portable=stack.is_portable) for part in parts]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def learn_density(
    learner: LearnerParts, forecaster: Forecaster, forecast: Forecast, advance: Callable[[], object], insist: bool
) -> tuple[Stack, learned.Curves] | None:
    """A density from the training rows, unless they are plain; and the curves of the first, as if they were unseen."""
    rows = slice(_MOST_TRAINING_ROWS)
    centre, spread = forecast.take(rows)
    context = context_of(learner.examples.x[rows], forecaster.standardised(centre), spread, learner.examples.y[rows])
    found = Stack.learn(context, learner, advance, insist)
    if found is None:
        return None
    stack, held_out = found
    return stack, held_out.take(slice(MOST_TRIED_ROWS)).as_curves()


@dataclasses.dataclass(frozen=True)
class BinnedRows:
    """All rows of a fit. The forecast for a training row comes from the folds that did not see it."""

    forecaster: Forecaster
    numbers: np.ndarray
    forecast: Forecast
    y: np.ndarray  # in standard scores
    bins: np.ndarray
    n_bins: int

    def curves(self, stack: Stack, rows: np.ndarray) -> learned.Curves:
        return curves_for(stack, self.forecaster, self.numbers[rows], self.forecast.take(rows))

    def ranker(
        self, curves: learned.Curves, rows: np.ndarray, weights: np.ndarray | None
    ) -> Callable[[np.ndarray], Any]:
        """A function from some of these rows to the band that ranks only them."""
        own_weights = None if weights is None else weights[rows]
        return lambda ranked: self._rank(curves, rows, weights=own_weights, mask=np.isin(rows, ranked))

    def _rank(self, curves: learned.Curves, rows: np.ndarray, **options: Any) -> learned.LearnedBand:
        return learned.fit(curves, self.y[rows], self.bins[rows], label_bins(self.n_bins), **options)

    def performance(self, curves: learned.Curves, rows: np.ndarray, alpha: float) -> Performance:
        """How the sets of these training rows turn out, if they are ranked among themselves."""
        bins = self.bins[rows]
        sets: Any = jax.device_get(predict_quietly(self._rank(curves, rows), curves, bins, alpha, 8))
        counted = required_rank(alpha, np.bincount(bins))[bins] > 0
        lengths = sets.length * self.forecaster.unit
        return Performance.of(lengths, sets.count, sets.contains(self.y[rows]), counted, list(self.forecast.take(rows)))
