"""Trials of the local score. A batch of them is one fit, in which each has a copy of the rows and bins of its own."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, Int, current_plan, each, even_tile, offsets, program, scatter, staged, take
from cops_jax._core.conformity import Request, Sample, fit_local, fits_on_lattice
from cops_jax._core.density import Kernel, profile
from cops_jax._core.level_sets import Sets
from cops_jax._core.ranks import required_rank
from cops_jax._core.tuning.trials import Outcomes, Trials, shortest


class LocalSets(NamedTuple):
    """The sets of all trials, by batch."""

    sets: Sets  # [batches, the bins of a batch]
    of_bin: Array  # [batches, trials, bins]: which of its batch's sets is that of each bin of a trial


@staged
def local_trial_sets(trials: Trials, *, most_bins: tuple[int, ...], kernel: str | Kernel) -> LocalSets:
    """Partition w has rows in at most `most_bins[w]` bins."""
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
