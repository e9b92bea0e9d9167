"""`learned.fit`, `learned.predict` and `learned.p_values`."""

import math
from types import ModuleType
from typing import Any, TypeVar

from jax import Array

from cops_jax._base import constant, in_place, inputs, sharded_like, to_device
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.bands import Partition
from cops_jax._core.learned import LearnedBand
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.covariates import check_band
from cops_jax._host.api.densities import Density, FullDensity, as_density, as_output_bounds, warn_if_swapped
from cops_jax._host.api.scores import (
    p_values_of,
    ranks_of,
    read_queries,
    read_rows,
    thresholds_of,
    warn_of_infinite_thresholds,
)
from cops_jax._host.api.whole_lines import warn_of_rows_without_density

S = TypeVar("S")


def fit(
    density: Density[Any],
    y: ArrayLike,
    x: ArrayLike | None = None,
    partition: Partition | None = None,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    bounds: ArrayLike | tuple[Any, Any] | None = None,
) -> LearnedBand:
    """Rank rows by a density of your own, for coverage of at least 1 - alpha within every bin of x.

    This is split conformal: the density, its nodes and the partition must not have seen these rows.
    Time is linear in the rows.

    Args:
        density: `Curves` or `Mixtures` for the n rows, or any other `Density`.
        y: [n], or [n, d] for several outputs. Its dtype sets the precision.
        x: [n] or [n, d], as for `cops_jax.fit`. It only decides the bins. It comes after y, so write `x=`.
        partition: from a `*_bins` function. None is one bin, or one for each label if x holds labels.
        weights: [n] for covariate shift, as for `cops_jax.fit`.
        mask: [n] bool. False rows are ignored, whatever their densities hold.
        bounds: (low, high) that y cannot leave. Sets are cut to it. For several outputs, each may be [d].

    >>> import numpy as np
    >>> from cops_jax.learned import Curves
    >>> fit(Curves([-1, 0, 1], np.tile([0, 1, 0], (3, 1))), [-0.5, 0.1, 0.3])
    LearnedBand(bins=1, rows=3)
    """
    full = as_density(density)
    y = full._as_y(y)
    given, mask = read_rows("y", len(y), x, partition, mask)
    columns = y if y.ndim == 1 else y.reshape(len(y), -1)
    inputs.check_finite("y", columns, mask)
    inputs.check_precision("y", columns, inputs.float_dtype(y), mask)
    bounds = inputs.as_bounds(bounds, y, mask) if y.ndim == 1 else as_output_bounds(bounds, columns, mask)
    scores = full._scores(y, inputs.float_dtype(y), mask)
    y = inputs.as_floats(y)
    if x is not None and given.partition is not None:
        warn_if_swapped(full, y, given.x, given.partition._coded(given.codes), mask)
    if inputs.is_traced(y, bounds, mask):
        scores = in_place(_nan_where_unsound, scores, y, bounds)
    return LearnedBand._of(ranks_of(scores, given, weights, mask), to_device(bounds))


