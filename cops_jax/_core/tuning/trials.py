"""Step 2 of Algorithm 3 finds the length of the band on the tuning half, for every partition and bandwidth.

A batch of trials of the local score is one fit, in which each has a copy of the rows and bins of its own. The sets of a
smooth score are measured at rows that are left out of the fit, since a fitted x always has a neighbour.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import (
    Float,
    Int,
    count,
    current_plan,
    each,
    even_tile,
    heavy_program,
    map_tiles,
    offsets,
    program,
    scatter,
    sizes,
    staged,
    take,
    tracing_with,
)
from cops_jax._core.bands import SMOOTH_SCORES
from cops_jax._core.conformity import ConditionalScore, Queries, Request, Sample, fit_local, fits_on_lattice
from cops_jax._core.density import Kernel, profile
from cops_jax._core.level_sets import Sets
from cops_jax._core.ranks import required_rank

_PIECES = 8

_HELD_OUT = 128
_SAFE_CROWDING = 1.5  # A set is unbounded below 1; the rest is a margin for the change of sample.


class Trials(NamedTuple):
    """The tuning half under each of W partitions, and the bandwidths to try."""

    x: Array  # [m, d]
    y: Array  # [m]: ascending for the local score, and else in a random order
    bins: Array  # [W, m]
    counts: Array  # [W, bins]
    weight: Array  # [m]: what each row counts for in a mean length
    bandwidths: Array  # [W, H, bins] for the local score, and else [H]
    x_bandwidths: Array | None  # [X, d]
    alpha: Array
    bounds: Array

    def request(self, sample: Sample) -> Request:
        """Ask for the exact sets of one trial's sample."""
        return Request(self.alpha, sizes(sample.bin, sample.n_bins), self.bounds, "exact", _PIECES)


class Outcomes(NamedTuple):
    """For each partition, its best bandwidths and what they gave."""

    objective: Array  # [W]: the paper's Q
    lengths: Array  # for all bandwidths
    h: Array  # [W, bins]
    x_h: Array | None  # [W, d]


