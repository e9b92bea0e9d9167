"""The two ways from a table to a band: through a model's residuals, or the paper's own scores.

Each turns a row into a query of the band and an affine map of y. All of this runs with float64 switched on.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import cops_jax as cops
from cops_jax._tuning.candidates import FEWEST_ROWS, default_bins
from cops_jax.sklearn._guide import Forecast

_RESPONSES = {"tempered": 0.75, "scaled": 1.0, "centred": 0.0, "raw": 0.0}  # the power of the spread
_MULTIPLES = {"wide": np.array([1.4, 2.4, 4.0]), "narrow": np.array([0.25, 0.45, 0.8])}


class Queries(NamedTuple):
    """Rows as the band sees them. Its response is (y - shift) / scale."""

    x: np.ndarray
    shift: np.ndarray
    scale: np.ndarray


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


def _rules_of_thumb(z: np.ndarray, labels: np.ndarray, n_bins: int) -> tuple[np.ndarray, float]:
    """Silverman's bandwidth in each bin, and the unit that z was rounded to. In NumPy they need no compile."""

    def scale(values: np.ndarray) -> float:
        if len(values) < 2:
            return 0.0
        lower, upper = np.sort(values)[[len(values) // 4, -1 - len(values) // 4]]
        return min(values.std(), (upper - lower) / 1.349) if upper > lower else values.std()

    overall = scale(z) or 1e-3 * (np.abs(z).max() or 1)
    parts = np.split(z[np.argsort(labels)], np.cumsum(np.bincount(labels, minlength=n_bins))[:-1])
    values, place = np.unique(z, return_inverse=True)
    steps = np.diff(values, prepend=-np.inf, append=np.inf)
    unit = np.median(np.minimum(steps[:-1], steps[1:])[place]) if len(values) > 1 else 0.0
    return np.array([0.9 * (scale(part) or overall) * max(len(part), 1) ** -0.2 for part in parts]), float(unit)


def fit_model_band(
    route: ModelRoute,
    h: np.ndarray,
    queries: Queries,
    y: np.ndarray,
    used: np.ndarray,
    ranked: np.ndarray,
    weights: Any = None,
) -> cops.Band:
    """Rank the `ranked` rows. The others that are `used`, with their held-out residuals, add to the density."""
    z = (y - queries.shift) / queries.scale
    return cops.fit(queries.x, z, cops.label_bins(route.n_bins), h, mask=used, ranked=ranked, weights=weights)


def _best_bandwidths(
    route: ModelRoute, queries: Queries, y: np.ndarray, tuning: np.ndarray, multiples: np.ndarray, alpha: float
) -> tuple[float, np.ndarray]:
    """The least mean length, in y's units, of the tuning rows' own sets, and the bandwidths that give it.

    The ranked rows are masked rather than cut off, so that these fits share the final one's compiled code.
    """
    labels, z = queries.x[tuning, 0].astype(int), ((y - queries.shift) / queries.scale)[tuning]
    # A bin too small for alpha is unbounded under every candidate, so it takes no part.
    bins = np.flatnonzero(np.bincount(labels) + 1 > 1 / alpha + 1e-9)
    shares = np.bincount(labels, queries.scale[tuning])[bins] / len(z)
    rules, unit = _rules_of_thumb(z, labels, route.n_bins)
    widths = np.maximum(np.outer(multiples, rules), unit)
    if not len(bins):
        return np.inf, widths[len(widths) // 2]
    with warnings.catch_warnings(action="ignore", category=cops.SmallBinWarning):
        bands = (fit_model_band(route, h, queries, y, tuning, tuning) for h in widths)
        lengths = np.array([shares @ np.asarray(cops.predict(band, bins, alpha).length) for band in bands])
    best = lengths.argmin() if lengths.min() < lengths.max() else len(lengths) // 2
    return float(lengths[best]), widths[best]


def choose_model_route(
    forecast: Forecast, groups: np.ndarray, y: np.ndarray, tuning: np.ndarray, alpha: float, bins: int | None
) -> tuple[ModelRoute, np.ndarray, list[dict[str, Any]]]:
    """The route and bandwidths with the shortest sets on the rows that `tuning` marks, and all that were tried.

    Lengths on n rows are noisy by about 1 / sqrt(n). So a departure from the choice that is usually
    best (a tempered response, wide bandwidths) has to win by that much.
    """
    rows, n_groups = int(tuning.sum()), int(groups.max()) + 1
    fewest = 1 if bins else max(FEWEST_ROWS, round(3 / alpha))
    bins = bins or max(int(np.sqrt(rows / n_groups / 150)), 1)
    cops.label_bins(n_groups * bins)  # This refuses too many.
    tried, found = [], []
    for bin_by in ("spread", "centre")[: min(bins, 2)]:
        edges = _edges(getattr(forecast, bin_by)[tuning], groups[tuning], n_groups, bins, fewest)
        for response in _RESPONSES:
            route = ModelRoute(response, bin_by, edges)
            queries = route(forecast, groups)
            for width, multiples in _MULTIPLES.items():
                length, h = _best_bandwidths(route, queries, y, tuning, multiples, alpha)
                handicap = (1 + rows**-0.5) ** ((response != "tempered") + (width != "wide"))
                tried.append({"response": response, "bin_by": bin_by, "bandwidths": width, "length": length})
                found.append((length * handicap, route, h))
    return *min(found, key=lambda entry: entry[0])[1:], tried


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
    x: np.ndarray,
    y: np.ndarray,
    ranked: np.ndarray,
    weights: Any,
    seed: int,
    alpha: float,
    bins: int | None,
    score: str,
) -> tuple[cops.Band, list[dict[str, Any]]]:
    """Algorithm 3 on a given split, and the lengths of the partitions that were tried."""
    dimensions, rows = x.shape[1], int((~ranked).sum())
    counts = [bins] if bins else default_bins(rows, dimensions, score)
    if not bins and score != "local":
        counts = [min(counts[0], max(int((alpha * rows / 4) ** (1 / dimensions)), 1))]
    refine = score != "local" and dimensions > 1
    tuned = cops.tune(
        jax.random.key(seed), x, y, alpha, counts, score=score, refine=refine, ranked=ranked, weights=weights
    )
    return tuned.band, [{"bins": b, "length": q} for b, q in zip(counts, tuned.objective.tolist(), strict=True)]
