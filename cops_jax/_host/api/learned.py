"""`learned.fit`, `learned.predict` and `learned.p_values`."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from cops_jax._base import in_place, inputs, resized
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.bands import Partition, Rows, Whole
from cops_jax._core.learned import (
    Curves,
    Faults,
    LearnedBand,
    faults,
    fit_curves,
    learned_p_values,
    learned_sets,
    trusted_curves,
)
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.covariates import Covariates, check_band, check_partition, new_rows, read_x, without_codes
from cops_jax._host.api.fit import check_rows
from cops_jax._host.api.notices import awaited
from cops_jax._host.api.whole_lines import warn_of_whole_lines

_FEWEST_QUERIES = 128  # Each has a curve to solve, so there is less padding than in `cops_jax.predict`.

_CURES = Faults(
    nodes="has nodes that are out of order or not finite. Sort them, and the values with them.",
    not_finite="has a value that is NaN or infinite. If it is the exp of a log density, subtract each row's largest.",
    negative="has a negative value. Give the density itself, not its logarithm or logits.",
    no_area="is all zero, or has no width. Let its nodes reach the y at which the density is positive.",
)


def fit(
    density: Curves,
    y: ArrayLike,
    x: ArrayLike | None = None,
    partition: Partition | None = None,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    bounds: ArrayLike | tuple[float | None, float | None] | None = None,
) -> LearnedBand:
    """Rank rows by a density of your own, for coverage of at least 1 - alpha within every bin of x.

    This is split conformal: the density, its nodes and the partition must not have seen these rows. A row's score is
    the share of its curve's area that lies no higher than the curve is at y. Time is linear in rows times nodes.

    Args:
        density: a curve for each of the n rows.
        y: [n]. Its dtype sets the precision.
        x: [n] or [n, d], as for `cops_jax.fit`. It only decides the bins.
        partition: from a `*_bins` function. None is one bin, or one for each label if x holds labels.
        weights: [n] for covariate shift, as for `cops_jax.fit`.
        mask: [n] bool. False rows are ignored, whatever their curves hold.
        bounds: (low, high) that y cannot leave. Sets are cut to it.

    >>> fit(Curves([-1, 0, 1], np.tile([0, 1, 0], (3, 1))), [-0.5, 0.1, 0.3])
    LearnedBand(bins=1, rows=3)
    """
    check_partition(partition)
    y = inputs.as_vector("y", y, in_place=True)
    given = Covariates.read(_x_or_zeros(x, partition, len(y)), partition, mask)
    partition = given.partition or Whole()
    x, y, mask = inputs.as_sample(given.x, y, mask, in_place=True)
    x = partition._prepare(x)
    dtype = inputs.float_dtype(y)
    curves = _as_curves(density, dtype, mask)
    _check_length(curves, "y", len(y))
    bounds = inputs.as_bounds(bounds, y, mask)
    weights = inputs.as_weights(weights, len(y), dtype, mask)
    inputs.check_some_weight(weights, mask, None)
    check_rows(x, y, mask, partition, None, None, "local")

    rows = Rows.padded(x, y, mask, None, weights)
    curves = _padded(curves, len(rows.y))
    band = awaited(f"scoring {len(y):,} rows", lambda: fit_curves(curves, rows, partition, bounds))
    return given.named(band)


def predict(
    band: LearnedBand,
    density: Curves,
    x: ArrayLike | None = None,
    alpha: ArrayLike = 0.1,
    max_intervals: int = 8,
    *,
    weights: ArrayLike | None = None,
) -> Sets:
    """The set {y : p(x, y) >= alpha} for each row: an exact level set of its curve, with ends rounded outward.

    Args:
        band: from `learned.fit`.
        density: a curve for each of the q new rows, from the model that gave the fitted ones.
        x: [q] or [q, d], if the band has bins.
        alpha: the chance of a miss. A vector of them adds a leading axis to the result.
        max_intervals: if a set has more pieces, its narrowest gaps are closed.
        weights: [q] for a band that was fitted with weights, the same ratio at each query.

    >>> tent = Curves([-1, 0, 1], np.tile([0, 1, 0], (19, 1)))
    >>> band = fit(tent, np.linspace(-0.9, 0.9, 19))
    >>> print(predict(band, tent[0], alpha=0.2))
    Sets of shape (1,)
      [0] [-0.8, 0.8]
    """
    plain_band, curves, x = _read_queries(band, density, x)
    alpha = inputs.as_alpha(alpha)
    sets = _sets(plain_band, curves, x, alpha, max_intervals, weights)
    warn_of_whole_lines(band, x, weights, alpha)
    return sets


def predict_quietly(
    band: LearnedBand, density: Curves, x: ArrayLike | None, alpha: ArrayLike, max_intervals: int, weights: Any = None
) -> Sets:
    """`predict`, for callers that themselves tell the user which sets are the whole line."""
    band, curves, x = _read_queries(band, density, x)
    return _sets(band, curves, x, inputs.as_alpha(alpha), max_intervals, weights)


def _sets(band: LearnedBand, curves: Curves, x: AnyArray, alpha: AnyArray, max_intervals: int, weights: Any) -> Sets:
    max_intervals = inputs.as_count("max_intervals", max_intervals)
    new = new_rows(band, x, weights, None, curves, fewest=_FEWEST_QUERIES)
    curves = _padded(curves, len(new.x))
    solve = functools.partial(learned_sets, band, curves, new, alpha, max_intervals=max_intervals)
    return resized(awaited(f"finding sets for {len(x):,} row(s)", solve), len(x), axis=alpha.ndim)


def p_values(
    band: LearnedBand,
    density: Curves,
    y: ArrayLike,
    x: ArrayLike | None = None,
    key: Array | None = None,
    *,
    weights: ArrayLike | None = None,
) -> Array:
    """[q] The conformal p-value of each row's y under its curve; 0 for a y outside the band's bounds.

    With a `key`, ties are broken at random, which makes the p-value of a new row uniform.
    The other arguments are as for `predict`.
    """
    band, curves, x = _read_queries(band, density, x)
    y = inputs.as_vector("y", y, in_place=True)
    _check_length(curves, "y", len(y))
    inputs.check_finite("y", y)
    new = new_rows(band, x, weights, key, curves, y, fewest=_FEWEST_QUERIES)
    y = resized(inputs.as_floats(y, band.bounds.dtype), len(new.x))
    curves = _padded(curves, len(new.x))
    return resized(awaited(f"ranking {len(x):,} rows", lambda: learned_p_values(band, curves, new, y)), len(x))


def _read_queries(band: LearnedBand, density: Curves, x: Any) -> tuple[LearnedBand, Curves, AnyArray]:
    check_band(band, LearnedBand)
    curves = _as_curves(density, band.bounds.dtype, None)
    x = _x_or_zeros(x, band.partition, len(curves))[:, None] if x is None else read_x(band, x, stacklevel=4)
    _check_length(curves, "x", len(x))
    return without_codes(band), curves, x


def _x_or_zeros(x: Any, partition: Partition | None, rows: int) -> Any:
    if x is None and not isinstance(partition, Whole | None):
        raise ValueError("The bins are those of x, which was not given. Pass x, with a row for each curve.")
    return np.zeros(rows, np.float32) if x is None else x


def _check_length(curves: Curves, name: str, rows: int) -> None:
    if len(curves) != rows:
        raise ValueError(
            f"There are {len(curves):,} curve(s), but {name} has {rows:,} row(s). Give one curve for each row. "
            "To share one, repeat it with broadcast_to."
        )


def _as_curves(density: Any, dtype: np.dtype, mask: AnyArray) -> Curves:
    """The curves in this dtype. Those that are concrete must be sound."""
    if not isinstance(density, Curves):
        raise TypeError(f"density must be learned.Curves(nodes, values); got {type(density).__name__}.")
    given = Curves(density.nodes, density.values)  # `vmap` may have taken an axis off.
    values = given.values
    if values.dtype.kind == "f" and (values.dtype.itemsize > dtype.itemsize or _has_faint_row(values)):
        values = in_place(_near_one, values)
    with np.errstate(over="ignore"):
        curves = trusted_curves(inputs.as_floats(given.nodes, dtype), inputs.as_floats(values, dtype))
    if not inputs.is_traced(curves, mask) and len(curves):
        found = jax.device_get(in_place(faults, curves.nodes, curves.values))
        for is_faulty, cure in zip(found, _CURES, strict=True):
            if not inputs.is_traced(is_faulty):
                inputs.reject_rows(is_faulty, mask, is_faulty, "The curve at row {row}, counting from 0, " + cure)
    return curves


def _has_faint_row(values: AnyArray) -> bool:
    """Whether a curve on the host is so low that a device would read much of it as 0."""
    return isinstance(values, np.ndarray) and bool((values.max(axis=1) < np.finfo(values.dtype).tiny ** 0.5).any())


def _near_one(xp: Any, values: AnyArray) -> AnyArray:
    """Each row times a power of two, which brings its peak near 1 and changes no score."""
    _, exponent = xp.frexp(values.max(axis=1, keepdims=True))
    return xp.ldexp(values, -exponent)


def _padded(curves: Curves, rows: int) -> Curves:
    nodes = curves.nodes if curves.nodes.ndim == 1 else resized(curves.nodes, rows)
    return trusted_curves(nodes, resized(curves.values, rows))
