"""Algorithm 3 on checked input: split, try every candidate, choose, and rank the other half."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax import _inputs as inputs
from cops_jax._bands import Band, Partition, Rows, bin_bandwidths, column_bandwidths, fit_rows
from cops_jax._base import Key, count, order_by, program, pytree, scatter, sizes, staged, static, take
from cops_jax._density import Kernel
from cops_jax._level_sets import effective_rows, is_weight, relative_weights
from cops_jax._tuning import candidates
from cops_jax._tuning.refine import refine
from cops_jax._tuning.trials import Trials, local_lengths, local_outcomes, smooth_outcomes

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


@pytree
class Search:
    """What to choose among, and by what measure."""

    table: Any  # [W] or [W, d]: bins per dimension
    fixed: Partition | None  # instead of those
    grid: Array  # [H]
    x_grid: Array | None  # [X, d]
    alpha: Array
    bounds: Array
    kind: str | None = static()  # "quantile" or "uniform"; None for a fixed partition
    shape: tuple[int, ...] = static()  # the most bins in each dimension
    most_bins: tuple[int, ...] = static()  # of each candidate
    half: int = static()  # room for the tuning half
    score: str = static()
    kernel: str | Kernel = static()
    relative: bool = static()  # whether the grid holds multiples of a rule of thumb, not lengths in y
    refine: bool = static()
    pool: bool = static()


class _Split(NamedTuple):
    ranked: Array  # [n]
    rows: Array  # how many are in the tuning half
    partitions: Partition  # [W]
    shares: Array  # [W, bins]: of the tuning half's weight
    sizes: Array  # [W, bins]: its rows, or its effective sample size if it is weighted
    floor: Array  # the smallest bandwidth that a multiple may give
    invalid: Array


@staged
def tune_rows(key: Array, rows: Rows, search: Search) -> Tuned:
    """`tune`, after the checks that can raise. What is still wrong sets the band's flag."""
    split, trials = _split(key, rows, search)
    if search.score == "local":
        found: Any = local_lengths(trials, most_bins=search.most_bins, kernel=search.kernel)
    else:
        found = smooth_outcomes(trials, split.rows, kernel=search.kernel, score=search.score)
    (partition, h, x_h), table = _choose(rows, search, split, trials, found)
    rows = rows._replace(ranked=split.ranked) if search.pool else rows._replace(mask=split.ranked, ranked=None)
    band = fit_rows(rows, partition, h, x_h, search.bounds, kernel=search.kernel, score=search.score)
    bins, objective, lengths, shares = table
    return Tuned(band, bins, search.table, objective, lengths, search.grid, split.ranked, shares, search.relative)


