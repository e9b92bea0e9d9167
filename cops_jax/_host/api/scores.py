"""`scores.fit`, `scores.threshold` and `scores.p_values`. They rank for `learned` too."""

import dataclasses
import math
import warnings
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array

from cops_jax._base import constant, fetch, in_place, inputs, is_typed_by_rows, resized, sharded_like, with_rows_apart
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.bands import NewRows, Partition, Rows, Whole
from cops_jax._core.level_sets import cast_toward
from cops_jax._core.scores import (
    BinThresholds,
    Ranks,
    SortedScores,
    bin_thresholds,
    rank_rows,
    shared_thresholds,
    sorted_scores,
    split_p_values,
    weighted_thresholds,
)
from cops_jax._host.api.covariates import (
    Covariates,
    SmallBinWarning,
    check_band,
    check_partition,
    new_rows,
    read_x,
    without_codes,
)
from cops_jax._host.api.fit import check_x
from cops_jax._host.api.notices import awaited
from cops_jax._host.api.predict import recalled
from cops_jax._host.api.whole_lines import warn_of_whole_lines

_PADDED_ENTRIES = 4096  # Answers up to this size cost next to nothing, so all share one compile.
_HUGE = 1e37  # Larger scores are rounded up like any others, but their precision is not checked.
_CHECKED_ENTRIES = 16  # of each row, for their precision


