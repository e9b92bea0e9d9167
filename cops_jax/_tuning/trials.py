"""Try every bandwidth on one partition of the tuning half."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._band import SCORES
from cops_jax._bandwidths import bin_scales, silverman
from cops_jax._inputs import is_usable_width
from cops_jax._kernels import Kernel
from cops_jax._loops import count
from cops_jax._ranks import required_rank
from cops_jax._scores.base import Lane, Request, Setting
from cops_jax._scores.local import LocalScore
from cops_jax._scores.smooth import ConditionalScore
from cops_jax._segments import sizes

_PIECES = 8
_HELD_OUT = 128
_SAFE_CROWDING = 1.5  # A set is unbounded below 1; the rest is a margin for the change of sample.


class Grid(NamedTuple):
    """Candidate bandwidths."""

    values: Array  # [H]
    relative: bool  # whether they are multiples of a rule of thumb, not lengths in y
    floor: Array  # the smallest bandwidth that a multiple may give

    def around(self, rule: Array) -> Array:
        """[H, bins] The bandwidths, given each bin's rule of thumb."""
        if self.relative:
            widths = jnp.maximum(self.values[:, None] * rule[None], self.floor)
            return jnp.where(is_usable_width(widths), widths, 1)
        return jnp.broadcast_to(self.values[:, None], (len(self.values), len(rule)))


class Trial(NamedTuple):
    """The outcome for one partition."""

    objective: Array  # Q
    lengths: Array
    h: Array  # [bins]
    x_h: Array | None


def try_local(
    y: Array, bins: Array, shares: Array, grid: Grid, alpha: Array, bounds: Array, kernel: str | Kernel
) -> Trial:
    """Step 2 of Algorithm 3. `shares` [n_bins] weight the bins' lengths, of which the trial has [H, n_bins]."""
    n_bins = len(shares)
    counts = sizes(bins, n_bins)
    widths = grid.around(silverman(bin_scales(y, bins, n_bins), counts))
    request = Request(required_rank(alpha, counts), bounds, "exact", _PIECES)
    every_bin = np.arange(n_bins, dtype=np.int32)
    used = jnp.max(jnp.where(counts > 0, every_bin + 1, 0))

    def measure(h: Array) -> Array:
        setting = Setting(None, y, bins, None, h, None, kernel)
        return jnp.where(
            counts > 0, LocalScore.fit(setting).bin_sets(setting, every_bin, request, used).length, jnp.inf
        )

    lengths = lax.map(measure, widths)
    weighted = jnp.where(shares > 0, shares[None] * lengths, 0)
    # The best shared bandwidth also serves bins that are too thin to choose their own.
    shared = _shortest(jnp.where(request.k > 0, weighted, 0).sum(axis=1))
    best = jnp.full(n_bins, shared) if grid.relative else jnp.where(request.k > 0, _shortest(lengths), shared)
    objective = jnp.where(used > 0, weighted[best, every_bin].sum(), jnp.inf)
    return Trial(objective, lengths, widths[best, every_bin], None)


def _shortest(lengths: Array) -> Array:
    """The index of the smallest along axis 0, or the middle one where all are equal."""
    return jnp.where(lengths.min(axis=0) < lengths.max(axis=0), lengths.argmin(axis=0), len(lengths) // 2)


def try_smooth(
    x: Array,
    y: Array,
    bins: Array,
    n_bins: int,
    widths: Array,
    x_widths: Array,
    alpha: Array,
    bounds: Array,
    kernel: str | Kernel,
    score: str,
) -> Trial:
    """Mean lengths [H, X] of a score that smooths over x, for `widths` [H] and `x_widths` [X, d].

    The sets are measured at rows that are left out of the fit, since a fitted x always has a neighbour.
    """
    held = min(_HELD_OUT, max(len(y) // 8, 1))
    asked, ranked = bins[:held] < n_bins, bins.at[:held].set(n_bins)
    request = Request(required_rank(alpha, sizes(ranked, n_bins)), bounds, "exact", _PIECES)
    lanes = Lane(jnp.where(asked, bins[:held], 0), x[:held])

    def measure(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        setting = Setting(x, y, ranked, None, jnp.full(n_bins, pair[0]), pair[1], kernel)
        fitted, risky = SCORES[score].fit(setting), jnp.int32(0)
        if isinstance(fitted, ConditionalScore):
            risky = count((fitted.crowding(setting, request.k) < _SAFE_CROWDING) & (ranked < n_bins))
        return jnp.where(asked, fitted.sets(setting, lanes, request).length, jnp.nan), risky

    pairs = widths.repeat(len(x_widths)), jnp.tile(x_widths, (len(widths), 1))
    found, risky = lax.map(measure, pairs)
    lengths = jnp.nan_to_num(jnp.nanmean(found, axis=1), nan=jnp.inf, posinf=jnp.inf)
    # Compare only the candidates that leave the fewest sets unbounded, or close to it.
    unbounded = count(jnp.isinf(found), axis=1) + risky
    bounded = jnp.where(jnp.isfinite(found), found, 0).sum(axis=1)
    best = _shortest(jnp.where(unbounded == unbounded.min(), bounded, jnp.inf))
    return Trial(lengths[best], lengths.reshape(len(widths), -1), jnp.full(n_bins, pairs[0][best]), pairs[1][best])
