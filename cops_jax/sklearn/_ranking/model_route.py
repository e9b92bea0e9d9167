"""From a model's residuals to a band: bins of the forecast, and the local score of a scaled residual."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cops_jax._base.inputs import AnyArray
from cops_jax._core.level_sets import unscaled, unscaled_ends
from cops_jax._core.ranks import required_rank
from cops_jax._host.api.bins import label_bins
from cops_jax.sklearn._learning.forecaster import Forecast
from cops_jax.sklearn._ranking.splits import Split

RESPONSES = {"scaled": 1.0, "tempered": 0.75, "centred": 0.0, "raw": 0.0}  # the power of the spread

_FEWEST_MISSES = 2.25  # expected in any bin. It then has too few rows about once in a thousand fits.


class Placement(NamedTuple):
    """Rows as the band sees them. Its response is (y - shift) / scale."""

    x: np.ndarray
    shift: np.ndarray
    scale: np.ndarray

    def take(self, rows: np.ndarray) -> "Placement":
        return Placement(*(part[rows] for part in self))

    def z(self, y: np.ndarray) -> np.ndarray:
        """The responses of each row's y [q] or [q, k]."""
        with np.errstate(over="ignore"):
            return ((y.T - self.shift) / self.scale).T

    def in_y(self, z: np.ndarray, side: int) -> np.ndarray:
        """Responses [..., q, k] as values of y, rounded toward a side."""
        return unscaled(np, z, self.shift[:, None], self.scale[:, None], side)

    def ends_in_y(self, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Ends [..., q, slots] of sets of responses as those of sets of y, rounded outward."""
        return unscaled_ends(np, lower, upper, self.shift[:, None], self.scale[:, None])


@dataclasses.dataclass(frozen=True)
class ModelRoute:
    """Bins of the centre or of the spread within each group, and a raw, centred or scaled y."""

    response: str
    bin_by: str
    edges: np.ndarray  # [groups, bins - 1]

    @property
    def n_bins(self) -> int:
        return self.edges.size + len(self.edges)

    def __call__(self, forecast: Forecast, groups: np.ndarray) -> Placement:
        """Place rows in their bins. A group numbered -1 was never fitted, and gets a label that is out of range."""
        within = (self.edges[groups] <= getattr(forecast, self.bin_by)[:, None]).sum(axis=1)
        labels = np.where(groups < 0, self.n_bins, groups * (self.edges.shape[1] + 1) + within)
        shift = forecast.centre * (self.response != "raw")
        return Placement(labels[:, None].astype(np.float64), shift, forecast.spread ** RESPONSES[self.response])


@dataclasses.dataclass(frozen=True)
class Binning:
    """How many bins each group gets, and where their edges lie.

    Ranked rows count by their *misses*: the alpha n that a set leaves out.
    """

    groups: np.ndarray  # of every row
    split: Split
    alpha: float
    bins: int | None  # as the user asked

    @property
    def _n_groups(self) -> int:
        return int(self.groups.max()) + 1

    def misses(self) -> int:
        """The misses in a group of the mean size."""
        present = np.unique(self.groups[np.concatenate(self.split)])
        return int(required_rank(self.alpha, len(self.split.ranked) / len(present)))

    def usual_bins(self) -> int:
        """The usual number of bins in a group, which grows with the ranked rows."""
        usual = self.bins or max(int(np.sqrt(self.misses() / 10)), 1)
        label_bins(self._n_groups * usual)  # It raises for too many bins.
        return usual

    def edges(self, values: np.ndarray, count: int) -> np.ndarray:
        """[groups, up to count - 1] Edges for equal counts of these values of the training rows."""
        groups = self.groups[self.split.training]
        ranked = np.bincount(self.groups[self.split.ranked], minlength=self._n_groups)
        trained = np.bincount(groups, minlength=self._n_groups)
        fewest = np.ones(len(ranked)) if self.bins else _FEWEST_MISSES / self.alpha * trained / np.maximum(ranked, 1)
        edges = np.array([_edges(values[groups == g], count, fewest[g]) for g in range(self._n_groups)])
        return edges[:, np.isfinite(edges).any(axis=0)]


def _edges(values: np.ndarray, bins: int, fewest: float) -> np.ndarray:
    """[bins - 1] Edges for equal counts. One that would leave a bin under `fewest` rows is dropped, and inf added."""
    edges = np.full(bins - 1, np.inf)
    if not len(values):
        return edges
    ordered = np.sort(values)
    # An edge lies a little under a value, so that rounding cannot part the rows that tie with it.
    cuts = ordered[np.arange(1, bins) * len(values) // bins]
    margins = 256 * np.spacing(np.abs(cuts) + np.median(np.abs(ordered)))
    kept = 0
    last_place = 0
    for edge in cuts - margins:
        place = int(np.searchsorted(ordered, edge))
        if min(place - last_place, len(values) - place) >= max(fewest, 1):
            edges[kept] = edge
            kept += 1
            last_place = place
    return edges