@program
def _split(key: Array, rows: Rows, search: Search) -> tuple[_Split, Trials]:
    """Steps before the trials: draw the tuning half, and lay out the candidates on it."""
    index, n_bins = jnp.arange(len(rows.y), dtype=jnp.int32), math.prod(search.shape)
    barred = (index >= rows.given) | (False if rows.ranked is None else rows.ranked)
    size = rows.given // 2 if rows.ranked is None else count(~barred)
    # Folding keeps the split independent of data that was drawn from this same key.
    tickets = jax.random.bits(jax.random.fold_in(key, _SPLIT_STREAM), index.shape, jnp.uint32)
    order = order_by(Key(barred, 1), Key(tickets, 32))[: search.half]
    drawn = index[: search.half] < size
    ranked = scatter("set", rows.present, jnp.where(drawn, order, len(index)), False)

    x, y, present = take(rows.x, order), take(rows.y, order), drawn & take(rows.present, order)
    used = present & jnp.isfinite(y) & jnp.isfinite(x).all(axis=1)
    x, y = jnp.where(used[:, None], x, 0), jnp.where(used, y, 0)
    floor, sound = candidates.resolution(y, used), inputs.is_usable_width(search.grid)
    grid = jnp.where(sound, search.grid, 1)

    def lay_out(wanted: Array) -> tuple[Partition, Array, Array]:
        wanted = jnp.broadcast_to(wanted, len(search.shape))
        partition = search.fixed or candidates.build_partition(str(search.kind), x, used, wanted, search.shape)
        bins = jnp.where(used, partition._bins(x), n_bins)
        return partition, bins, sizes(bins, n_bins)

    def widths_around(rule: Array) -> Array:
        return candidates.multiples_of(rule, grid, floor) if search.relative else jnp.outer(grid, jnp.ones_like(rule))

    partitions, bins, counts = jax.vmap(lay_out)(search.table)
    weight, shares, effective = used.astype(y.dtype), counts.astype(y.dtype), counts.astype(y.dtype)
    if rows.weight is not None:
        given = jnp.where(used & is_weight(take(rows.weight, order)), take(rows.weight, order), 0)
        relative = relative_weights(given, jnp.zeros(len(given), jnp.int32), 1)
        weight = jnp.where(relative.max() > 0, relative, weight)
        shares = jax.vmap(lambda own: scatter("add", jnp.zeros(n_bins, y.dtype), own, weight))(bins)
        effective = jax.vmap(lambda own: effective_rows(weight, own, n_bins))(bins)
    shares /= jnp.maximum(shares.sum(axis=1, keepdims=True), 1)
    if search.score == "local":
        widths = jax.vmap(widths_around)(bin_bandwidths(y, bins, n_bins) if search.relative else counts.astype(y.dtype))
        trials = Trials(x, y, bins, counts, weight, widths, None, search.alpha, search.bounds)
    else:
        most = max(_SMOOTH_ROWS, 50 * n_bins)
        few = x[:most].astype(y.dtype), y[:most]
        h, x_widths = _smooth_rules(*few, used[:most], floor, search)
        sound &= inputs.is_usable_width(x_widths).all()
        trials = Trials(
            *few, bins[:, :most], counts, weight[:most], widths_around(h)[:, 0], x_widths, search.alpha, search.bounds
        )
    return _Split(ranked, size, partitions, shares, effective, floor, ~sound.all() | (present & ~used).any()), trials


def _smooth_rules(x: Array, y: Array, used: Array, floor: Array, search: Search) -> tuple[Array, Array]:
    """The rule of thumb in y [1] and the candidates in x [X, d], for a score that smooths over x."""
    rule = column_bandwidths(jnp.column_stack([y, x]), used, dimensions=x.shape[1] + 1)
    h, x_h, multiples = rule[0], rule[1:], candidates.X_MULTIPLES
    if search.refine:
        (h, x_h), multiples = refine(x, y, used, h, x_h, floor, _REFINE_STEPS), candidates.SMOOTH_MULTIPLES
    return h[None], jnp.outer(multiples.astype(y.dtype), x_h) if search.x_grid is None else search.x_grid


@program
def _choose(rows: Rows, search: Search, split: _Split, trials: Trials, found: Any) -> tuple[Any, Any]:
    """The best partition and its bandwidths; and the figures that `Tuned` reports."""
    dtype, shares = trials.y.dtype, split.shares
    outcomes = local_outcomes(trials, found, shares, search.relative) if search.score == "local" else found
    best = candidates.choose(outcomes.objective, split.sizes, search.most_bins, search.kind == "uniform", search.alpha)
    partition, h, x_h = jax.tree.map(lambda leaf: take(leaf, best), (split.partitions, outcomes.h, outcomes.x_h))
    if x_h is not None:
        # The final density has more rows than the trials had, so it can afford less smoothing.
        tried, final = count(trials.bins[0] < len(h)), count(rows.present if search.pool else split.ranked)
        shrink = (jnp.maximum(tried, 1).astype(dtype) / jnp.maximum(final, 1).astype(dtype)) ** (1 / (5 + len(x_h)))
        h = jnp.maximum(h * shrink, split.floor) if search.relative else h
        x_h = x_h * shrink if search.x_grid is None else x_h
    h = jnp.where(split.invalid, 0, h)  # `fit` flags a bandwidth of zero.
    return (partition, h, x_h), (take(search.table, best), outcomes.objective, outcomes.lengths, shares)
