"""`learned.fit`, `learned.predict` and `learned.p_values`."""

from typing import Any, TypeAlias, overload

import numpy as np
from jax import Array

from cops_jax._base import inputs, resized
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.bands import Partition, Rows, Whole
from cops_jax._core.learned import (
    Curves,
    LearnedBand,
    Mixtures,
    fit_curves,
    fit_mixtures,
    learned_p_values,
    learned_sets,
    mixture_levels,
    mixture_p_values,
)
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.covariates import Covariates, check_band, check_partition, new_rows, read_x, without_codes
from cops_jax._host.api.densities import (
    as_curves,
    as_mixtures,
    as_output_bounds,
    as_points,
    padded_curves,
    warn_if_swapped,
)
from cops_jax._host.api.fit import check_rows
from cops_jax._host.api.notices import awaited
from cops_jax._host.api.regions import Regions, regions_of
from cops_jax._host.api.whole_lines import warn_of_rows_without_density, warn_of_whole_lines

_FEWEST_QUERIES = 128  # Each has a density of its own, so there is less padding than in `cops_jax.predict`.

Density: TypeAlias = Curves | Mixtures


def fit(
    density: Density,
    y: ArrayLike,
    x: ArrayLike | None = None,
    partition: Partition | None = None,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    bounds: ArrayLike | tuple[Any, Any] | None = None,
) -> LearnedBand:
    """Rank rows by a density of your own, for coverage of at least 1 - alpha within every bin of x.

    This is split conformal: the density, its nodes and the partition must not have seen these rows. A row's score is
    the share of its curve's area that lies no higher than the curve is at y; for a mixture, its log density at y less
    that at its typical points. Time is linear in the rows.

    Args:
        density: a curve for each of the n rows, or for several outputs a mixture.
        y: [n], or [n, d] for mixtures. Its dtype sets the precision.
        x: [n] or [n, d], as for `cops_jax.fit`. It only decides the bins. It comes after y, so write `x=`.
        partition: from a `*_bins` function. None is one bin, or one for each label if x holds labels.
        weights: [n] for covariate shift, as for `cops_jax.fit`.
        mask: [n] bool. False rows are ignored, whatever their densities hold.
        bounds: (low, high) that y cannot leave. Sets are cut to it. For mixtures, each may be [d].

    >>> fit(Curves([-1, 0, 1], np.tile([0, 1, 0], (3, 1))), [-0.5, 0.1, 0.3])
    LearnedBand(bins=1, rows=3)
    """
    check_partition(partition)
    density = _as_density(density)
    y = _as_y(y, density)
    has_x = x is not None
    given = Covariates.read(_x_or_zeros(x, partition, len(y)), partition, mask)
    partition = given.partition or Whole()
    outputs = [y] if y.ndim == 1 else list(y.T)
    x, _, mask = inputs.as_sample(given.x, outputs[0], mask, in_place=True)
    x = partition._prepare(x)
    for output in outputs:
        inputs.check_finite("y", output, mask)
        check_rows(x, output, mask, partition, None, None, "local")
    dtype = inputs.float_dtype(y)
    density = _checked(density, dtype, mask)
    bounds = inputs.as_bounds(bounds, y, mask) if y.ndim == 1 else as_output_bounds(bounds, y, mask)
    weights = inputs.as_weights(weights, len(y), dtype, mask)
    inputs.check_some_weight(weights, mask, None)
    if has_x:
        warn_if_swapped(density, y, x, partition._coded(given.codes), mask)

    rows = Rows.padded(x, y, mask, None, weights)
    rank = fit_curves if y.ndim == 1 else fit_mixtures
    band = awaited(f"scoring {len(y):,} rows", lambda: rank(_padded(density, len(rows.y)), rows, partition, bounds))
    return given.named(band)


@overload
def predict(
    band: LearnedBand,
    density: Curves,
    x: ArrayLike | None = ...,
    alpha: ArrayLike = ...,
    max_intervals: int = ...,
    *,
    weights: ArrayLike | None = ...,
) -> Sets: ...


@overload
def predict(
    band: LearnedBand,
    density: Mixtures,
    x: ArrayLike | None = ...,
    alpha: ArrayLike = ...,
    max_intervals: int = ...,
    *,
    weights: ArrayLike | None = ...,
) -> Regions: ...


def predict(
    band: LearnedBand,
    density: Density,
    x: ArrayLike | None = None,
    alpha: ArrayLike = 0.1,
    max_intervals: int = 8,
    *,
    weights: ArrayLike | None = None,
) -> Sets | Regions:
    """The set {y : p(x, y) >= alpha} for each row, which is an exact level set of its density.

    Curves give `Sets`, with ends rounded outward. Mixtures give `Regions`.

    Args:
        band: from `learned.fit`.
        density: one for each of the q new rows, from the model that gave the fitted ones.
        x: [q] or [q, d], if the band has bins.
        alpha: the chance of a miss. A vector of them adds a leading axis to the result.
        max_intervals: if a set has more pieces, its narrowest gaps are closed. Regions have no such limit.
        weights: [q] for a band that was fitted with weights, the same ratio at each query.

    >>> tent = Curves([-1, 0, 1], np.tile([0, 1, 0], (19, 1)))
    >>> band = fit(tent, np.linspace(-0.9, 0.9, 19))
    >>> print(predict(band, tent[0], alpha=0.2))
    Sets of shape (1,)
      [0] [-0.8, 0.8]
    """
    plain_band, density, x = _read_queries(band, density, x)
    alpha = inputs.as_alpha(alpha)
    sets = _sets(plain_band, density, x, alpha, max_intervals, weights)
    warn_of_whole_lines(band, x, weights, alpha)
    warn_of_rows_without_density(band, alpha)
    return sets


