"""The two ways from a table to a band: through a model's residuals, or the paper's own scores.

Each turns a row into a query of the band and an affine map of y. Rows are padded to a few sizes, so
that tables of different lengths share compiled code. All of this runs with float64 switched on.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cops_jax._band import Band, fit
from cops_jax._partitions import box_shape, label_bins
from cops_jax._tuning import candidates
from cops_jax._tuning.trials import Grid, Trial, try_local
from cops_jax._tuning.tune import Plan, tune_checked
from cops_jax.sklearn._guide import Forecast

_UNBOUNDED = np.array([-np.inf, np.inf])
_RESPONSES = {"tempered": 0.75, "scaled": 1.0, "centred": 0.0, "raw": 0.0}  # the power of the spread
_MULTIPLES = {"wide": np.array([1.4, 2.4, 4.0]), "narrow": np.array([0.25, 0.45, 0.8])}


class Queries(NamedTuple):
    """Rows as the band sees them. Its response is (y - shift) / scale."""

    x: np.ndarray
    shift: np.ndarray
    scale: np.ndarray


def padded_size(rows: int) -> int:
    """A power of two, and at least 128."""
    return max(1 << (rows - 1).bit_length(), 128)


def pad(values: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    return np.concatenate([values, np.full((size - len(values), *values.shape[1:]), fill, values.dtype)])


def _halves(tuning: np.ndarray, ranked: np.ndarray, rows: int) -> np.ndarray:
    return np.concatenate([pad(tuning, padded_size(rows)), pad(ranked, padded_size(rows))])


@dataclasses.dataclass(frozen=True)
class ModelRoute:
    """Bins of the centre or of the spread within each group, and a raw, centred or scaled y."""

    response: str
    bin_by: str
    edges: np.ndarray  # [groups, bins - 1]

    @property
    def n_bins(self) -> int:
        return self.edges.size + len(self.edges)

    def __call__(self, forecast: Forecast, groups: np.ndarray) -> Queries:
        """A group numbered -1 was never fitted. It gets a label out of range, and so the whole line."""
        within = (self.edges[groups] <= getattr(forecast, self.bin_by)[:, None]).sum(axis=1)
        labels = np.where(groups < 0, self.n_bins, groups * (self.edges.shape[1] + 1) + within)
        shift = forecast.centre * (self.response != "raw")
        return Queries(labels[:, None].astype(np.float64), shift, forecast.spread ** _RESPONSES[self.response])


def _edges(values: np.ndarray, groups: np.ndarray, n_groups: int, bins: int, fewest: int) -> np.ndarray:
    """Equal counts within each group. An edge that would leave a bin under `fewest` rows is dropped."""
    table = np.full((n_groups, bins - 1), np.inf)
    for group, edges in enumerate(table if bins > 1 else []):
        own, kept = np.sort(values[groups == group]), [0]
        for j in range(1, bins if len(own) else 0):
            place = np.searchsorted(own, own[j * len(own) // bins])
            if min(place - kept[-1], len(own) - place) >= fewest:
                kept.append(int(place))
        edges[: len(kept) - 1] = own[kept[1:]]
    return table[:, np.isfinite(table).any(axis=0)]


@jax.jit
def _trial(z: Array, labels: Array, shares: Array, multiples: Array, alpha: Array) -> Trial:
    grid = Grid(multiples, True, candidates.resolution(z, labels < len(shares)))
    return try_local(z, labels, shares, grid, alpha, jax.numpy.asarray(_UNBOUNDED), "gaussian")


def choose_model_route(
    forecast: Forecast, groups: np.ndarray, n_groups: int, y: np.ndarray, alpha: float, bins: int | None
) -> tuple[ModelRoute, np.ndarray, list[dict[str, Any]]]:
    """The route and bandwidths with the shortest sets on the tuning rows, and all that were tried.

    Lengths on n rows are noisy by about 1 / sqrt(n). So a departure from the choice that is usually
    best (a tempered response, wide bandwidths) has to win by that much.
    """
    fewest = 1 if bins else max(candidates.FEWEST_ROWS, round(3 / alpha))
    bins = bins or max(int(np.sqrt(len(y) / n_groups / 150)), 1)
    box_shape([n_groups, bins])
    slots, size = max(1 << (n_groups * bins - 1).bit_length(), 4), padded_size(len(y))
    tried, found = [], []
    for bin_by in ("spread", "centre")[: min(bins, 2)]:
        edges = _edges(getattr(forecast, bin_by), groups, n_groups, bins, fewest)
        for response in _RESPONSES:
            route = ModelRoute(response, bin_by, edges)
            x, shift, scale = route(forecast, groups)
            labels = x[:, 0].astype(np.int32)
            # A bin too small for alpha is unbounded under every candidate, so it takes no part.
            shares = np.bincount(labels, scale, slots) * (np.bincount(labels, minlength=slots) + 1 > 1 / alpha + 1e-9)
            rows = pad((y - shift) / scale, size), pad(labels, size, slots), shares / len(y)
            for width, multiples in _MULTIPLES.items():
                trial = _trial(*rows, multiples, np.float64(alpha))
                length = float(trial.objective) if shares.any() else np.inf
                handicap = (1 + len(y) ** -0.5) ** ((response != "tempered") + (width != "wide"))
                tried.append({"response": response, "bin_by": bin_by, "bandwidths": width, "length": length})
                found.append((length * handicap, route, np.asarray(trial.h)[: route.n_bins]))
    return *min(found, key=lambda entry: entry[0])[1:], tried


def fit_model_band(route: ModelRoute, h: np.ndarray, queries: Queries, y: np.ndarray, ranked: np.ndarray) -> Band:
    """Rank the `ranked` rows. The others, with their held-out residuals, add to the density."""
    fill = functools.partial(pad, size=padded_size(len(y)))
    z, present = (y - queries.shift) / queries.scale, np.ones(len(y), bool)
    return fit(fill(queries.x), fill(z), label_bins(route.n_bins), h, mask=fill(present), ranked=fill(ranked))


@dataclasses.dataclass(frozen=True)
class PaperRoute:
    """Each covariate is replaced by its rank among the tuning rows.

    That spreads x evenly, so that one bandwidth suits all of it, and no x is so far from the rows
    that its conditional set is the whole line.
    """

    knots: tuple[tuple[np.ndarray, np.ndarray], ...]

    @classmethod
    def learn(cls, numbers: np.ndarray) -> "PaperRoute":
        def knots(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            ordered = np.sort(column)
            values = np.unique(ordered[np.linspace(0, len(ordered) - 1, 2 + int(len(ordered) ** 0.4)).astype(int)])
            return values, (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / len(ordered)

        return cls(tuple(map(knots, numbers.T)))

    def __call__(self, numbers: np.ndarray) -> Queries:
        x = np.column_stack([np.interp(column, *knots) for column, knots in zip(numbers.T, self.knots, strict=True)])
        return Queries(x, np.zeros(len(x)), np.ones(len(x)))


def tune_paper_band(
    x: np.ndarray, y: np.ndarray, tuning: np.ndarray, ranked: np.ndarray, alpha: float, bins: int | None, score: str
) -> tuple[Band, list[dict[str, Any]]]:
    """Algorithm 3 on a given split, and the lengths of the partitions that were tried."""
    dimensions, rows = x.shape[1], max(len(tuning), len(ranked))
    counts = [bins] if bins else candidates.default_bins(len(tuning), dimensions, score)
    if not bins and score != "local":
        counts = [min(counts[0], max(int((alpha * len(tuning) / 4) ** (1 / dimensions)), 1))]
    table = candidates.as_bins(counts, dimensions)
    shape = (int(table.max()),) * dimensions
    multiples = candidates.MULTIPLES if score == "local" else candidates.SMOOTH_MULTIPLES
    plan = Plan("quantile", shape, score, "gaussian", True, score != "local" and dimensions > 1, True)
    columns = (_halves(a[tuning], a[ranked], rows) for a in (x, y, np.ones(len(y), bool)))
    tuned = tune_checked(None, *columns, np.float64(alpha), _UNBOUNDED, table, multiples, None, None, plan)
    return tuned.band, [{"bins": b, "length": float(q)} for b, q in zip(counts, tuned.objective, strict=True)]
