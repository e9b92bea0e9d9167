"""How the ends of the exact sets move with y and the bandwidth, for the local score with the Gaussian kernel.

At an end e, the candidate ties with the row j whose augmented score is the k-th smallest: S(e) = L_j + K_j(e). So the
other rows' kernels add up to the same at e as at Y_j, and

    G(e) = log sum_{i != j} K_i(e) - log sum_{i != j} K_i(Y_j) = 0.

That stays true as the rows and h move, so de = -dG / G'(e), where dG is the change at a fixed e. Logarithms keep far
rows from underflowing. Each end of each bin is a *segment*, with a copy of the bin's rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, Int, constant, fori_loop, quantile_bracket, ratio, row_of, scatter, take
from cops_jax._core.conformity.interface import Sample

_NEWTON_STEPS = 5
_ROUNDING = 0.011  # in bandwidths. An exact end lies this near to the rounded one.
_AT_ITS_ROW = 1e-3  # in bandwidths. Y_j itself always solves G = 0.


class Deciders(NamedTuple):
    """The exact ends, and the row that decides each."""

    end: Array  # [segments]
    row: Array  # [segments]: j


def end_tangents(
    ends: Float[Array, "b E"],
    sample: Sample,
    scores: Float[Array, " n"],
    needed: Int[Array, " b"],
    weight: Int[Array, " n"] | None,
    dy: Float[Array, " n"],
    dh: Float[Array, " b"],
) -> Float[Array, "b E"]:
    """How the finite ends of each bin's set move. The `scores` are the marked L_i; a member beats `needed`."""
    n_bins, n_ends = ends.shape
    given = ends.ravel()
    own_bin = np.arange(len(given), dtype=np.int32) // n_ends

    def segments(bins: Int[Array, " n"]) -> Int[Array, "n E"]:
        return jnp.minimum(bins[:, None] * n_ends + np.arange(n_ends, dtype=np.int32)[None], len(given))

    in_density = segments(sample.bin)
    in_rank = segments(sample.rank_bins).ravel()
    rows = np.arange(len(sample.y), dtype=np.int32)[:, None]

    def log_kernels(points: Array, y: Array, h: Array) -> Float[Array, "n E"]:
        """log K_i at the point of each of row i's segments."""
        apart = ratio(take(points, in_density) - y[:, None], take(h, sample.bin)[:, None])
        return -jnp.square(apart.clip(-1e15, 1e15)) / 2

    def log_sum(points: Array, j: Array, y: Array, h: Array) -> Array:
        """log sum_{i != j} K_i at each segment's point."""
        others = jnp.where(rows == take(j, in_density), len(given), in_density)
        logs = log_kernels(points, y, h)
        top = scatter("max", jnp.full_like(given, -jnp.inf), others.ravel(), constant(logs).ravel())
        top = jnp.where(top > -jnp.inf, top, 0)
        terms = jnp.exp(jnp.minimum(logs - take(top, others), 1))
        total = scatter("add", jnp.zeros_like(given), others.ravel(), terms.ravel())
        return top + jnp.log(jnp.where(total > 0, total, 1))

    def balance(end: Array, j: Array, y: Array, h: Array) -> Array:
        """G."""
        return log_sum(end, j, y, h) - log_sum(take(y, j), j, y, h)

    def with_slope(end: Array, j: Array, y: Array, h: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda end: balance(end, j, y, h), (end,), (jnp.ones_like(end),))

    def deciders(rounded: Array, y: Array, h: Array) -> Deciders:
        """Newton's steps from the rounded ends. Where rows are dense, another row would decide at those."""
        reach = _ROUNDING * take(h, own_bin)

        def step(_: Array, before: Deciders) -> Deciders:
            augmented = (scores[:, None] + jnp.exp(log_kernels(before.end, y, h))).ravel()
            weights = None if weight is None else weight.repeat(n_ends)
            kth, _ = quantile_bracket(augmented, in_rank, needed.repeat(n_ends), weights, exact=True)
            j = row_of(kth, augmented, in_rank) // n_ends
            value, slope = with_slope(before.end, j, y, h)
            end = before.end - jnp.where(slope != 0, value / slope, 0)
            return Deciders(end.clip(rounded - reach, rounded + reach), j)

        return fori_loop(0, _NEWTON_STEPS, step, Deciders(rounded, jnp.zeros(len(rounded), jnp.int32)))

    finite = jnp.where(jnp.isfinite(given), given, 0)
    exact, j = deciders(*constant((finite, sample.y, sample.h)))
    end = exact + (finite - constant(finite))  # For a second derivative, it moves as the rounded end does.
    _, slope = with_slope(end, j, sample.y, sample.h)
    _, change = jax.jvp(lambda y, h: balance(end, j, y, h), (sample.y, sample.h), (dy, dh))
    h = take(sample.h, own_bin)
    is_at_its_row = (jnp.abs(end - take(sample.y, j)) <= _AT_ITS_ROW * h) | (jnp.abs(slope) * h < 1e-12)
    moves = jnp.where(is_at_its_row, take(dy, j), -ratio(change, jnp.where(is_at_its_row, 1, slope)))
    return moves.reshape(n_bins, n_ends)
