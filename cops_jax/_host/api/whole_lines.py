"""Telling the user which sets are the whole line, and why."""

import warnings
from collections.abc import Callable

import jax
import numpy as np

from cops_jax._base import constant, inputs
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.bands import heavy_queries
from cops_jax._core.learned import LearnedBand
from cops_jax._core.ranks import fewest_rows, required_rank
from cops_jax._host.api.covariates import AnyBand, SmallBinWarning, new_rows

_NAMED_BINS = 8


def warn_of_whole_lines(
    band: AnyBand, x: AnyArray, weights: ArrayLike | None, alpha: AnyArray, *, by_bin: bool = True, stacklevel: int = 3
) -> None:
    """Tell a public function's caller of sets that are the whole line. Bins' sizes count only if ranks are `by_bin`."""
    if inputs.is_traced(band, alpha):
        return
    counts, invalid = jax.device_get((band.counts, band.invalid))
    if invalid:
        message = "This band was fitted under tracing on invalid input, so all its sets are the whole line."
        warnings.warn(f"{message} Call fit outside jit to see the cause.", stacklevel=stacklevel)
    elif by_bin and weights is None:
        warn_of_small_bins(counts, alpha, band.partition._names, stacklevel=stacklevel + 1)
    elif by_bin:
        warn_of_heavy_queries(band, x, weights, alpha, stacklevel=stacklevel + 1)


def warn_of_rows_without_density(band: LearnedBand, alpha: AnyArray, worst_score: float) -> None:
    """Warn once of all bins in which so many rows lie where their density is 0 that the set is the whole line."""
    if inputs.is_traced(band, alpha) or band._weight is not None:
        return
    scores, bins, counts, invalid = jax.device_get((band._scores, band._ranked_in, band.counts, band.invalid))
    zeros = np.bincount(bins[scores >= worst_score], minlength=len(counts))[: len(counts)]
    needed = required_rank(jax.device_get(alpha).min(), counts)
    cause = "lie where their curve is 0, or nearly. Let the curves reach farther out."
    cause = cause if worst_score == 0 else "have an infinite score. Let the density reach farther out."
    for bin in np.flatnonzero((zeros >= needed) & (needed > 0) & ~invalid)[:1]:
        warnings.warn(
            f"At alpha={alpha.min():g}, some sets are the whole line, since {zeros[bin]:,} of the {counts[bin]:,} "
            f"fitted rows of bin {bin} {cause}",
            stacklevel=3,
        )


def warn_of_heavy_queries(
    band: AnyBand, x: AnyArray, weights: ArrayLike | None, alpha: AnyArray, stacklevel: int = 3
) -> None:
    """Warn once of all queries that outweigh their bin, so that their set is the whole line."""
    if band._weight is None or inputs.is_traced(x, weights):
        return
    heavy = heavy_queries(
        *constant((band.partition._coded(None), band._weight, band._ranked_in, new_rows(band, x, weights, None), alpha))
    )
    if inputs.is_traced(heavy):
        return
    heavy, counts = jax.device_get((heavy, band.counts))
    if heavy.number:
        warnings.warn(
            f"At alpha={alpha.min():g}, {heavy.number:,} of {len(x):,} queries weigh so much beside the rows of their "
            f"bin that their set is the whole line. The first is row {heavy.first}, whose bin {heavy.bin} has an "
            f"effective sample size of {heavy.effective_rows:.1f}, from {counts[heavy.bin]:,} ranked rows. "
            "Use fewer bins, more rows or a larger alpha.",
            SmallBinWarning,
            stacklevel=stacklevel,
        )


def warn_of_small_bins(
    counts: np.ndarray, alpha: np.ndarray, describe: Callable[[], dict[int, str]], stacklevel: int = 3
) -> None:
    """Warn once of all bins whose set is the whole line. `describe` names the bins that x can reach."""
    smallest = float(alpha.min())
    needed = fewest_rows(alpha.min())
    if int(counts.min()) >= needed:
        return
    small = [f"bin {b} ({name}) has {counts[b]}" for b, name in describe().items() if int(counts[b]) < needed]
    if small:
        more = f"; and {len(small) - _NAMED_BINS} more" if len(small) > _NAMED_BINS else ""
        warnings.warn(
            f"At alpha={smallest:g} a bin needs {needed} rows, or its set is the whole line: "
            f"{'; '.join(small[:_NAMED_BINS])}{more}. Use fewer bins, more rows or a larger alpha.",
            SmallBinWarning,
            stacklevel=stacklevel,
        )
