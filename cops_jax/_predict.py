"""Questions to a fitted band: prediction sets and p-values."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax import _inputs as inputs
from cops_jax._band import Band
from cops_jax._inputs import AnyArray, ArrayLike
from cops_jax._loops import take
from cops_jax._ranks import p_value, required_rank
from cops_jax._scores.base import Lane, Request
from cops_jax._sets import Sets, trusted_sets

_NAMED_BINS = 8


class SmallBinWarning(UserWarning):
    """Some bins hold too few rows for this alpha, so their sets are the whole line."""


def predict(band: Band, x: ArrayLike, alpha: ArrayLike = 0.1, method: str = "exact", max_intervals: int = 8) -> Sets:
    """The set {y : p(x, y) >= alpha} for each row of x, as a union of intervals.

    Ends are rounded outward, by under 0.01 bandwidths. The local score solves each bin once, at a
    cost of O(n) in all; the other scores cost O(n) for each query. A bandwidth so small that most
    rows stand alone makes either quadratic.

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
        if np.asarray(band.invalid):
            message = "This band was fitted under tracing on invalid input, so all its sets are the whole line."
            warnings.warn(f"{message} Call fit outside jit to see the cause.", stacklevel=2)
        else:
            warn_of_small_bins(np.asarray(band.counts), alpha, band.partition._names)
    return predict_checked(band, x, alpha, method, max_intervals)


def p_values(band: Band, x: ArrayLike, y: ArrayLike, key: Array | None = None) -> Array:
    """[q] The conformal p-value of each pair (x, y); 0 for a y outside the band's bounds.

    With a `key`, ties are broken at random, which makes the p-value of a new pair uniform.
    The local score sorts the fitted rows on each call, so ask for many pairs at once.
    """
    x = _as_queries(band, x)
    x, y = inputs.as_pairs(x, y)
    if key is not None:
        inputs.check_key(key)
    return p_values_checked(band, x, _as_candidates(band, "y", y)[:, None], key)[:, 0]


def p_value_grid(band: Band, x: ArrayLike, y_grid: ArrayLike) -> Array:
    """[q, G] The p-value of each candidate in `y_grid` at each row of x.

    This is for plots. Use `predict` for sets: a grid misses narrow pieces.
    """
    x = _as_queries(band, x)
    return p_values_checked(band, x, _as_candidates(band, "y_grid", inputs.as_vector("y_grid", y_grid))[None], None)


def check_band(band: Any) -> None:
    """Refuse anything but one band in the precision that it was fitted in."""
    if not isinstance(band, Band):
        raise TypeError(f"Expected a Band from fit, or the .band of tune's result; got {type(band).__name__}.")
    if band.counts.ndim != 1:
        raise ValueError("This is a batch of bands. Use it inside jax.vmap, or pick one with jax.tree.map.")
    if band._float64 and jax.dtypes.canonicalize_dtype(band.bounds.dtype) != np.float64:
        raise ValueError(f"This band was fitted in float64, which is off here. First {inputs.X64_CURE}.")


def _as_queries(band: Band, x: Any) -> AnyArray:
    check_band(band)
    x = band.partition._prepare(inputs.match_columns(x, band.columns))
    if band.x_bandwidth is not None and x.shape[1] != len(band.x_bandwidth):
        raise ValueError(f"x has shape {x.shape}, but {len(band.x_bandwidth)} column(s) were fitted. Pass those.")
    inputs.check_finite("x", x)
    return x.astype(inputs.float_dtype(x), copy=False)


def _as_candidates(band: Band, name: str, y: AnyArray) -> AnyArray:
    inputs.check_finite(name, y)
    return y.astype(band.bounds.dtype, copy=False)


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


def _locate(band: Band, x: Array) -> tuple[Array, Array, Array]:
    """Queries made safe to compute with, their bins, and which of them get a real answer."""
    bins = band.partition.assign(x)
    known = (bins < band.partition.n_bins) & ~band.invalid
    return jnp.where(known[:, None], x, 0).astype(band.bounds.dtype), jnp.where(known, bins, 0), known


@functools.partial(jax.jit, static_argnames=("method", "max_intervals"))
def predict_checked(band: Band, x: Array, alpha: Array, method: str, max_intervals: int) -> Sets:
    """`predict`, after the checks that can raise."""
    band, x, alpha = lax.stop_gradient((band, x, alpha))
    if not len(x):
        ends = jnp.zeros((*alpha.shape, 0, max_intervals), band.bounds.dtype)
        return trusted_sets(ends, ends, jnp.zeros(ends.shape[:-1], bool))
    x, bins, known = _locate(band, x)
    nothing = jnp.array([jnp.inf, -jnp.inf], band.bounds.dtype)
    line = jnp.where(band.invalid, -nothing, band.bounds)
    whole = jnp.where(np.arange(max_intervals)[None] == 0, line[:, None], nothing[:, None])

    def at(level: Array) -> Sets:
        request = Request(required_rank(level, band.counts), band.bounds, method, max_intervals)
        sets = band._fitted.sets(band._setting, Lane(bins, x), request)
        lower, upper = (
            jnp.where(known[:, None], sets.lower, whole[:1]),
            jnp.where(known[:, None], sets.upper, whole[1:]),
        )
        return trusted_sets(lower, upper, sets.merged & known)

    return lax.map(at, alpha) if alpha.ndim else at(alpha)


@jax.jit
def p_values_checked(band: Band, x: Array, y: Array, key: Array | None) -> Array:
    """[q, G] p-values of candidates y [q, G] or [1, G], after the checks that can raise."""
    band, x, y = lax.stop_gradient((band, x, y))
    if not len(x) or not y.size:
        return jnp.zeros((len(x), y.shape[1]), y.dtype)
    x, bins, known = _locate(band, x)
    finite = jnp.isfinite(y)
    below, tied = band._fitted.counts(band._setting, Lane(bins, x), jnp.where(finite, y, 0))
    uniform = jnp.ones((), y.dtype) if key is None else 1 - jax.random.uniform(key, below.shape, y.dtype)
    p = jnp.where(known[:, None] & finite, p_value(below, tied, take(band.counts, bins)[:, None], uniform), 1)
    return jnp.where(((y < band.bounds[0]) | (y > band.bounds[1])) & finite & ~band.invalid, 0, p)
