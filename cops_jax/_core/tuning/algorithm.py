"""Algorithm 3 on checked input: split, try every candidate, choose, and rank the other half."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cops_jax._base import count, program, pytree, quick_to_compile, staged, static, take, take_rows
from cops_jax._core.bands import Band, Partition, Rows, fit_rows
from cops_jax._core.tuning.candidates import Candidates, choose
from cops_jax._core.tuning.split import Halves, split_rows
from cops_jax._core.tuning.trials import LocalSets, Outcomes, Trials, local_outcomes, local_trial_sets, smooth_outcomes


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


class _Choice(NamedTuple):
    bins: Array  # the chosen entry of the candidates' table
    partition: Partition
    h: Array
    x_h: Array | None
    objective: Array  # [W]
    lengths: Array


@staged
def tune_rows(key: Array, rows: Rows, candidates: Candidates) -> Tuned:
    """`tune`, after the checks that can raise. What is still wrong sets the band's flag."""
    split, trials = split_rows(key, rows, candidates)
    if candidates.score == "local":
        tried: LocalSets | Outcomes = local_trial_sets(trials, most_bins=candidates.most_bins, kernel=candidates.kernel)
    else:
        tried = smooth_outcomes(trials, split.n_tuning, kernel=candidates.kernel, score=candidates.score)
    choice = _choose(rows, candidates, split, trials, tried)

    # The ranked half took no part in the choice, which is all that the guarantee needs. The other half may add to the
    # density, since that treats the ranked rows and the candidate alike.
    rows = rows._replace(ranked=split.ranked) if candidates.pool else rows._replace(mask=split.ranked, ranked=None)
    with quick_to_compile():
        band = fit_rows(
            rows,
            choice.partition,
            choice.h,
            choice.x_h,
            candidates.bounds,
            kernel=candidates.kernel,
            score=candidates.score,
        )
    return Tuned(
        band=band,
        bins=choice.bins,
        candidates=candidates.table,
        objective=choice.objective,
        lengths=choice.lengths,
        grid=candidates.grid,
        ranked=split.ranked,
        _shares=split.shares,
        _relative=candidates.relative,
    )


@program
def _choose(rows: Rows, candidates: Candidates, split: Halves, trials: Trials, tried: LocalSets | Outcomes) -> _Choice:
    """The best partition and its bandwidths."""
    outcomes = (
        tried if isinstance(tried, Outcomes) else local_outcomes(trials, tried, split.shares, candidates.relative)
    )
    best = choose(candidates, outcomes.objective, split.effective_rows)
    h = take(outcomes.h, best)
    x_h = take_rows(outcomes.x_h, best)
    if x_h is not None:
        # The final density has more rows than the trials had, and h falls like n^(-1 / (5 + d)).
        n_tried = jnp.maximum(count(trials.bins[0] < len(h)), 1).astype(h.dtype)
        n_final = jnp.maximum(count(rows.present if candidates.pool else split.ranked), 1).astype(h.dtype)
        shrink = (n_tried / n_final) ** (1 / (5 + len(x_h)))
        h = jnp.maximum(h * shrink, split.resolution) if candidates.relative else h
        x_h = x_h * shrink if candidates.x_grid is None else x_h
    h = jnp.where(split.invalid, 0, h)  # `fit` flags a bandwidth of zero.
    partition = take_rows(split.partitions, best)
    return _Choice(take(candidates.table, best), partition, h, x_h, outcomes.objective, outcomes.lengths)
