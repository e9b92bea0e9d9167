"""`tune`: the checks, the split, and the choice among partitions."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax import _inputs as inputs
from cops_jax._band import SCORES, Band, check_rows, fit_checked, fitted_columns
from cops_jax._bandwidths import column_bandwidths
from cops_jax._inputs import ArrayLike
from cops_jax._kernels import Kernel, profile
from cops_jax._partitions import Partition, Whole
from cops_jax._pytree import pytree, static
from cops_jax._segments import sizes
from cops_jax._tuning import candidates
from cops_jax._tuning.refine import refine as refine_bandwidths
from cops_jax._tuning.trials import Grid, Trial, try_local, try_smooth

_SMOOTH_ROWS = 3000  # Quadratic scores are tuned on this many rows, or on 50 per bin if that is more.
_REFINE_STEPS = 60
_SPLIT_STREAM = 0x5EED_C095


@pytree
class Tuned:
    """The result of `tune`.

    Attributes:
        band: the band, ranked on the half that took no part in the choice. Its partition is padded
            with bins that no x falls into, up to the size of the largest candidate.
        bins: the chosen entry of `candidates`.
        candidates: [W] or [W, d] the bins per dimension that were tried.
        objective: [W] each candidate's Q: its mean set length on the tuning half at its best bandwidths.
        lengths: for the local score [W, H, n_bins], the length in each bin, infinite in an empty
            one. For the others [W, H, X], the mean length for each bandwidth in y and in x.
        grid: [H] the `bandwidths` or `multiples` that were tried.
        ranked: [n] bool, the rows that are ranked.
    """

    band: Band
    bins: Array
    candidates: Array
    objective: Array
    lengths: Array
    grid: Array
    ranked: Array
    _shares: Array  # [W, n_bins]: the weights of the bins in Q
    _relative: bool = static()

    @property
    def bandwidth(self) -> Array:
        """[n_bins] The chosen bandwidth in y of each bin."""
        return self.band.bandwidth

    @property
    def x_bandwidth(self) -> Array | None:
        """[d] The chosen bandwidths in x; None for the local score."""
        return self.band.x_bandwidth

    def __repr__(self) -> str:
        return f"Tuned(bins={self.bins}, candidates={self.candidates}, objective={self.objective}, band={self.band})"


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
) -> Tuned:
    """Algorithm 3: find the shortest band on a random half of the rows, then rank the other half.

    The guarantee is exact, for the `alpha` given here and for any other.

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
    fixed = partition if isinstance(partition, Partition) else None
    columns = fitted_columns(x, fixed)
    x, y, mask = inputs.as_sample(inputs.match_columns(x, columns), y, mask)
    if len(y) < 2:
        raise ValueError("tune splits the sample, so it needs at least 2 rows. Use fit for one.")
    if fixed is None:
        inputs.check_choice("partition", partition, ("quantile", "uniform"))
        table = candidates.as_bins(
            candidates.default_bins(len(y) // 2, x.shape[1], score) if bins is None else bins, x.shape[1]
        )
        if bins is None and score == "local" and table.max() == 1:
            warnings.warn(
                f"{len(y):,} rows are too few to cut {x.shape[1]} column(s) of x, so there is one bin and the sets "
                "ignore x. Use cops_jax.sklearn.COPSRegressor, or give bins=1 if that is what you want.",
                stacklevel=2,
            )
        shape = tuple(np.broadcast_to(table.max(axis=0), x.shape[1]).tolist())
        inputs.check_precision("x", x, inputs.float_dtype(x), inputs.spread(x, mask) / np.array(shape), mask)
    elif bins is None:
        x, table, shape = fixed._prepare(x), np.array([fixed.n_bins], np.int32), (fixed.n_bins,)
    else:
        raise ValueError("A fixed partition leaves no bins to choose. Leave out bins.")

    relative = bandwidths is None
    if relative:
        default = candidates.MULTIPLES if score == "local" else candidates.SMOOTH_MULTIPLES
        grid = inputs.as_positive("multiples", default if multiples is None else multiples)
    else:
        grid = inputs.as_positive("bandwidths", bandwidths)
    x_grid = None if x_bandwidths is None else _as_x_grid(x_bandwidths, x.shape[1])
    check_rows(x, y, mask, fixed or Whole(), None if relative else grid, None, score)
    dtype = inputs.float_dtype(y)
    tuned = tune_checked(
        key,
        x.astype(inputs.float_dtype(x)),
        y.astype(dtype),
        mask,
        inputs.as_alpha(alpha, scalar=True),
        inputs.as_bounds(bounds, y, mask),
        table,
        grid.astype(dtype),
        None if x_grid is None else x_grid.astype(dtype),
        fixed,
        Plan(None if fixed else str(partition), shape, score, kernel, relative, bool(refine), bool(pool)),
    )
    return dataclasses.replace(tuned, band=dataclasses.replace(tuned.band, columns=columns))


def _as_x_grid(x_bandwidths: ArrayLike, dimensions: int) -> inputs.AnyArray:
    table = inputs.as_matrix("x_bandwidths", x_bandwidths)
    if table.shape[1] not in (1, dimensions):
        raise ValueError(f"x_bandwidths has shape {table.shape}. Give shape (X,) or (X, {dimensions}).")
    return inputs.as_positive("x_bandwidths", table.ravel()).reshape(table.shape) * np.ones(dimensions)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of a search."""

    kind: str | None  # None for a fixed partition
    shape: tuple[int, ...]  # the most bins in each dimension
    score: str
    kernel: str | Kernel
    relative: bool
    refine: bool
    pool: bool


@functools.partial(jax.jit, static_argnames="plan")
def tune_checked(
    key: Array | None,
    x: Array,
    y: Array,
    mask: Array | None,
    alpha: Array,
    bounds: Array,
    table: Array,
    values: Array,
    x_grid: Array | None,
    fixed: Partition | None,
    plan: Plan,
) -> Tuned:
    """`tune`, after the checks that can raise. With no key, the first half of the rows is the tuning half."""
    x, y, alpha, values, x_grid = lax.stop_gradient((x, y, alpha, values, x_grid))
    present = jnp.ones(len(y), bool) if mask is None else mask
    order = jnp.arange(len(y), dtype=jnp.int32)
    if key is not None:
        # Folding keeps the split independent of data that was drawn from this same key.
        tickets = jax.random.bits(jax.random.fold_in(key, _SPLIT_STREAM), (len(y),), jnp.uint32)
        order = lax.sort((tickets, order), num_keys=1)[1]
    rows = order[: len(y) // 2]
    ranked = present.at[rows].set(False)
    used = (present & jnp.isfinite(y) & jnp.isfinite(x).all(axis=1))[rows]
    half_x, half_y = jnp.where(used[:, None], x[rows], 0), jnp.where(used, y[rows], 0)
    sound = inputs.is_usable_width(values)
    grid = Grid(jnp.where(sound, values, 1), plan.relative, candidates.resolution(half_y, used))
    n_bins = math.prod(plan.shape)

    if plan.score != "local":
        most = max(_SMOOTH_ROWS, 50 * n_bins)
        few_x, few_y = half_x[:most].astype(y.dtype), half_y[:most]
        widths, x_widths = _smooth_grids(few_x, few_y, used[:most], grid, x_grid, plan.refine)
        sound &= inputs.is_usable_width(x_widths).all()

    def attempt(bins: Array) -> tuple[Partition, Trial, Array, Array]:
        bins = jnp.broadcast_to(bins, len(plan.shape))
        partition = fixed or candidates.build_partition(str(plan.kind), half_x, used, bins, plan.shape)
        segment = jnp.where(used, partition.assign(half_x), n_bins)
        counts = sizes(segment, n_bins)
        shares = (counts / jnp.maximum(counts.sum(), 1)).astype(y.dtype)
        if plan.score == "local":
            trial = try_local(half_y, segment, shares, grid, alpha, bounds, plan.kernel)
        else:
            options = widths, x_widths, alpha, bounds, plan.kernel, plan.score
            trial = try_smooth(few_x, few_y, segment[:most], n_bins, *options)
        return (
            partition,
            trial,
            shares,
            candidates.is_roomy(counts, bins.prod(dtype=jnp.int32) * int(plan.kind == "uniform"), alpha),
        )

    partitions, trials, shares, roomy = lax.map(attempt, table)
    best = candidates.choose(trials.objective, roomy, table.reshape(len(table), -1).prod(axis=1))
    partition, h, x_h = jax.tree.map(lambda leaf: leaf[best], (partitions, trials.h, trials.x_h))
    if x_h is not None:
        # The final density has more rows than the trials had, so it can afford less smoothing.
        final_rows = (present if plan.pool else ranked).sum()
        shrink = (jnp.maximum(used[:most].sum(), 1) / jnp.maximum(final_rows, 1)) ** (1 / (5 + x.shape[1]))
        h = jnp.maximum(h * shrink.astype(y.dtype), grid.floor) if plan.relative else h
        x_h = x_h * shrink.astype(y.dtype) if x_grid is None else x_h
    rows_used = (mask, ranked) if plan.pool else (ranked, None)
    band = fit_checked(x, y, partition, h, x_h, bounds, *rows_used, kernel=plan.kernel, score=plan.score)
    band = dataclasses.replace(band, invalid=band.invalid | ~sound.all() | (present[rows] & ~used).any())
    return Tuned(band, table[best], table, trials.objective, trials.lengths, values, ranked, shares, plan.relative)


def _smooth_grids(
    x: Array, y: Array, used: Array, grid: Grid, x_grid: Array | None, refine: bool
) -> tuple[Array, Array]:
    """Candidate bandwidths in y [H] and in x [X, d], for a score that smooths over x."""
    rule = column_bandwidths(jnp.column_stack([y, x]), used, x.shape[1] + 1)
    h, x_h, x_multiples = rule[0], rule[1:], candidates.X_MULTIPLES
    if refine:
        h, x_h = refine_bandwidths(x, y, used, h, x_h, grid.floor, _REFINE_STEPS)
        x_multiples = candidates.SMOOTH_MULTIPLES
    x_widths = x_multiples.astype(y.dtype)[:, None] * x_h[None] if x_grid is None else x_grid
    return grid.around(h[None])[:, 0], x_widths