def _is_out_of_bounds(y: AnyArray, bounds: AnyArray) -> AnyArray:
    outputs = y.reshape(len(y), bounds.size // 2)
    return ((outputs < bounds[0].reshape(1, -1)) | (outputs > bounds[1].reshape(1, -1))).any(axis=1)


def _is_finite(xp: ModuleType, y: AnyArray) -> AnyArray:
    return xp.isfinite(y).all(axis=tuple(range(1, y.ndim)))


def _nan_where_unsound(xp: ModuleType, scores: AnyArray, y: AnyArray, bounds: AnyArray) -> AnyArray:
    """A score of NaN makes the band invalid, where a plain call would have raised."""
    is_sound = _is_finite(xp, y) & ~_is_out_of_bounds(y, bounds) & (bounds[0] < bounds[1]).all()
    return xp.where(is_sound, scores, xp.nan)


def predict(
    band: LearnedBand,
    density: Density[S],
    x: ArrayLike | None = None,
    alpha: ArrayLike = 0.1,
    max_intervals: int = 8,
    *,
    weights: ArrayLike | None = None,
    delta: ArrayLike | None = None,
) -> S:
    """The set {y : p(x, y) >= alpha} for each row, which is an exact level set of its density.

    Curves give `Sets`, with ends rounded outward. Mixtures give `Regions`. Any other gives what its `sets` does.

    Args:
        band: from `learned.fit`.
        density: one for each of the q new rows, from the model that gave the fitted ones.
        x: [q] or [q, d], if the band has bins.
        alpha: the chance of a miss. A vector of them adds a leading axis to the result.
        max_intervals: if a set has more pieces, its narrowest gaps are closed. Regions have no such limit.
        weights: [q] for a band that was fitted with weights, the same ratio at each query.
        delta: with probability at least 1 - delta over the ranked rows, every bin covers at least 1 - alpha.
            It takes no weights.

    >>> import numpy as np
    >>> from cops_jax.learned import Curves
    >>> tent = Curves([-1, 0, 1], np.tile([0, 1, 0], (19, 1)))
    >>> band = fit(tent, np.linspace(-0.9, 0.9, 19))
    >>> print(predict(band, tent[0], alpha=0.2))
    Sets of shape (1,)
      [0] [-0.8, 0.8]
    """
    full, queries = _read_queries(band, density, x, weights)
    alpha = inputs.as_alpha(alpha)
    sets = _sets(band, full, queries, alpha, max_intervals, weights, delta)
    warn_of_infinite_thresholds(band, queries, alpha, delta, weights)
    warn_of_rows_without_density(band, alpha, full._worst_score)
    return sharded_like((x, density), sets, alpha.ndim)


def predict_quietly(
    band: LearnedBand,
    density: Density[S],
    x: ArrayLike | None,
    alpha: ArrayLike,
    max_intervals: int,
    weights: ArrayLike | None = None,
) -> S:
    """`predict`, for callers that themselves tell the user which sets are the whole line."""
    full, queries = _read_queries(band, density, x, weights)
    return _sets(band, full, queries, inputs.as_alpha(alpha), max_intervals, weights, None)


def _sets(
    band: LearnedBand,
    density: FullDensity,
    x: AnyArray,
    alpha: AnyArray,
    max_intervals: int,
    weights: ArrayLike | None,
    delta: ArrayLike | None,
) -> Any:
    max_intervals = inputs.as_count("max_intervals", max_intervals)
    thresholds = thresholds_of(band, x, alpha, delta, weights)
    if band._slack:
        thresholds = thresholds / (1 + band._slack)
    sets = density._sets(thresholds, in_place(_bounds_that_hold, band.bounds, band.invalid), max_intervals)
    is_shared = band.partition.n_bins == 1 and weights is None
    if isinstance(sets, Sets) and not is_shared and sets.merged.shape[alpha.ndim :][:1] not in ((), (len(x),)):
        raise ValueError(f"The density gave sets of shape {sets.merged.shape} for one x or weight. Give one for each.")
    return sets


def _bounds_that_hold(xp: ModuleType, bounds: AnyArray, invalid: AnyArray) -> AnyArray:
    return xp.stack([xp.where(invalid, -xp.inf, bounds[0]), xp.where(invalid, xp.inf, bounds[1])])


def p_values(
    band: LearnedBand,
    density: Density[Any],
    y: ArrayLike,
    x: ArrayLike | None = None,
    key: Array | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Array:
    """[q] The conformal p-value of each row's y under its density; 0 for a y outside the band's bounds.

    With a `key`, ties are broken at random, which makes the p-value of a new row uniform.
    The other arguments are as for `predict`.
    """
    check_band(band, LearnedBand)
    full = as_density(density)
    full._check_outputs(band._outputs)
    candidates = full._as_y(y)
    queries = read_queries(band, x, len(candidates))
    if len(queries) != len(candidates):
        raise ValueError(f"x has {len(queries):,} row(s) but y has {len(candidates):,}. Give one density for each row.")
    if math.prod(candidates.shape[1:]) != band.bounds.size // 2:
        raise ValueError(
            f"y has shape {candidates.shape}, but {band.bounds.size // 2} output(s) were fitted. Give those."
        )
    inputs.check_finite("y", candidates)
    if x is not None:
        warn_if_swapped(full, candidates, queries, band.partition)
    least, most = full._ties(candidates, band._dtype)
    candidates = inputs.as_floats(candidates, band._dtype)
    if band._slack:
        least = least * (1 + band._slack)
        most = most / (1 + band._slack)
    p = p_values_of(band, queries, least, most, key, weights)
    return sharded_like((x, y), in_place(_zero_out_of_bounds, p, *constant((candidates, band.bounds)), band.invalid))


def _zero_out_of_bounds(xp: ModuleType, p: AnyArray, y: AnyArray, bounds: AnyArray, invalid: AnyArray) -> AnyArray:
    return xp.where(_is_finite(xp, y), xp.where(_is_out_of_bounds(y, bounds) & ~invalid, 0, p), 1)


def _read_queries(band: LearnedBand, density: Density[Any], x: Any, weights: Any) -> tuple[FullDensity, AnyArray]:
    """The density, and its x as numbers. If its rows are not known and there is no x, one threshold serves them all."""
    check_band(band, LearnedBand)
    full = as_density(density)
    full._check_outputs(band._outputs)
    rows = full._rows()
    if rows is None:
        rows = 1 if weights is None else len(inputs.as_vector("weights", weights))
    return full, read_queries(band, x, rows, stacklevel=5)
