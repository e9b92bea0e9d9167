"""A fitted estimator's answers for some rows, from one split or from the folds of `cv=`."""

import warnings
from typing import Any

import jax
import numpy as np

from cops_jax._base import inputs
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.covariates import SmallBinWarning
from cops_jax._host.devices import host_device, host_float64
from cops_jax.sklearn._answering import cross_conformal, distribution, overlaps
from cops_jax.sklearn._answering.asking import NAMED_BINS, Answers, point_predictions
from cops_jax.sklearn._answering.fitted_split import FittedSplit
from cops_jax.sklearn._ranking.placement import Placement
from cops_jax.sklearn._reading.responses import as_response, as_thresholds


class SetAnswers(Answers):
    """The answers for one output."""

    splits: list[FittedSplit]

    def sets(self, alpha: Any, max_intervals: int, shift_weights: Any, memberships: Any) -> Sets:
        return self._cut(self._uncut_sets(alpha, max_intervals, shift_weights, memberships))

    def hulls(self, alpha: Any, shift_weights: Any, memberships: Any) -> np.ndarray:
        uncut = self._uncut_sets(alpha, 8, shift_weights, memberships)
        hull = np.asarray(self._cut(uncut).hull)
        point = np.asarray(uncut.lower[..., :1])  # A set that lay wholly beyond a bound gives that bound.
        if (point == np.inf).any():
            point = np.where(point == np.inf, point_predictions(self.splits, self.X)[:, None], point)
        return np.where(hull[..., :1] <= hull[..., 1:], hull, point.clip(*self.bounds))

    def _cut(self, sets: Sets) -> Sets:
        """The part of each set within the bounds. `Sets` drops the pieces that this empties."""
        return Sets(sets.lower.clip(min=self.bounds[0]), sets.upper.clip(max=self.bounds[1]), sets.merged)

    def _uncut_sets(self, alpha: Any, max_intervals: int, shift_weights: Any, memberships: Any) -> Sets:
        """The sets before the bounds apply."""
        first = self.splits[0]
        flags = self._flags(memberships)
        asked = [split.ask(self.X, self.groups) for split in self.splits]
        weights = self._weights(shift_weights)
        max_intervals = inputs.as_count("max_intervals", max_intervals)
        alpha = self._checked_alpha(alpha, first.ranking_band, asked[0].placement.x, weights)
        if len(self.splits) > 1:
            return cross_conformal.sets(self.splits, [own.placement for own in asked], alpha, max_intervals)
        if self.memberships is None:
            return first.sets(asked[0], alpha, max_intervals, weights)
        found, too_small = overlaps.sets(first, asked[0], flags, alpha, max_intervals, weights)
        if too_small:
            names = ", ".join(map(self.memberships.name, too_small[:NAMED_BINS]))
            warnings.warn(
                f"At alpha={alpha.min():g}, some sets are the whole line, since too few rows were ranked for these "
                f"memberships: {names}. {self._more_to_rank()}, larger groups, or a larger alpha.",
                SmallBinWarning,
                stacklevel=4,
            )
        return found

    def p_values(self, y: Any, key: Any, shift_weights: Any, memberships: Any) -> np.ndarray:
        y = as_response(y, len(self.groups))
        weights = self._weights(shift_weights)
        if key is not None:
            inputs.check_key(key)
        first = self.splits[0]
        flags = self._flags(memberships)
        if self.memberships is not None:
            found = overlaps.p_values(first, first.ask(self.X, self.groups), flags, y, key, weights)
        elif len(self.splits) == 1:
            found = first.p_values(first.ask(self.X, self.groups), y, key, weights)
        elif key is None:
            found = cross_conformal.p_values(self.splits, self._placements(), y)
        else:
            raise ValueError("With cv=, p-values are not uniform, so there are no smoothed ones. Leave out key.")
        return np.where((y < self.bounds[0]) | (y > self.bounds[1]), 0, found)

    def cdf(self, y: Any, key: Any, shift_weights: Any) -> np.ndarray:
        thresholds = as_thresholds(y, len(self.groups))
        table = thresholds.reshape(len(thresholds), -1)
        draws = None
        if key is not None:
            inputs.check_key(key)
            with host_float64():
                draws = jax.device_get(jax.random.uniform(jax.device_put(key, host_device()), (len(table),)))
        found = distribution.cdf(self._distributions(), table, self._weights_or_ones(shift_weights), draws)
        low, high = self.bounds
        # With a key, the upper bound is ranked like any other y, which keeps the value at the true y uniform.
        found[(table > high) | (table == (high if key is None else np.inf))] = 1
        found[(table < low) | (table == -np.inf)] = 0
        return found.reshape(thresholds.shape)

    def quantiles(self, levels: np.ndarray, shift_weights: Any) -> np.ndarray:
        found = distribution.quantiles(self._distributions(), levels.reshape(-1), self._weights_or_ones(shift_weights))
        if np.isinf(found).any():
            level = levels.reshape(-1)[np.isinf(found).any(axis=0).argmax()]
            warnings.warn(
                f"The quantile at {level:g} is unbounded for some rows, since their bin ranks too few rows or too "
                f"little weight. {self._more_to_rank()}, or a less extreme level.",
                SmallBinWarning,
                stacklevel=3,
            )
        return found.clip(*self.bounds).reshape(len(found), *levels.shape)

    def bins(self) -> np.ndarray:
        return self.splits[0].bins(self.splits[0].place(self.X, self.groups))

    def _placements(self) -> list[Placement]:
        return [split.place(self.X, self.groups) for split in self.splits]

    def _distributions(self) -> list[distribution.PlacedDistribution]:
        return [split.placed_distribution(self.X, self.groups) for split in self.splits]

    def _weights_or_ones(self, shift_weights: Any) -> np.ndarray:
        weights = self._weights(shift_weights)
        return np.ones(len(self.groups)) if weights is None else weights
