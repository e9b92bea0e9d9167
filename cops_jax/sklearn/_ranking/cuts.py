"""How many bins each group gets, and where their edges lie among the training rows."""

import dataclasses

import numpy as np

from cops_jax._core.ranks import required_rank
from cops_jax._host.api.bins import label_bins
from cops_jax.sklearn._ranking.splits import Split

_FEWEST_MISSES = 2.25  # expected in any bin. It then has too few rows about once in a thousand fits.


@dataclasses.dataclass(frozen=True)
class Cutter:
    """Ranked rows are counted here by their misses: the alpha n of them that a set leaves out."""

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
        """Their number grows with the ranked rows."""
        usual = self.bins or max(int(np.sqrt(self.misses() / 10)), 1)
        label_bins(self._n_groups * usual)  # This refuses too many.
        return usual

    def edges(self, values: np.ndarray, count: int) -> np.ndarray:
        """[groups, up to count - 1] For equal counts of these values of the training rows."""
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
