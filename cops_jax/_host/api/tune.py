"""`tune`: the checks and the defaults."""

import dataclasses
import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from cops_jax._base import inputs, padded_size, resized
from cops_jax._base.inputs import ArrayLike
from cops_jax._core.bands import SCORES, Partition, Rows, Whole
from cops_jax._core.density import Kernel, profile
from cops_jax._core.tuning.algorithm import Tuned, tune_rows
from cops_jax._core.tuning.candidates import MULTIPLES, SMOOTH_MULTIPLES, Candidates, default_bins
from cops_jax._host.api.bins import box_shape
from cops_jax._host.api.covariates import Covariates
from cops_jax._host.api.fit import check_cost, check_rows
from cops_jax._host.api.notices import awaited
from cops_jax._host.api.trends import hint_at_residuals


def tune(
    key: Array,
    x: ArrayLike,
    y: ArrayLike,
    alpha: ArrayLike = 0.1,
    bins: int | Sequence[int] | Sequence[Sequence[int]] | None = None,
    bandwidths: ArrayLike | None = None,
    score: str = "local",
    *,
    partition: str | Partition = "quantile",
    multiples: ArrayLike | None = None,
    x_bandwidths: ArrayLike | None = None,
    refine: bool = False,
    pool: bool = True,
    kernel: str | Kernel = "gaussian",
    bounds: ArrayLike | tuple[float | None, float | None] | None = None,
    mask: ArrayLike | None = None,
    ranked: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Tuned:
    """Algorithm 3: find the shortest band on a random half of the rows, then rank the other half.

    The guarantee holds at any sample size, for the `alpha` given here and for any other. It is y itself that is
    ranked. If the residuals of a trend would give far shorter sets, a plain call with default bins logs a hint.

    Args:
        key: decides the split.
        x, y, score, kernel, bounds, mask: as for `fit`.
        alpha: the level at which lengths are compared.
        bins: candidate numbers of bins per dimension; an entry may list one for each dimension.
            Candidates that risk a bin too small for `alpha` are chosen only if all do.
        bandwidths: candidate h in y's units. With the local score each bin picks its own.
        partition: "quantile" for equal counts, "uniform" for the paper's cubes, or a fixed partition.
        multiples: instead of `bandwidths`, candidate multiples of the rule of thumb. All bins share
            one, which overfits less. This is the default, kept above the resolution of y.
        x_bandwidths: [X] or [X, d] candidates for the joint and conditional scores.
        refine: for those scores, first fit a bandwidth for each dimension by gradient descent.
        pool: let the tuning half add to the density, though it is never ranked.
        ranked: [n] bool, a split of your own. True rows are ranked, and the others are the tuning half.
        weights: as for `fit`. Lengths are then averaged over the new distribution of x.
    """
    inputs.check_key(key)
    profile(kernel)
    inputs.check_choice("score", score, SCORES)
    if score == "local" and (refine or x_bandwidths is not None):
        raise ValueError("The local score has no bandwidths in x to tune. Use score='conditional' or 'joint'.")
    if bandwidths is not None and multiples is not None:
        raise ValueError("Give bandwidths or multiples, not both.")
    if refine and x_bandwidths is not None:
        raise ValueError("refine=True finds the bandwidths in x itself. Leave out x_bandwidths.")
    given = Covariates.read(x, partition if isinstance(partition, Partition) else None, mask)
    fixed = given.partition
    x, y, mask = inputs.as_sample(given.x, y, mask, in_place=True)
    if len(y) < 2:
        raise ValueError("tune splits the sample, so it needs at least 2 rows. Use fit for one.")
    ranked = inputs.as_mask("ranked", ranked, len(y), in_place=True)
    half = len(y) // 2 if ranked is None or inputs.is_traced(ranked) else int((~jax.device_get(ranked)).sum())
    if fixed is None:
        inputs.check_choice("partition", partition, ("quantile", "uniform"))
        table = _as_bins(default_bins(half, x.shape[1], score) if bins is None else bins, x.shape[1])
        shape = tuple(np.broadcast_to(table.max(axis=0), x.shape[1]).tolist())
        inputs.check_precision("x", x, inputs.float_dtype(x), mask, parts=shape)
    elif bins is None:
        x = fixed._prepare(x)
        table = np.array([fixed.n_bins], np.int32)
        shape = (fixed.n_bins,)
    else:
        raise ValueError("A fixed partition, or an x of labels, leaves no bins to choose. Leave out bins.")

    relative = bandwidths is None
    if relative:
        default = MULTIPLES if score == "local" else SMOOTH_MULTIPLES
        grid = inputs.as_positive("multiples", default if multiples is None else multiples)
    else:
        grid = inputs.as_positive("bandwidths", bandwidths)
    x_grid = None if x_bandwidths is None else _as_x_grid(inputs.in_days(x_bandwidths), x.shape[1])
    check_rows(x, y, mask, fixed or Whole(), None if relative else grid, None, score)
    check_cost(x, y, int(np.prod(table.min(axis=0))), kernel, score)
    weights = inputs.as_weights(weights, len(y), inputs.float_dtype(y), mask)
    inputs.check_some_weight(weights, mask, ranked)
    rows = Rows.padded(x, y, mask, ranked, weights)
    candidates = Candidates(
        table,
        fixed,
        grid.astype(inputs.float_dtype(y)),
        None if x_grid is None else x_grid.astype(inputs.float_dtype(y)),
        inputs.as_alpha(alpha, scalar=True),
        inputs.as_bounds(bounds, y, mask),
        kind=None if fixed else str(partition),
        shape=shape,
        most_bins=tuple(int(np.prod(np.broadcast_to(entry, len(shape)))) for entry in table),
        half=len(rows.y) // 2 if ranked is None else len(rows.y) if inputs.is_traced(ranked) else padded_size(half),
        score=score,
        kernel=kernel,
        relative=relative,
        refine=bool(refine),
        pool=bool(pool),
    )
    if bins is None and fixed is None and score == "local" and table.max() == 1:
        warnings.warn(
            f"{len(y):,} rows are too few to cut {x.shape[1]} column(s) of x, so there is one bin and the sets "
            "ignore x. Use cops_jax.sklearn.COPSRegressor, or give bins=1 if that is what you want.",
            stacklevel=2,
        )
    tuned = awaited(f"tuning on {len(y):,} rows", lambda: tune_rows(key, rows, candidates))
    if bins is None and fixed is None and weights is None:
        hint_at_residuals(tuned, x, y, mask, candidates.alpha)
    return dataclasses.replace(tuned, band=given.named(tuned.band), ranked=resized(tuned.ranked, len(y)))


def _as_x_grid(x_bandwidths: ArrayLike, dimensions: int) -> inputs.AnyArray:
    table = inputs.as_matrix("x_bandwidths", x_bandwidths)
    if table.shape[1] not in (1, dimensions):
        raise ValueError(f"x_bandwidths has shape {table.shape}. Give shape (X,) or (X, {dimensions}).")
    return inputs.as_positive("x_bandwidths", table.ravel()).reshape(table.shape) * np.ones(dimensions)


def _as_bins(bins: ArrayLike, dimensions: int) -> np.ndarray:
    """Checked candidates: [W] counts for all dimensions alike, or [W, d]."""
    if inputs.is_traced(bins):
        raise ValueError("bins sets an array's shape, so it cannot be traced. Name it in static_argnames.")
    entries = list(bins) if np.iterable(bins) else [bins]
    if not entries:
        raise ValueError("bins is empty. Give at least one candidate, or None for the defaults.")
    table = np.array([box_shape(entry, dimensions) for entry in entries], np.int32)
    box_shape(table.max(axis=0))
    return table if any(np.iterable(entry) for entry in entries) else table[:, 0]
