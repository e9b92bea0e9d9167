"""What the answers for one output and for several have in common: their rows, weights and warnings."""

import abc
import dataclasses
import warnings
from typing import Any

import numpy as np
from jax import Array

from cops_jax._base import fetch, inputs
from cops_jax._base.inputs import ArrayLike
from cops_jax._core.level_sets import Sets
from cops_jax._core.ranks import fewest_rows
from cops_jax._host.api.covariates import AnyBand, SmallBinWarning
from cops_jax._host.api.whole_lines import warn_of_heavy_queries, warn_of_small_bins
from cops_jax._host.devices import host_float64
from cops_jax.learned import Regions
from cops_jax.sklearn._ranking.paper_route import PaperRoute
from cops_jax.sklearn._reading.memberships import Memberships
from cops_jax.sklearn._reading.rows import TableLike

NAMED_BINS = 8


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
    def sets(self, alpha: ArrayLike, max_intervals: int, shift_weights: Any, memberships: Any) -> Sets | Regions:
        """Each row's set, or for several outputs its region."""

    @abc.abstractmethod
    def hulls(self, alpha: ArrayLike, shift_weights: Any, memberships: Any) -> np.ndarray:
        """The interval or the box around each set. An empty one gives a single point."""

    @abc.abstractmethod
    def p_values(self, y: ArrayLike, key: Array | None, shift_weights: Any, memberships: Any) -> np.ndarray: ...

    @abc.abstractmethod
    def cdf(self, y: ArrayLike, key: Array | None, shift_weights: Any) -> np.ndarray: ...

    @abc.abstractmethod
    def quantiles(self, levels: np.ndarray, shift_weights: Any) -> np.ndarray: ...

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

    def _flags(self, memberships: Any) -> Any:
        if (memberships is None) != (self.memberships is None):
            raise ValueError("Pass memberships= both to fit and when asking for sets or p-values, or to neither.")
        return self.memberships and self.memberships.read(memberships, len(self.groups))

    def _weights(self, shift_weights: Any) -> np.ndarray | None:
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
