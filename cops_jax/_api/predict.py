"""Questions to a fitted band: prediction sets and p-values."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from cops_jax import _inputs as inputs
from cops_jax._api.notices import awaited, warn_if_quadratic
from cops_jax._bands import Band, grid_p_values, pair_p_values, prediction_sets
from cops_jax._base import padded_queries, resized
from cops_jax._inputs import AnyArray, ArrayLike
from cops_jax._level_sets import Sets

_NAMED_BINS = 8
_POINTS_PER_SET = 50  # about, at which a search sums over all rows


class SmallBinWarning(UserWarning):
    """Some bins hold too few rows for this alpha, so their sets are the whole line."""


def predict(band: Band, x: ArrayLike, alpha: ArrayLike = 0.1, method: str = "exact", max_intervals: int = 8) -> Sets:
    """The set {y : p(x, y) >= alpha} for each row of x, as a union of intervals.

    Ends are rounded outward, by under 0.01 bandwidths. The local score solves each bin once, at a
    cost of O(n) in all; the other scores cost O(n) for each query.

    Args:
        band: from `fit`.
        x: [q] or [q, d].
        alpha: the chance of a miss. A vector of them adds a leading axis to the result.
        method: "exact"; "sandwich" for the paper's outer set; or "inner", which has no guarantee.
        max_intervals: if a set has more pieces, its narrowest gaps are closed.

    >>> from cops_jax import fit
    >>> y = np.concatenate([np.linspace(-6, -4, 50), np.linspace(4, 6, 50)])
    >>> sets = predict(fit(np.zeros(100), y, bandwidth=0.3), [0.0])
    >>> sets.count.tolist(), sets.contains([0.0]).tolist()
    ([2], [False])
    """
    x, alpha = _as_queries(band, x), inputs.as_alpha(alpha)
    inputs.check_choice("method", method, ("exact", "sandwich", "inner"))
    if band.score == "conditional" and method != "exact":
        raise ValueError(
            f"The conditional score has no method={method!r}: the sandwich lemma does not cover a ratio of "
            "densities. Use method='exact'."
        )
    max_intervals = inputs.as_count("max_intervals", max_intervals)
    if not inputs.is_traced(band, alpha):
        counts, invalid = jax.device_get((band.counts, band.invalid))
        if invalid:
            message = "This band was fitted under tracing on invalid input, so all its sets are the whole line."
            warnings.warn(f"{message} Call fit outside jit to see the cause.", stacklevel=2)
        else:
            warn_of_small_bins(counts, alpha, band.partition._names)
    _check_cost(band, x, _POINTS_PER_SET * alpha.size)
    options: dict[str, Any] = {"method": method, "max_intervals": max_intervals}
    sets = awaited(
        f"finding sets for {len(x):,} row(s)", lambda: prediction_sets(band, padded_queries(x, band), alpha, **options)
    )
    return resized(sets, len(x), axis=alpha.ndim)


def p_values(band: Band, x: ArrayLike, y: ArrayLike, key: Array | None = None) -> Array:
    """[q] The conformal p-value of each pair (x, y); 0 for a y outside the band's bounds.

    With a `key`, ties are broken at random, which makes the p-value of a new pair uniform.
    The local score sorts the fitted rows on each call, so ask for many pairs at once.
    """
    x, y = inputs.as_pairs(_as_queries(band, x), y, in_place=True)
    if key is not None:
        inputs.check_key(key)
    _check_cost(band, x, 1)
    queries, y = padded_queries(x, band, y), _as_candidates(band, "y", y).reshape(-1, 1)
    found = awaited(f"ranking {len(x):,} pairs", lambda: pair_p_values(band, queries, resized(y, len(queries)), key))
    return resized(found, len(x))


def p_value_grid(band: Band, x: ArrayLike, y_grid: ArrayLike) -> Array:
    """[q, G] The p-value of each candidate in `y_grid` at each row of x.

    This is for plots. Use `predict` for sets: a grid misses narrow pieces.
    """
    x, y = _as_queries(band, x), _as_candidates(band, "y_grid", inputs.as_vector("y_grid", y_grid, in_place=True))
    _check_cost(band, x, len(y))
    queries = padded_queries(x, band, y, fewest=1)
    return resized(awaited(f"ranking {len(x):,} by {len(y):,} pairs", lambda: grid_p_values(band, queries, y)), len(x))


def _as_queries(band: Band, x: Any) -> AnyArray:
    check_band(band)
    x = band.partition._prepare(inputs.match_columns(x, band.columns))
    if band.x_bandwidth is not None and x.shape[1] != len(band.x_bandwidth):
        raise ValueError(f"x has shape {x.shape}, but {len(band.x_bandwidth)} column(s) were fitted. Pass those.")
    inputs.check_finite("x", x)
    return inputs.as_floats(x)


def _as_candidates(band: Band, name: str, y: AnyArray) -> AnyArray:
    inputs.check_finite(name, y)
    return inputs.as_floats(y, band.bounds.dtype)


def _check_cost(band: Band, x: AnyArray, points: int) -> None:
    if band.score != "local" and not inputs.is_traced(band, x):
        pairs = len(x) * len(band._sample.y) * points
        warn_if_quadratic(pairs, f"Each query sums over all rows, so the {band.score} score", "Use fewer queries.")


def warn_of_small_bins(counts: np.ndarray, alpha: np.ndarray, describe: Callable[[], dict[int, str]]) -> None:
    """One warning for all bins whose set is the whole line. `describe` names the bins that x can reach."""
    smallest = float(alpha.min())
    needed = math.floor(1 / smallest * (1 + 4 * float(np.finfo(alpha.dtype).eps)))
    if int(counts.min()) >= needed:
        return
    small = [f"bin {b} ({name}) has {counts[b]}" for b, name in describe().items() if int(counts[b]) < needed]
    if small:
        more = f"; and {len(small) - _NAMED_BINS} more" if len(small) > _NAMED_BINS else ""
        warnings.warn(
            f"At alpha={smallest:g} a bin needs {needed} rows, or its set is the whole line: "
            f"{'; '.join(small[:_NAMED_BINS])}{more}. Use fewer bins, more rows or a larger alpha.",
            SmallBinWarning,
            stacklevel=3,
        )


def check_band(band: Any) -> None:
    """Refuse anything but one band in the precision that it was fitted in."""
    if not isinstance(band, Band):
        raise TypeError(f"Expected a Band from fit, or the .band of tune's result; got {type(band).__name__}.")
    if band.counts.ndim != 1:
        raise ValueError("This is a batch of bands. Use it inside jax.vmap, or pick one with jax.tree.map.")
    if band._float64 and jax.dtypes.canonicalize_dtype(band.bounds.dtype) != np.float64:
        raise ValueError(f"This band was fitted in float64, which is off here. First {inputs.X64_CURE}.")
