"""From a few numeric covariates to a band, by the paper's own scores."""

import dataclasses
from typing import Any

import jax
import numpy as np

from cops_jax._core.bands import Band
from cops_jax._core.tuning.candidates import default_bins
from cops_jax._host.api.fit import fit
from cops_jax._host.api.predict import predict_quietly
from cops_jax._host.api.tune import tune
from cops_jax._host.possible_values import has_real_modes
from cops_jax.sklearn._learning.standard_scores import Knots, knots_of
from cops_jax.sklearn._ranking.model_route import Placement
from cops_jax.sklearn._ranking.splits import Split, as_mask, without_surplus

MOST_COVARIATES = 3
_FEWEST_CONDITIONAL_ROWS = 200  # With fewer, that score is often unbounded.
_MOST_QUADRATIC_ROWS = 30_000
_PROBED_ROWS = 128
_MISSES_IN_A_BOX = 4  # at least, among its ranked rows
_MISSES_ALONG_A_CURVE = 12  # With fewer, a band over one column jumps where boxes meet.


@dataclasses.dataclass(frozen=True)
class PaperRoute:
    """Bins of the covariates' ranks among the training rows, in which a missing value has the middle rank.

    That spreads x evenly, so that one bandwidth suits all of it, and no x is so far from the rows
    that its conditional set is the whole line.
    """

    knots: tuple[Knots, ...]

    response = "raw"
    bin_by = "covariates"

    @classmethod
    def learn(cls, numbers: np.ndarray) -> "PaperRoute":
        columns = [column[known] if (known := np.isfinite(column)).any() else np.zeros(1) for column in numbers.T]
        return cls(tuple(knots_of(column, 2 + int(len(column) ** 0.4)) for column in columns))

    def __call__(self, numbers: np.ndarray) -> Placement:
        x = np.column_stack([np.interp(column, *knots) for column, knots in zip(numbers.T, self.knots, strict=True)])
        return Placement(np.where(np.isnan(numbers), 1, x), np.zeros(len(x)), np.ones(len(x)))


def _default_score(rows: int, dimensions: int, *, weighted: bool) -> str:
    """The conditional score where it is quick, and else the local one.

    With weights, each of its sets visits all rows.
    """
    is_quick = rows <= _MOST_QUADRATIC_ROWS or (dimensions == 1 and not weighted)
    return "conditional" if rows >= _FEWEST_CONDITIONAL_ROWS and is_quick else "local"


def tune_on_split(
    x: np.ndarray,
    y: np.ndarray,
    split: Split,
    weights: np.ndarray | None,
    seed: int,
    alpha: float,
    bins: int | None,
    density: str,
) -> tuple[Band, np.ndarray, list[dict[str, Any]]]:
    """Algorithm 3 on a given split: the band, the rows that it ranks, and the partitions that were tried."""
    used = as_mask(np.concatenate(split), len(y))
    ranked = as_mask(split.ranked, len(y))
    dimensions = x.shape[1]
    score = _default_score(int(used.sum()), dimensions, weighted=weights is not None) if density == "auto" else density
    rows = min(map(len, split))
    counts = [bins] if bins else default_bins(rows, dimensions, score)
    if not bins and score != "local":
        misses = _MISSES_ALONG_A_CURVE if dimensions == 1 and density == "auto" else _MISSES_IN_A_BOX
        counts = [min(counts[0], max(int((alpha * rows / misses) ** (1 / dimensions)), 1))]
    refine = score != "local" and dimensions > 1
    options: dict[str, Any] = {"score": score, "mask": used, "weights": weights}
    tuned = tune(jax.random.key(seed), x, y, alpha, counts, refine=refine, ranked=ranked | ~used, **options)
    tried = [{"bins": b, "length": q} for b, q in zip(counts, tuned.objective.tolist(), strict=True)]
    if weights is not None:
        return tuned.band, split.ranked, tried
    partition = tuned.band.partition
    kept = without_surplus(split.ranked, np.asarray(partition.assign(x))[split.ranked], alpha)
    ranked = as_mask(kept, len(y))
    band = fit(x, y, partition, tuned.bandwidth, x_bandwidth=tuned.x_bandwidth, ranked=ranked, **options)
    return band, kept, tried


def shows_modes(band: Band, x: np.ndarray, y: np.ndarray, training: np.ndarray, alpha: float) -> bool:
    """Whether the training rows alone, with a band's bins and bandwidths, give sets with real modes."""
    own = as_mask(training, len(y))
    alone = fit(
        x, y, band.partition, band.bandwidth, x_bandwidth=band._sample.x_h, score=band.score, mask=own, ranked=own
    )
    sets = jax.device_get(predict_quietly(alone, x[training[:_PROBED_ROWS]], alpha))
    return has_real_modes(sets.lower, sets.upper)
