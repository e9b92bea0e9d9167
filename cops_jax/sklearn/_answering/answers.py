"""A fitted estimator's answers for some rows, from one split or from the folds of `cv=`."""

import abc
import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from cops_jax._base import fetch, inputs
from cops_jax._base.inputs import ArrayLike
from cops_jax._core.level_sets import Sets
from cops_jax._core.ranks import fewest_rows
from cops_jax._host.api.covariates import AnyBand, SmallBinWarning
from cops_jax._host.api.whole_lines import warn_of_heavy_queries, warn_of_small_bins
from cops_jax._host.devices import host_device, host_float64
from cops_jax._host.possible_values import Guess, Support, without_minor_gaps
from cops_jax.learned import Regions
from cops_jax.sklearn._answering import cross_conformal, distribution, overlaps
from cops_jax.sklearn._answering.fitted_split import FittedSplit
from cops_jax.sklearn._ranking.paper_route import PaperRoute
from cops_jax.sklearn._reading.groups import Memberships
from cops_jax.sklearn._reading.responses import as_response, as_thresholds
from cops_jax.sklearn._reading.rows import TableLike

NAMED_BINS = 8
_FARTHEST = np.finfo(np.float64).max


def point_predictions(splits: list[Any], X: TableLike) -> np.ndarray:
    """The mean of the splits' predictions."""
    return np.mean([split.predictor.predict(split.predictor.read(X)) for split in splits], axis=0)