def fit(
    s: ArrayLike,
    x: ArrayLike | None = None,
    partition: Partition | None = None,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Ranks:
    """Rank any score within bins of x. Time and memory are linear in the scores.

    This is split conformal: the score's model and the partition must not have seen these rows.

    Args:
        s: [n, ...] the scores, of which a larger one is stranger. They may be infinite. Each entry of the trailing
            axes is ranked by itself. Their dtype sets the precision.
        x: [n] or [n, d], as for `cops_jax.fit`. It only decides the bins.
        partition: from a `*_bins` function. None is one bin, or one for each label if x holds labels.
        weights: [n] for covariate shift, as for `cops_jax.fit`.
        mask: [n] bool. False rows are ignored, whatever they hold.

    >>> fit([0.3, 0.1, 0.2])
    Ranks(bins=1, rows=3)
    """
    scores = inputs.as_array("s", s, in_place=True)
    if not scores.ndim or not 0 < scores.size < 2**31:
        raise ValueError(f"s has shape {scores.shape}. Give a score for each of n rows, and from 1 to 2^31 - 1 in all.")
    given, mask = read_rows("s", len(scores), x, partition, mask)
    ranks = ranks_of(as_scores("s", scores, inputs.float_dtype(scores), mask), given, weights, mask)
    return dataclasses.replace(ranks, _entries=inputs.column_names(s))


def read_rows(name: str, rows: int, x: Any, partition: Partition | None, mask: Any) -> tuple[Covariates, AnyArray]:
    """The checked x [n, d] and mask of so many rows to rank. The covariates have a partition."""
    check_partition(partition)
    if not rows:
        raise ValueError(f"There are no rows: {name} is empty. Give at least one.")
    mask = inputs.as_mask("mask", mask, rows, in_place=True)
    given = Covariates.read(_x_or_zeros(x, partition, rows), partition, mask)
    bins = given.partition or Whole()
    matrix = bins._prepare(given.x)
    if len(matrix) != rows:
        raise ValueError(f"x has shape {matrix.shape} but {name} has {rows:,} row(s). Give one for each row of x.")
    inputs.check_finite("x", matrix, mask)
    check_x(matrix, mask, bins)
    return given._replace(x=matrix, partition=bins), mask


def _x_or_zeros(x: Any, partition: Partition | None, rows: int) -> Any:
    if x is None and not isinstance(partition, Whole | None):
        raise ValueError("The bins are those of x, which was not given. Pass x, with a row for each score or density.")
    return np.zeros((rows, 1), np.float32) if x is None else x


def as_scores(
    name: str, scores: AnyArray, dtype: np.dtype, mask: AnyArray = None, *, may_blur: bool = False
) -> AnyArray:
    """Scores [n, ...] that are not NaN, rounded up to this dtype. That keeps their order, and lowers no threshold."""
    if scores.size and not inputs.is_traced(scores, mask) and not inputs.lies_within(scores, -np.inf, np.inf, mask):
        is_nan = np.isnan(fetch(scores))
        cure = "Remove or mask such rows. For a row that is as strange as can be, give inf."
        inputs.reject_rows(is_nan, mask, is_nan, f"{name} is nan at row {{row}}, counting from 0. {cure}")
    if scores.size and scores.dtype != dtype and not (may_blur or inputs.is_traced(scores)):
        inputs.check_precision(name, in_place(_some_finite_entries, scores), dtype, mask)
    return cast_toward(scores, dtype, 1)


def _some_finite_entries(xp: ModuleType, scores: AnyArray) -> AnyArray:
    some = scores.reshape(len(scores), -1)[:, :_CHECKED_ENTRIES]
    sizes = xp.abs(some.astype(float))
    smallest = xp.take_along_axis(some, sizes.argmin(axis=0)[None], axis=0)
    return xp.where(sizes < _HUGE, some, xp.where(sizes.min(axis=0, keepdims=True) < _HUGE, smallest, 0))


def ranks_of(scores: AnyArray, given: Covariates, weights: ArrayLike | None, mask: AnyArray) -> Ranks:
    """The ranks of checked scores, in the bins from `read_rows`."""
    weights = inputs.as_weights(weights, len(scores), scores.dtype, mask)
    inputs.check_some_weight(weights, mask, None)
    rows = Rows.padded(given.x, scores, mask, None, weights)
    return given.named(awaited(f"ranking {len(scores):,} rows", lambda: rank_rows(rows, given.partition or Whole())))


def threshold(
    ranks: Ranks,
    x: ArrayLike | None = None,
    alpha: ArrayLike = 0.1,
    delta: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Array:
    """[q, ...] The largest score of a member, for each row of x. It is inf where the bin's rows are too few.

    A new row's score is up to it with probability at least 1 - alpha, within every bin and for each entry. It is one of
    the ranked scores, and its gradient is that score's.

    Args:
        ranks: from `scores.fit`.
        x: [q] or [q, d]. If there is one bin, None stands for one row, or for one with each weight.
        alpha: the chance of a miss. A vector of them adds a leading axis to the result.
        delta: a promise for this one sample, and not on average over samples. With probability at least 1 - delta over
            the ranked rows, every bin covers at least 1 - alpha. That holds for each entry apart. It takes no weights.
        weights: [q] for ranks that were fitted with weights, the same ratio at each query.

    >>> import numpy as np
    >>> ranks = fit(np.arange(1.0, 100))
    >>> threshold(ranks).tolist(), threshold(ranks, delta=0.05).tolist()
    ([91.0], [95.0])
    """
    check_band(ranks, Ranks)
    queries = read_queries(ranks, x, 1 if weights is None else len(inputs.as_vector("weights", weights)))
    alpha = inputs.as_alpha(alpha)
    if is_typed_by_rows(x):
        found = with_rows_apart(x, alpha.ndim, _thresholds_of_unread, ranks, x, alpha, delta, weights)
    else:
        found = thresholds_of(ranks, queries, alpha, delta, weights)
    warn_of_infinite_thresholds(ranks, queries, alpha, delta, weights)
    return sharded_like(x, found, alpha.ndim)


def _thresholds_of_unread(ranks: Ranks, x: Array, *asked: Any) -> Array:
    return thresholds_of(ranks, read_queries(ranks, x, len(x)), *asked)


def read_queries(ranks: Ranks, x: Any, rows: int, stacklevel: int = 4) -> AnyArray:
    """New x [q, d] as numbers. With none, there are so many rows."""
    return _x_or_zeros(x, ranks.partition, rows) if x is None else read_x(ranks, x, stacklevel)


def thresholds_of(ranks: Ranks, x: AnyArray, alpha: AnyArray, delta: Any, weights: ArrayLike | None) -> Array:
    """`threshold`, for checked x and alpha."""
    if delta is not None and (weights is not None or ranks._weight is not None):
        raise ValueError(
            "delta rests on the Beta law of an unweighted rank, so it takes no weights. Leave out one of the two."
        )
    new = _new_rows(ranks, x, weights, None, alpha, delta)

    def find() -> Array:
        plain = without_codes(ranks)
        if new.weight is not None:
            return weighted_thresholds(plain, _in_order(ranks), new, alpha)
        return shared_thresholds(_of_bins(ranks, alpha, delta), plain.partition, plain.invalid, new.x)

    return resized(awaited(f"finding thresholds for {len(x):,} row(s)", find), len(x), axis=alpha.ndim)


def _new_rows(ranks: Ranks, x: AnyArray, weights: ArrayLike | None, key: Array | None, *others: Any) -> NewRows:
    entries = math.prod(ranks._shape)
    return new_rows(ranks, x, weights, key, *others, fewest=128 * (128 * entries <= _PADDED_ENTRIES))


def _of_bins(ranks: Ranks, alpha: AnyArray, delta: Any) -> BinThresholds:
    """The thresholds of the bins, which plain calls find once."""
    delta = None if delta is None else inputs.as_delta(delta)

    def find() -> BinThresholds:
        return bin_thresholds(without_codes(ranks), alpha, delta)

    if inputs.is_traced(ranks, alpha, delta):
        return find()
    return recalled(ranks, (alpha.shape, alpha.tobytes(), None if delta is None else delta.tobytes()), find)


def _in_order(ranks: Ranks) -> SortedScores:
    return recalled(ranks, "in order", lambda: sorted_scores(constant(without_codes(ranks))))


def warn_of_infinite_thresholds(
    ranks: Ranks, x: AnyArray, alpha: AnyArray, delta: Any, weights: ArrayLike | None
) -> None:
    """Tell a public function's caller of bins whose rows are too few."""
    warn_of_whole_lines(ranks, x, weights, alpha, by_bin=delta is None, stacklevel=4)
    if delta is None or inputs.is_traced(ranks, alpha, delta):
        return
    needed = _of_bins(ranks, alpha, delta).needed
    if inputs.is_traced(needed):
        return
    needed, counts = jax.device_get((needed, ranks.counts))
    is_unbounded = (np.atleast_2d(needed) == 0).any(axis=0)
    names = ranks.partition._names() if is_unbounded.any() else {}
    small = [f"bin {b} ({name}) has {counts[b]}" for b, name in names.items() if is_unbounded[b]]
    if small:
        chance = -math.expm1(math.log1p(-float(inputs.as_delta(delta))) / len(names))
        enough = math.ceil(math.log(chance) / math.log1p(-float(alpha.min())))
        warnings.warn(
            f"At alpha={alpha.min():g} and this delta, {len(small)} bin(s) have too few rows for any bound, so their "
            f"sets are the whole line: {small[0]}, where {enough:,} in each would do. Use fewer bins, more rows, or a "
            "larger alpha or delta.",
            SmallBinWarning,
            stacklevel=3,
        )


def p_values(
    ranks: Ranks,
    s: ArrayLike,
    x: ArrayLike | None = None,
    key: Array | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Array:
    """[q, ...] The conformal p-value of each new score: small where it is larger than most of its bin's.

    With a `key`, ties are broken at random, which makes the p-value of a new row uniform. The first call sorts the
    ranked rows; inside `jit`, every call does. `x` and `weights` are as for `threshold`.

    >>> p_values(fit([1.0, 2.0, 3.0]), [0.0, 3.0, 4.0]).tolist()
    [1.0, 0.5, 0.25]
    """
    check_band(ranks, Ranks)
    scores = inputs.as_array("s", inputs.match_outputs(s, ranks._entries, "s"), in_place=True)
    if scores.shape == ranks._shape:  # one row, as under a `vmap` over rows
        scores = scores.reshape(1, *scores.shape)
    if scores.shape[1:] != ranks._shape:
        raise ValueError(f"s has shape {scores.shape}, but each ranked row had {ranks._shape}. Give q rows of those.")
    queries = read_queries(ranks, x, len(scores))
    if len(queries) != len(scores):
        raise ValueError(f"x has {len(queries):,} row(s) but s has {len(scores):,}. Give one for each row of x.")
    scores = as_scores("s", scores, ranks._dtype, may_blur=True)
    return sharded_like((x, s), p_values_of(ranks, queries, scores, scores, key, weights))


def p_values_of(
    ranks: Ranks, x: AnyArray, least: AnyArray, most: AnyArray, key: Array | None, weights: ArrayLike | None
) -> Array:
    """The p-values at checked x, of candidates that tie with the scores from `least` to `most`."""
    new = _new_rows(ranks, x, weights, key, least, most)

    def find() -> Array:
        return split_p_values(without_codes(ranks), _in_order(ranks), new, *resized((least, most), len(new.x)))

    return resized(awaited(f"ranking {len(x):,} rows", find), len(x))
