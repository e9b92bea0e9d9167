"""Choosing the model's route on the training rows, and fitting its band."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cops_jax._base import AnyArray
from cops_jax._core.bands import Band
from cops_jax._core.ranks import required_rank
from cops_jax._host.api.bins import label_bins
from cops_jax._host.api.fit import fit
from cops_jax._host.api.predict import predict_quietly
from cops_jax._host.possible_values import has_real_modes
from cops_jax._host.scales import resolution_of, rules_of_thumb
from cops_jax.sklearn._learning.forecaster import Forecast
from cops_jax.sklearn._learning.learner import SMOOTHING
from cops_jax.sklearn._ranking.model_route import RESPONSES, Binning, ModelRoute
from cops_jax.sklearn._ranking.splits import Split, as_mask, without_surplus

# How far each response departs from "scaled", which covers most evenly. A trial is charged for that.
_DEPARTURES = {"scaled": 0.0, "tempered": 0.3, "centred": 1.0, "raw": 1.0}

# Bandwidths, as multiples of the rule of thumb. The usual one comes first.
_WIDE = (2.4, 4.0)
_NARROW = (0.6, 1.2, 0.3)

# Ranked rows are counted here by their misses: the alpha n of them that a set leaves out.
_MISSES_FOR_TWO_BINS = {"centre": 5, "spread": 10}  # New rows' spreads run lower than held-out ones, and need room.
_PRICE_OF_A_PIECE = 0.02  # as a share of the length
_PRICE_OF_A_JUMP = 0.25  # likewise, for an extra bin along a curve
_PRICE_OF_STRAY_ISLANDS = 0.3  # likewise. A narrow bandwidth's islands around lone rows cover those, and no new one.
_PRICE_OF_UNEVENNESS = 0.2  # likewise, for a fifth of the rows that misses twice as often as it should


class Performance(NamedTuple):
    """How the training rows' own sets turn out."""

    length: float  # the mean, in y's units
    pieces: float = 1.0
    worst_fifth: float = 1.0  # the lowest coverage among fifths of the centre and of the spread
    has_modes: bool = False  # whether sets often have two sizeable pieces

    @classmethod
    def of(
        cls,
        lower: AnyArray,
        upper: AnyArray,
        y: np.ndarray,
        limits: tuple[float, float],
        counted: np.ndarray,
        forecast: Forecast,
    ) -> "Performance":
        """Sum up the part within some limits of rows' sets [n, slots].

        A bin too small for alpha is unbounded in every trial, so its rows are not `counted`.
        """
        if not counted.any():
            return cls(np.inf)
        covered = ((lower <= y[:, None]) & (y[:, None] <= upper)).any(axis=1)
        lower = np.maximum(lower[counted], limits[0])
        upper = np.minimum(upper[counted], limits[1])
        lengths = upper - lower
        worst = min(_worst_fifth(covered, values) for values in forecast)
        pieces = float((lengths >= 0).sum(axis=1).mean())
        return cls(float(lengths.clip(0).sum(axis=1).mean()), pieces, worst, has_real_modes(lower, upper))

    def cost(self, rows: int, alpha: float) -> float:
        """The length, raised for many pieces and for coverage that is more uneven than chance would make it."""
        unevenness = max(1 - alpha - self.worst_fifth - 1.5 * np.sqrt(5 * alpha * (1 - alpha) / rows), 0) / alpha
        return self.length * (1 + _PRICE_OF_UNEVENNESS * unevenness + _PRICE_OF_A_PIECE * (self.pieces - 1))


class Trial(NamedTuple):
    """A route with its bandwidths."""

    route: ModelRoute
    multiple: float
    h: np.ndarray
    performance: Performance

    def report(self) -> dict[str, Any]:
        route = self.route
        width = "wide" if self.multiple in _WIDE else "narrow"
        choice = {"response": route.response, "bin_by": route.bin_by, "bins": route.n_bins, "bandwidths": width}
        return choice | self.performance._asdict()


