"""Questions to a fitted band: prediction sets and p-values.

What plain calls work out about a band is kept for as long as the band is. A band cannot change, so a kept result is the
one that a new call would give. It is no part of the band: copies, pickles and files hold none.
"""

import dataclasses
import functools
import math
import threading
import weakref
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, TypeVar

import jax
from jax import Array

from cops_jax._base import (
    current_plan,
    each,
    fetch,
    in_place,
    inputs,
    is_traced,
    is_typed_by_rows,
    resized,
    sharded_like,
    with_rows_apart,
)
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.bands import (
    Band,
    NewRows,
    bin_sets,
    differentiable_sets,
    grid_p_values,
    has_derivative,
    look_up,
    pair_p_values,
    prediction_sets,
    sorted_ranks,
)
from cops_jax._core.conformity import is_linear
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.covariates import AnyBand, new_rows, read_queries, without_codes
from cops_jax._host.api.notices import awaited, warn_if_quadratic
from cops_jax._host.api.whole_lines import warn_of_whole_lines

_PADDED_ENDS = 2**15  # Results up to this size cost next to nothing, so all share one compile.
_POINTS_PER_SET = 50  # about, at which a search sums over all rows

T = TypeVar("T")

_MOST_RESULTS = 32  # for each band. The one that was used longest ago makes room.

_results: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def predict(
    band: Band,
    x: ArrayLike,
    alpha: ArrayLike = 0.1,
    method: str = "exact",
    max_intervals: int = 8,
    *,
    weights: ArrayLike | None = None,
    neighbourhood: ArrayLike | None = None,
    key: Array | None = None,
) -> Sets:
    """The set {y : p(x, y) >= alpha} for each row of x, as a union of intervals.

    Ends are rounded outward, by under 0.01 bandwidths. A set can be wider if about alpha of its bin's rows lie many
    bandwidths from any other. Without weights the local score solves each bin once, at a cost of O(n) in all, and a
    later call outside `jit` at the same alpha only looks its sets up. The other scores cost up to O(n) for each query.

    Args:
        band: from `fit`.
        x: [q] or [q, d], of the kind that was fitted.
        alpha: the chance of a miss. A vector of them adds a leading axis to the result.
        method: "exact"; "sandwich" for the paper's outer set; or "inner", which has no guarantee.
        max_intervals: if a set has more pieces, its narrowest gaps are closed.
        weights: [q] for a band that was fitted with weights, the same ratio at each query.
        neighbourhood: for the joint and conditional scores, a width in x; a scalar or one per dimension.
            Each query draws a centre c from Normal(x, width^2) and weights the rows by their
            nearness to it. Coverage then holds given c, with no bin edges, and the sets are random.
        key: draws those centres.

    >>> import numpy as np
    >>> from cops_jax import fit
    >>> y = np.concatenate([np.linspace(-6, -4, 50), np.linspace(4, 6, 50)])
    >>> sets = predict(fit(np.zeros(100), y, bandwidth=0.3), [0.0])
    >>> sets.count.tolist(), sets.contains([0.0]).tolist()
    ([2], [False])
    """
    alpha = inputs.as_alpha(alpha)
    asked = alpha, method, max_intervals, weights, neighbourhood, key
    queries = read_queries(band, x)
    if is_typed_by_rows(x):
        sets = with_rows_apart(x, alpha.ndim, _sets_of_unread, band, x, *asked)
    else:
        sets = _sets(band, queries, *asked)
    warn_of_whole_lines(band, queries, weights, alpha, by_bin=neighbourhood is None)
    return sharded_like(x, sets, alpha.ndim)


def predict_quietly(
    band: Band,
    x: ArrayLike,
    alpha: ArrayLike = 0.1,
    method: str = "exact",
    max_intervals: int = 8,
    *,
    weights: ArrayLike | None = None,
) -> Sets:
    """`predict`, for callers that themselves tell the user which sets are the whole line."""
    x = read_queries(band, x)
    return _sets(band, x, inputs.as_alpha(alpha), method, max_intervals, weights, None, None)


def _sets_of_unread(band: Band, x: ArrayLike, *asked: Any) -> Sets:
    return _sets(band, read_queries(band, x), *asked)