def shortest(lengths: Array) -> Array:
    """The index of the smallest along axis 0, or the middle one where all are equal."""
    return jnp.where(lengths.min(axis=0) < lengths.max(axis=0), lengths.argmin(axis=0), len(lengths) // 2)


class LocalSets(NamedTuple):
    """The sets of all trials, by batch."""

    sets: Sets  # [batches, the bins of a batch]
    of_bin: Array  # [batches, trials, bins]: which of its batch's sets is that of each bin of a trial


@staged
def local_trial_sets(trials: Trials, *, most_bins: tuple[int, ...], kernel: str | Kernel) -> LocalSets:
    """Find the sets of all trials of the local score. Partition w has rows in at most `most_bins[w]` bins."""
    n_partitions, n_bandwidths, _ = trials.bandwidths.shape
    n_trials = n_partitions * n_bandwidths
    plan = current_plan()
    most_rows = plan.lattice_trial_rows if fits_on_lattice(profile(kernel), len(trials.y)) else plan.trial_rows
    size = even_tile(n_trials, most_rows // len(trials.y))
    # Trials are numbered by bandwidth first, so those of a batch take about as many steps.
    batches = np.resize(np.arange(n_trials, dtype=np.int32), (math.ceil(n_trials / size), size))
    n_bins = int(np.take(most_bins, batches % n_partitions).sum(axis=1).max())

    def solve(batch: Array) -> LocalSets:
        sample, request, of_bin = _side_by_side(trials, batch, n_bins=n_bins, kernel=kernel)
        return LocalSets(fit_local(sample).sets_of_bins(sample, request), of_bin)

    return each(solve, batches)


@program
def _side_by_side(
    trials: Trials, batch: Int[Array, " c"], *, n_bins: int, kernel: str | Kernel
) -> tuple[Sample, Request, Int[Array, "c bins"]]:
    """One sample for a batch, in which the bins that hold rows are numbered through."""
    partition = batch % len(trials.bins)
    bandwidth = batch // len(trials.bins)
    filled = take(trials.counts, partition) > 0
    renumbered = jnp.where(filled, offsets(filled.ravel().astype(jnp.int32))[:-1].reshape(filled.shape), n_bins)
    with_no_bin = jnp.pad(renumbered, ((0, 0), (0, 1)), constant_values=n_bins)
    bins = jax.vmap(take)(with_no_bin, take(trials.bins, partition))
    h = jnp.ones(n_bins, trials.y.dtype)
    h = scatter("set", h, renumbered.ravel(), trials.bandwidths[partition, bandwidth].ravel())
    sample = Sample(None, jnp.tile(trials.y, len(batch)), bins.ravel(), None, h, None, kernel, copies=len(batch))
    return sample, trials.request(sample), renumbered


def local_outcomes(trials: Trials, found: LocalSets, shares: Float[Array, "W bins"], relative: bool) -> Outcomes:
    """Q is the sum over bins of a bin's share times the length of its set. `relative` bins share one bandwidth."""
    n_partitions, n_bandwidths, n_bins = trials.bandwidths.shape
    by_trial = jax.vmap(take)(found.sets.length, found.of_bin).reshape(-1, n_bins)
    lengths = by_trial[: n_bandwidths * n_partitions].reshape(n_bandwidths, n_partitions, n_bins)

    def best(lengths: Float[Array, "H bins"], counts: Array, shares: Array, bandwidths: Array) -> Outcomes:
        lengths = jnp.where(counts[None] > 0, lengths, jnp.inf)
        terms = jnp.where(shares[None] > 0, shares[None] * lengths, 0)
        bounded = required_rank(trials.alpha, counts) > 0
        # The best shared bandwidth also serves bins that are too thin to choose their own.
        shared = shortest(jnp.where(bounded[None], terms, 0).sum(axis=1))
        chosen = jnp.full(n_bins, shared) if relative else jnp.where(bounded, shortest(lengths), shared)
        at_chosen = jax.vmap(take, (1, 0))
        objective = jnp.where((counts > 0).any(), at_chosen(terms, chosen).sum(), jnp.inf)
        return Outcomes(objective, lengths, at_chosen(bandwidths, chosen), None)

    return jax.vmap(best, (1, 0, 0, 0))(lengths, trials.counts, shares, trials.bandwidths)


@heavy_program
def smooth_outcomes(trials: Trials, n_rows: Int[Array, ""], *, kernel: str | Kernel, score: str) -> Outcomes:
    """Try a smooth score on a half whose first `n_rows` are not padding. The mean lengths are [W, H, X]."""
    x_bandwidths = trials.x_bandwidths
    assert x_bandwidths is not None
    n_partitions, n_bins = trials.counts.shape
    most = min(_HELD_OUT, len(trials.y) // 8)
    held_out = jnp.arange(len(trials.y), dtype=jnp.int32) < jnp.clip(n_rows // 8, 1, most)

    def measure(partition: Array, bandwidth: Array, x_bandwidth: Array) -> tuple[Array, Array]:
        """The lengths of one trial's sets, or NaN; and at how many fitted rows a set would be nearly unbounded."""
        bins = take(trials.bins, partition)
        h = jnp.full(n_bins, take(trials.bandwidths, bandwidth))
        x_h = take(x_bandwidths, x_bandwidth)
        sample = Sample(trials.x, trials.y, jnp.where(held_out, n_bins, bins), None, h, x_h, kernel)
        request = trials.request(sample)
        fitted = SMOOTH_SCORES[score].fit(sample)
        n_risky = jnp.int32(0)
        if isinstance(fitted, ConditionalScore):
            n_risky = count((fitted.crowding(sample, request.needed) < _SAFE_CROWDING) & (sample.bin < n_bins))
        asked = (held_out & (bins < n_bins))[:most]
        solved = fitted.sets(sample, Queries(jnp.where(asked, bins[:most], 0), asked, trials.x[:most]), request)
        return jnp.where(asked, solved.sets.length, jnp.nan), n_risky

    def best(lengths: Float[Array, "trials held"], n_risky: Array) -> Outcomes:
        weight = jnp.where(jnp.isnan(lengths), 0, trials.weight[None, :most])
        terms = jnp.where(weight > 0, weight * lengths, 0)
        means = jnp.nan_to_num(terms.sum(axis=1) / weight.sum(axis=1), nan=jnp.inf, posinf=jnp.inf)
        # Compare only the trials that leave the fewest sets unbounded, or close to it.
        n_unbounded = count(jnp.isinf(terms), axis=1) + n_risky
        finite_total = jnp.where(jnp.isfinite(terms), terms, 0).sum(axis=1)
        chosen = shortest(jnp.where(n_unbounded == n_unbounded.min(), finite_total, jnp.inf))
        return Outcomes(
            objective=means[chosen],
            lengths=means.reshape(-1, len(x_bandwidths)),
            h=jnp.full(n_bins, trials.bandwidths[chosen // len(x_bandwidths)]),
            x_h=x_bandwidths[chosen % len(x_bandwidths)],
        )

    grid = np.indices((n_partitions, len(trials.bandwidths), len(x_bandwidths)), np.int32).reshape(3, -1)
    size = even_tile(grid.shape[1], current_plan().pairs // len(trials.y) ** 2)
    with tracing_with(current_plan().shared_by(size)):
        lengths, n_risky = map_tiles(jax.vmap(measure), *jnp.asarray(grid), tile=size)
    return jax.vmap(best)(lengths.reshape(n_partitions, -1, most), n_risky.reshape(n_partitions, -1))
