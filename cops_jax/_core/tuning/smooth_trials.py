"""Trials of the scores that smooth over x.

Their sets are measured at rows that are left out of the fit, since a fitted x always has a neighbour.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, Int, count, current_plan, even_tile, heavy_program, map_tiles, take, tracing_with
from cops_jax._core.bands import SMOOTH_SCORES
from cops_jax._core.conformity import ConditionalScore, Queries, Sample
from cops_jax._core.density import Kernel
from cops_jax._core.tuning.trials import Outcomes, Trials, shortest

_HELD_OUT = 128
_SAFE_CROWDING = 1.5  # A set is unbounded below 1; the rest is a margin for the change of sample.


@heavy_program
def smooth_outcomes(trials: Trials, n_rows: Int[Array, ""], *, kernel: str | Kernel, score: str) -> Outcomes:
    """With mean lengths [W, H, X], on a half whose first `n_rows` are not padding."""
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