def _sets(
    band: Band,
    x: AnyArray,
    alpha: AnyArray,
    method: str,
    max_intervals: int,
    weights: ArrayLike | None,
    width: ArrayLike | None,
    key: Array | None,
) -> Sets:
    if band._trend is not None:
        found = _sets(_of_residuals(band), x, alpha, method, max_intervals, weights, width, key)
        return band._trend.around(found, x, band.bounds)
    inputs.check_choice("method", method, ("exact", "sandwich", "inner"))
    if band.score == "conditional" and method != "exact":
        raise ValueError(
            f"The conditional score has no method={method!r}: the sandwich lemma does not cover a ratio of "
            "densities. Use method='exact'."
        )
    max_intervals = inputs.as_count("max_intervals", max_intervals)
    new = new_rows(band, x, weights, key, fewest=_PADDED_ENDS // max_intervals)
    new = new._replace(neighbourhood=_as_neighbourhood(band, width, key))
    if new.weight is not None or new.neighbourhood is not None or not is_linear(x.shape[1], band._sample.kernel):
        _check_cost(band, x, _POINTS_PER_SET * alpha.size, stacklevel=5)
    if _is_worth_keeping(band, new, alpha):
        solve = functools.partial(_from_bins, band, new.x, alpha, method, max_intervals)
    else:
        find = differentiable_sets if has_derivative(band, method) else prediction_sets
        solve = functools.partial(find, without_codes(band), new, alpha, method=method, max_intervals=max_intervals)
    return resized(awaited(f"finding sets for {len(x):,} row(s)", solve), len(x), axis=alpha.ndim)


def _of_residuals(band: Band) -> Band:
    """A band that has a trend, as a plain band of its residuals. Those have no bounds."""

    def without_trend() -> Band:
        return dataclasses.replace(band, _trend=None, bounds=in_place(_endless, band.bounds))

    return recalled(band, "residuals", without_trend)


def _endless(xp: ModuleType, bounds: AnyArray) -> AnyArray:
    return xp.array([-math.inf, math.inf], bounds.dtype)


def _is_worth_keeping(band: Band, new: NewRows, alpha: AnyArray) -> bool:
    """Whether this call would find the set of every bin, which then serves any later x."""
    is_shared = band.score == "local" and new.weight is None and band.partition.n_bins <= len(new.x)
    return is_shared and not inputs.is_traced(band, new, alpha)


def _from_bins(band: Band, x: AnyArray, alpha: AnyArray, method: str, max_intervals: int) -> Sets:
    plain = without_codes(band)

    def at(alpha: AnyArray) -> Sets:
        solve = functools.partial(bin_sets, plain, alpha, method=method, max_intervals=max_intervals)
        of_bins = recalled(band, (alpha.tobytes(), method, max_intervals), solve)
        return look_up(of_bins, plain.partition, x, band.bounds, band.invalid)

    alpha = fetch(alpha)
    return each(at, alpha) if alpha.ndim else at(alpha)


def p_values(
    band: Band, x: ArrayLike, y: ArrayLike, key: Array | None = None, *, weights: ArrayLike | None = None
) -> Array:
    """[q] The conformal p-value of each pair (x, y); 0 for a y outside the band's bounds.

    With a `key`, ties are broken at random, which makes the p-value of a new pair uniform.
    A band's first call sorts its rows; inside `jit`, every call does.
    `weights` are as for `predict`.
    """
    queries, candidates = inputs.as_pairs(read_queries(band, x), y, in_place=True)
    return sharded_like((x, y), _of_pairs(band, queries, _as_candidates(band, "y", candidates), key, weights))


def _of_pairs(band: Band, x: AnyArray, y: AnyArray, key: Array | None, weights: ArrayLike | None) -> Array:
    if band._trend is not None:
        found = _of_pairs(_of_residuals(band), x, band._trend.residuals(x, y), key, weights)
        return in_place(_zero_outside, found, y, band.bounds)
    new = new_rows(band, x, weights, key)
    y = y.reshape(-1, 1)
    _check_cost(band, x, 1, stacklevel=5)
    found = awaited(f"ranking {len(x):,} pairs", lambda: _ranked(pair_p_values, band, new, resized(y, len(new.x))))
    return resized(found, len(x))


def _zero_outside(xp: ModuleType, p: AnyArray, y: AnyArray, bounds: AnyArray) -> AnyArray:
    return xp.where((y < bounds[0]) | (y > bounds[1]), 0, p)


def p_value_grid(band: Band, x: ArrayLike, y_grid: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
    """[q, G] The p-value of each candidate in `y_grid` at each row of x.

    This is for plots. Use `predict` for sets: a grid misses narrow pieces. `weights` are as for `predict`.
    """
    x = read_queries(band, x)
    y = _as_candidates(band, "y_grid", inputs.as_vector("y_grid", y_grid, in_place=True))
    if band._trend is not None:  # Each row has residuals of its own.
        every_y = y[None].repeat(len(x), axis=0).ravel()
        return _of_pairs(band, x.repeat(len(y), axis=0), every_y, None, weights).reshape(len(x), len(y))
    _check_cost(band, x, len(y))
    new = new_rows(band, x, weights, None, fewest=int(128 * len(y) <= _PADDED_ENDS))
    return resized(
        awaited(f"ranking {len(x):,} by {len(y):,} pairs", lambda: _ranked(grid_p_values, band, new, y)), len(x)
    )


def _ranked(p_values_of: Callable[..., Array], band: Band, new: NewRows, y: AnyArray) -> Array:
    plain = without_codes(band)
    ranks = recalled(band, "ranks", lambda: sorted_ranks(plain))
    return p_values_of(plain, ranks, new, y)


def _as_neighbourhood(band: Band, width: ArrayLike | None, key: Array | None) -> AnyArray:
    if (width is None) != (key is None):
        raise ValueError("A neighbourhood's centre is drawn at random. Give both neighbourhood= and key=, or neither.")
    if width is None:
        return None
    if band.x_bandwidth is None:
        raise ValueError("The local score keeps no x, so it has no neighbourhoods. Use score='conditional' or 'joint'.")
    width = inputs.as_positive("neighbourhood", inputs.in_days(width), len(band.x_bandwidth), "columns of x")
    return inputs.as_floats(width, band.bounds.dtype)


def _as_candidates(band: Band, name: str, y: AnyArray) -> AnyArray:
    inputs.check_finite(name, y)
    return inputs.as_floats(y, band.bounds.dtype)


def _check_cost(band: Band, x: AnyArray, points: int, stacklevel: int = 4) -> None:
    if band.score != "local" and not inputs.is_traced(band, x):
        pairs = len(x) * len(band._sample.y) * points
        work = f"Each query sums over all rows, so the {band.score} score"
        warn_if_quadratic(pairs, work, "Use fewer queries.", stacklevel)


def recalled(band: AnyBand, question: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, or what it gave when this band was last asked this question. The result must not hold the band."""
    question = question, current_plan(), jax.sharding.get_abstract_mesh()
    with _lock:
        known = _results.setdefault(band, {})
        if question in known:
            known[question] = known.pop(question)
            return known[question]
    result = compute()
    if not is_traced(result):
        with _lock:
            known[question] = result
            if len(known) > _MOST_RESULTS:
                del known[next(iter(known))]
    return result