def predict_quietly(
    band: LearnedBand,
    density: Density,
    x: ArrayLike | None,
    alpha: ArrayLike,
    max_intervals: int,
    weights: ArrayLike | None = None,
) -> Sets | Regions:
    """`predict`, for callers that themselves tell the user which sets are the whole line."""
    band, density, x = _read_queries(band, density, x)
    return _sets(band, density, x, inputs.as_alpha(alpha), max_intervals, weights)


def _sets(
    band: LearnedBand, density: Density, x: AnyArray, alpha: AnyArray, max_intervals: int, weights: ArrayLike | None
) -> Sets | Regions:
    max_intervals = inputs.as_count("max_intervals", max_intervals)
    new = new_rows(band, x, weights, None, density, fewest=_FEWEST_QUERIES)
    padded = _padded(density, len(new.x))
    work = f"finding sets for {len(x):,} row(s)"
    if isinstance(density, Mixtures):
        levels, bounds = awaited(work, lambda: mixture_levels(band, padded, new, alpha))
        return regions_of(density, resized(levels, len(x), axis=alpha.ndim), bounds)
    sets = awaited(work, lambda: learned_sets(band, padded, new, alpha, max_intervals=max_intervals))
    return resized(sets, len(x), axis=alpha.ndim)


def p_values(
    band: LearnedBand,
    density: Density,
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
    partition = None if x is None else getattr(band, "partition", None)
    band, density, x = _read_queries(band, density, x)
    y = _as_y(y, density)
    inputs.check_finite("y", y)
    if partition is not None:
        warn_if_swapped(density, y, x, partition)
    new = new_rows(band, x, weights, key, density, y, fewest=_FEWEST_QUERIES)
    y = resized(inputs.as_floats(y, band.bounds.dtype), len(new.x))
    rank = learned_p_values if y.ndim == 1 else mixture_p_values
    return resized(awaited(f"ranking {len(x):,} rows", lambda: rank(band, _padded(density, len(y)), new, y)), len(x))


def _read_queries(band: LearnedBand, density: Density, x: Any) -> tuple[LearnedBand, Density, AnyArray]:
    check_band(band, LearnedBand)
    density = _as_density(density)
    if _outputs(density) != band._outputs:
        raise ValueError(
            f"This band was fitted on {_kind(band._outputs)}, not {_kind(_outputs(density))}. Ask it with densities "
            "from the same model."
        )
    density = _checked(density, band.bounds.dtype, None)
    x = _x_or_zeros(x, band.partition, len(density))[:, None] if x is None else read_x(band, x, stacklevel=4)
    _check_length(density, "x", len(x))
    return without_codes(band), density, x


def _x_or_zeros(x: Any, partition: Partition | None, rows: int) -> Any:
    if x is None and not isinstance(partition, Whole | None):
        raise ValueError("The bins are those of x, which was not given. Pass x, with a row for each density.")
    return np.zeros(rows, np.float32) if x is None else x


def _check_length(density: Density, name: str, rows: int) -> None:
    if len(density) != rows:
        kind = "curve" if isinstance(density, Curves) else "mixture"
        raise ValueError(
            f"There are {len(density):,} {kind}(s), but {name} has {rows:,} row(s). Give one {kind} for each row. "
            "To share one, repeat it with broadcast_to."
        )


def _as_density(density: object) -> Density:
    """Check a density, and give it back the axis of rows that `vmap` may have taken off."""
    if not isinstance(density, Curves | Mixtures):
        raise TypeError(
            "density must be learned.Curves(nodes, values), or for several outputs learned.Mixtures(weights, means, "
            f"roots); got {type(density).__name__}."
        )
    return density._checked()


def _outputs(density: Density) -> int | None:
    return density.means.shape[-1] if isinstance(density, Mixtures) else None


def _kind(outputs: int | None) -> str:
    return "Curves" if outputs is None else f"Mixtures of {outputs} output(s)"


def _as_y(y: ArrayLike, density: Density) -> AnyArray:
    outputs = _outputs(density)
    y = inputs.as_vector("y", y, in_place=True) if outputs is None else as_points(y, outputs)
    _check_length(density, "y", len(y))
    return y


def _checked(density: Density, dtype: np.dtype, mask: AnyArray) -> Density:
    return as_curves(density, dtype, mask) if isinstance(density, Curves) else as_mixtures(density, dtype, mask)


def _padded(density: Any, rows: int) -> Any:
    return padded_curves(density, rows) if isinstance(density, Curves) else resized(density, rows)