@dataclasses.dataclass(frozen=True)
class Residuals:
    """All rows of a fit. The forecast for a training row comes from the folds that did not see it."""

    forecast: Forecast
    groups: np.ndarray
    y: np.ndarray
    split: Split
    alpha: float
    limits: tuple[float, float]  # of y. Only the part of a set within them counts.
    is_curve: bool  # Sets jump where bins meet, so a band along one column gets fewer.

    @functools.cached_property
    def _step(self) -> float:
        return resolution_of(self.y[self.split.training])

    def choose(self, bins: int | None) -> tuple[Trial, list[Trial]]:
        """The best trial on the training rows, and all that were made."""
        routes = [ModelRoute(response, *cuts) for cuts in self._partitions(bins) for response in RESPONSES]
        fewest_bins = min(route.n_bins for route in routes)
        trials = [self._try(route, multiples[0], fewest_bins) for route in routes for multiples in (_WIDE, _NARROW)]
        best = min(trials, key=lambda trial: self._cost(trial, fewest_bins))
        trials += [self._try(best.route, multiple, fewest_bins) for multiple in _WIDE[1:] + _NARROW[1:]]
        return min(trials, key=lambda trial: self._cost(trial, fewest_bins)), trials

    def rank(self, trial: Trial, weights: np.ndarray | None, *, trim: bool) -> tuple[Band, np.ndarray]:
        """The final band, and the rows that it ranks. The training rows only add to its density."""
        placement = trial.route(self.forecast, self.groups)
        ranked = self.split.ranked
        if trim:
            ranked = without_surplus(ranked, placement.x[ranked, 0].astype(int), self.alpha)
        z = placement.z(self.y)
        used = as_mask(np.concatenate(self.split), len(z))
        return _fit(placement.x, z, trial.h, used, as_mask(ranked, len(z)), weights), ranked

    def _partitions(self, bins: int | None) -> Iterator[tuple[str, np.ndarray]]:
        """The bins to try. Their number grows with the ranked rows, and where that gives one, two are tried as well."""
        binning = Binning(self.groups, self.split, self.alpha, bins)
        usual = binning.usual_bins()
        if self.is_curve and not bins:
            usual = max(usual // 2, 1)
        counts = [("spread", usual), ("centre", usual)][: min(usual, 2)]  # With one bin, the two are the same.
        if not bins and usual == 1:
            counts += [(by, 2) for by, needed in _MISSES_FOR_TWO_BINS.items() if binning.misses() >= needed]
        for by, count in counts:
            yield by, binning.edges(getattr(self.forecast, by)[self.split.training], count)

    def _try(self, route: ModelRoute, multiple: float, bins_at_once: int) -> Trial:
        rows = self.split.training
        placement = route(self.forecast, self.groups)
        labels = placement.x[rows, 0].astype(int)
        every_z = placement.z(self.y)
        z = every_z[rows]
        rules, resolution = rules_of_thumb(z, labels, route.n_bins)
        # A bandwidth under the step to which y was rounded would give a comb. Residuals hide that step.
        step = SMOOTHING * self._step / np.median(placement.scale[rows])
        h = np.maximum(multiple * rules, max(resolution, step))
        counted = required_rank(self.alpha, np.bincount(labels))[labels] > 0
        if not counted.any():
            return Trial(route, multiple, h, Performance(np.inf))
        lower, upper = _sets_of_bins(placement.x, every_z, h, as_mask(rows, len(self.y)), self.alpha, bins_at_once)
        slots = max((lower <= upper).sum(axis=1).max(), 1)
        ends = placement.take(rows).ends_in_y(lower[labels, :slots], upper[labels, :slots])
        performance = Performance.of(*ends, self.y[rows], self.limits, counted, self.forecast.take(rows))
        return Trial(route, multiple, h, performance)

    def _cost(self, trial: Trial, fewest_bins: int) -> float:
        """A trial's cost, raised for its departures from the usual choice. Lengths on n rows are noisy by 1 / sqrt(n).

        So each departure from the choice that is usually best (a scaled response, wide bandwidths, no extra bins)
        has to win by that much.
        """
        rows = len(self.split.training)
        route = trial.route
        departures = _DEPARTURES[route.response] + (trial.multiple in _NARROW) + (route.n_bins > fewest_bins)
        jumps = 1 + _PRICE_OF_A_JUMP * (self.is_curve and route.n_bins > fewest_bins)
        has_islands = trial.performance.pieces > 1 and not trial.performance.has_modes
        islands = 1 + _PRICE_OF_STRAY_ISLANDS * (has_islands and trial.multiple in _NARROW)
        return trial.performance.cost(rows, self.alpha) * jumps * islands * (1 + rows**-0.5) ** departures


def _fit(
    labels: np.ndarray, z: np.ndarray, h: np.ndarray, used: np.ndarray, ranked: np.ndarray, weights: np.ndarray | None
) -> Band:
    """Fit the rows that are `used`. The others are masked rather than cut off, so that all fits share compiled code."""
    return fit(labels, z, label_bins(len(h)), h, mask=used, ranked=ranked, weights=weights)


def _sets_of_bins(
    labels: np.ndarray, z: np.ndarray, h: np.ndarray, used: np.ndarray, alpha: float, at_once: int
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends of each bin's set. Every fit takes `at_once` bins, since other numbers would compile."""
    found = []
    for first in range(0, len(h), at_once):
        own = used & (first <= labels[:, 0]) & (labels[:, 0] < first + at_once)
        band = _fit((labels - first) % at_once, z, np.resize(h[first:], at_once), own, own, None)
        found.append(predict_quietly(band, np.arange(at_once), alpha))
    return np.vstack([sets.lower for sets in found])[: len(h)], np.vstack([sets.upper for sets in found])[: len(h)]


def _worst_fifth(covered: np.ndarray, values: np.ndarray) -> float:
    ordered = covered[np.argsort(values, kind="stable")]
    cuts = np.unique(np.linspace(0, len(ordered), 6).astype(int))
    return min(float(ordered[start:stop].mean()) for start, stop in itertools.pairwise(cuts))