@dataclasses.dataclass(frozen=True)
class Answers(abc.ABC):
    """A fitted estimator's answers for some rows, in y's units. Warnings name the line that called the estimator."""

    splits: list[Any]
    bounds: np.ndarray
    labels: np.ndarray | None  # of the groups
    by_subject: bool  # whether the ranks count subjects, and not rows
    X: TableLike
    groups: np.ndarray  # [q] as numbers
    memberships: Memberships | None

    @abc.abstractmethod
    def sets(
        self, alpha: ArrayLike, max_intervals: int, shift_weights: ArrayLike | None, memberships: ArrayLike | None
    ) -> Sets | Regions:
        """Each row's set, or for several outputs its region."""

    @abc.abstractmethod
    def hulls(self, alpha: ArrayLike, shift_weights: ArrayLike | None, memberships: ArrayLike | None) -> np.ndarray:
        """The interval or the box around each set. An empty one gives a single point."""

    @abc.abstractmethod
    def p_values(
        self, y: ArrayLike, key: Array | None, shift_weights: ArrayLike | None, memberships: ArrayLike | None
    ) -> np.ndarray: ...

    @abc.abstractmethod
    def cdf(self, y: ArrayLike, key: Array | None, shift_weights: ArrayLike | None) -> np.ndarray: ...

    @abc.abstractmethod
    def quantiles(self, levels: np.ndarray, shift_weights: ArrayLike | None) -> np.ndarray: ...

    @abc.abstractmethod
    def bins(self) -> np.ndarray: ...

    def _checked_alpha(self, alpha: ArrayLike, band: AnyBand, x: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Alpha as an array, after a warning of any sets that it makes unbounded."""
        with host_float64():
            alpha = inputs.as_alpha(alpha)
            counts = np.sum([split.band.counts for split in self.splits], axis=0)
            if self.by_subject and (message := self._too_few_subjects(counts, float(alpha.min()))):
                warnings.warn(message, SmallBinWarning, stacklevel=5)
            elif weights is None:
                warn_of_small_bins(counts, alpha, self._bin_names, stacklevel=6)
            else:
                warn_of_heavy_queries(band, x.astype(float), weights, alpha, stacklevel=6)
        return alpha

    def _flags(self, memberships: ArrayLike | None) -> Any:
        if (memberships is None) != (self.memberships is None):
            raise ValueError("Pass memberships= both to fit and when asking for sets or p-values, or to neither.")
        return self.memberships and self.memberships.read(memberships, len(self.groups))

    def _weights(self, shift_weights: ArrayLike | None) -> np.ndarray | None:
        if (shift_weights is None) != (self.splits[0].band._weight is None):
            raise ValueError("Pass shift_weights= both to fit and when asking for sets or p-values, or to neither.")
        with host_float64():
            return inputs.as_weights(fetch(shift_weights), len(self.groups), np.dtype(np.float64), name="shift_weights")

    def _too_few_subjects(self, counts: np.ndarray, alpha: float) -> str | None:
        needed = fewest_rows(alpha)
        small = [f"bin {b} ({name}) has {counts[b]}" for b, name in self._bin_names().items() if counts[b] < needed]
        if not small:
            return None
        more = f"; and {len(small) - NAMED_BINS} more" if len(small) > NAMED_BINS else ""
        return (
            f"At alpha={alpha:g} a bin needs {needed} ranked subjects, or its set is the whole line: "
            f"{'; '.join(small[:NAMED_BINS])}{more}. {self._more_to_rank()}, or a larger alpha."
        )

    def _more_to_rank(self) -> str:
        """Advice for bins that rank too little."""
        bins = "fewer bins, " if len(self._bin_names()) > 1 else ""
        if self.by_subject:
            return f"A subject counts once, however many rows it has. Use {bins}more subjects"
        return f"Use {bins}more rows"

    def _bin_names(self) -> dict[int, str]:
        route = self.splits[0].route
        band = self.splits[0].band
        if isinstance(route, PaperRoute):
            return dict.fromkeys(band.partition._names(), "of the covariates")
        each = route.edges.shape[1] + 1
        return {
            group * each + j: f"of the {route.bin_by}" if self.labels is None else f"group {self.labels[group]}"
            for group, edges in enumerate(route.edges)
            for j in range(np.isfinite(edges).sum() + 1)
        }


class SetAnswers(Answers):
    """The answers for one output."""

    splits: list[FittedSplit]

    def sets(
        self, alpha: ArrayLike, max_intervals: int, shift_weights: ArrayLike | None, memberships: ArrayLike | None
    ) -> Sets:
        return self._cut(self._uncut_sets(alpha, max_intervals, shift_weights, memberships))

    def hulls(self, alpha: ArrayLike, shift_weights: ArrayLike | None, memberships: ArrayLike | None) -> np.ndarray:
        uncut = self._uncut_sets(alpha, 8, shift_weights, memberships)
        hull = np.asarray(self._cut(uncut).hull)
        point = np.asarray(uncut.lower[..., :1])  # A set that lay wholly beyond a bound gives that bound.
        if (point == np.inf).any():
            point = np.where(point == np.inf, point_predictions(self.splits, self.X)[:, None], point)
        return np.where(hull[..., :1] <= hull[..., 1:], hull, self._support.within(self.bounds).nearest(point))

    @property
    def _guess(self) -> Guess | None:
        return cross_conformal.pooled_guess(self.splits)

    @property
    def _support(self) -> Support:
        return Support() if self._guess is None else self._guess.support

    def _cut(self, sets: Sets) -> Sets:
        """The part of each set within the bounds. `Sets` drops the pieces that this empties."""
        sets = Sets(sets.lower.clip(min=self.bounds[0]), sets.upper.clip(max=self.bounds[1]), sets.merged)
        sets = Support(is_whole=self._support.is_whole).cut(sets, self.bounds)  # A bound may be a fraction.
        return without_minor_gaps(sets, is_whole=self._support.is_whole) if self.splits[0].joins_pieces else sets

    def _uncut_sets(
        self, alpha: ArrayLike, max_intervals: int, shift_weights: ArrayLike | None, memberships: ArrayLike | None
    ) -> Sets:
        """The sets before the user's bounds apply."""
        first = self.splits[0]
        flags = self._flags(memberships)
        asked = [split.ask(self.X, self.groups) for split in self.splits]
        weights = self._weights(shift_weights)
        max_intervals = inputs.as_count("max_intervals", max_intervals)
        alpha = self._checked_alpha(alpha, first.ranking_band, asked[0].placement.x, weights)
        too_small: list[list[int]] = []

        def at(level: np.ndarray) -> Sets:
            if len(self.splits) > 1:
                return cross_conformal.sets(self.splits, [own.placement for own in asked], level, max_intervals)
            if self.memberships is None:
                return first.sets(asked[0], level, max_intervals, weights)
            found, groups = overlaps.sets(first, asked[0], flags, level, max_intervals, weights)
            too_small.append(groups)
            return found

        found = at(alpha) if self._guess is None else self._guess.sets(at, alpha, lambda: first.bins_of(asked[0]))
        if self.memberships is not None and too_small[0]:
            names = ", ".join(map(self.memberships.name, too_small[0][:NAMED_BINS]))
            warnings.warn(
                f"At alpha={alpha.min():g}, some sets are the whole line, since too few rows were ranked for these "
                f"memberships: {names}. {self._more_to_rank()}, larger groups, or a larger alpha.",
                SmallBinWarning,
                stacklevel=4,
            )
        return found

    def p_values(
        self, y: ArrayLike, key: Array | None, shift_weights: ArrayLike | None, memberships: ArrayLike | None
    ) -> np.ndarray:
        y = as_response(y, len(self.groups))
        weights = self._weights(shift_weights)
        if key is not None:
            inputs.check_key(key)
        first = self.splits[0]
        flags = self._flags(memberships)
        if key is not None and len(self.splits) > 1:
            raise ValueError("With cv=, p-values are not uniform, so there are no smoothed ones. Leave out key.")
        asked = [split.ask(self.X, self.groups) for split in self.splits]
        scored = np.where(self._support.holds(y), y, _FARTHEST)  # An impossible y has the worst score.
        if self.memberships is not None:
            found = overlaps.p_values(first, asked[0], flags, scored, key, weights)
        elif len(self.splits) == 1:
            found = first.p_values(asked[0], scored, key, weights)
        else:
            found = cross_conformal.p_values(self.splits, [own.placement for own in asked], scored)
        if self._guess is not None:
            found = np.minimum(found + self._guess.excess_in(first.bins_of(asked[0])), 1)
        return np.where((y < self.bounds[0]) | (y > self.bounds[1]), 0, found)

    def cdf(self, y: ArrayLike, key: Array | None, shift_weights: ArrayLike | None) -> np.ndarray:
        thresholds = as_thresholds(y, len(self.groups))
        table = thresholds.reshape(len(thresholds), -1)
        draws = None
        if key is not None:
            inputs.check_key(key)
            with host_float64():
                draws = jax.device_get(jax.random.uniform(jax.device_put(key, host_device()), (len(table),)))
        found = distribution.cdf(self._distributions(), table, self._weights_or_ones(shift_weights), draws)
        is_trusted = key is None and self._guess is not None and not self._guess.excess.any()
        low, high, _ = dataclasses.astuple((self._support if is_trusted else Support()).within(self.bounds))
        # With a key, the upper bound is ranked like any other y, which keeps the value at the true y uniform.
        found[(table > high) | (table == (high if key is None else np.inf))] = 1
        found[(table < low) | (table == -np.inf)] = 0
        return found.reshape(thresholds.shape)

    def quantiles(self, levels: np.ndarray, shift_weights: ArrayLike | None) -> np.ndarray:
        weights = self._weights_or_ones(shift_weights)
        found = distribution.quantiles(self._distributions(), levels.reshape(-1), weights, self._guess)
        if np.isinf(found).any():
            level = levels.reshape(-1)[np.isinf(found).any(axis=0).argmax()]
            warnings.warn(
                f"The quantile at {level:g} is unbounded for some rows, since their bin ranks too few rows or too "
                f"little weight. {self._more_to_rank()}, or a less extreme level.",
                SmallBinWarning,
                stacklevel=3,
            )
        inner = self._support.inward(self.bounds[0], -1), self._support.inward(self.bounds[1], 1)
        found = np.where(np.isinf(found), found.clip(*self.bounds), found.clip(*inner))
        return found.reshape(len(found), *levels.shape)

    def bins(self) -> np.ndarray:
        return self.splits[0].bins(self.splits[0].place(self.X, self.groups))

    def _distributions(self) -> list[distribution.PlacedDistribution]:
        return [split.placed_distribution(self.X, self.groups) for split in self.splits]

    def _weights_or_ones(self, shift_weights: ArrayLike | None) -> np.ndarray:
        weights = self._weights(shift_weights)
        return np.ones(len(self.groups)) if weights is None else weights
