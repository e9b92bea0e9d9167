"""Build the sources of all bins, and each row's sum over the other rows of its bin."""

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._kernels import GAUSSIAN, Profile
from cops_jax._loops import map_tiles, take, when
from cops_jax._ranks import mark_isolated
from cops_jax._sums import expansion
from cops_jax._sums.cells import capacity, find_cells
from cops_jax._sums.density import Density
from cops_jax._sums.sources import Sources, point_sources

DIRECT_ROWS = 2048
"""Up to this many rows, direct sums are as fast as cells and quicker to compile."""


def leave_one_out(kernel: Profile, y: Array, segment: Array, h: Array) -> tuple[tuple[Sources, ...], Array]:
    """The sources, and L_i = S(Y_i) - K(0) for each row, with isolated rows marked."""
    n, n_segments = len(y), len(h)
    if kernel.polynomial is None or n <= DIRECT_ROWS:
        sources = (point_sources(y, segment, n_segments),)
        return sources, _direct_scores(kernel, sources, y, segment, h)

    cells = find_cells(y, segment, h)
    parts: list[Sources] = [expansion.cell_sources(y, cells, h, kernel.polynomial)]
    loose = (cells.of_row >= len(cells.rows)) & (segment < n_segments)
    can_overflow = capacity(n, n_segments) < n

    def loose_bins() -> Array:
        """A function, so that it is computed only in the rare branches that use it."""
        return jnp.where(loose, segment, n_segments)

    if can_overflow:
        build = jax.jit(lambda: point_sources(y, loose_bins(), n_segments))
        nothing = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(build))
        parts.append(when(loose.any(), build, nothing))

    def series(centre: Array, owner: Array, tied: Array) -> Array:
        density = Density(kernel, tuple(parts), owner, take(h, owner))
        samples = density(centre, lean=-1, shift=expansion.sample_shifts(y.dtype)) - 1
        middle = samples[len(samples) // 2]
        constant = jnp.zeros_like(samples).at[0].set(_marked(density, centre, middle))
        return jnp.where(tied, constant, expansion.fit_samples(samples))

    owners = jnp.where(cells.rows > 0, cells.segment, n_segments)
    columns = cells.centre, owners, cells.low == cells.high
    table = map_tiles(series, *columns, tile=512, used=parts[0].start[-1])
    scores = expansion.interpolate(table, y, cells, h)
    if can_overflow:

        def with_loose_rows() -> Array:
            return jnp.where(loose, _direct_scores(kernel, tuple(parts), y, loose_bins(), h), scores)

        return tuple(parts), when(loose.any(), with_loose_rows, scores)
    return tuple(parts), scores


def _direct_scores(kernel: Profile, sources: tuple[Sources, ...], y: Array, segment: Array, h: Array) -> Array:
    def score(value: Array, owner: Array) -> Array:
        density = Density(kernel, sources, owner, take(h, owner))
        return _marked(density, value, density(value, lean=-1) - 1)

    return map_tiles(score, y, segment, tile=2048)


def _marked(density: Density, y: Array, score: Array) -> Array:
    return mark_isolated(score, lambda: density.gap(y, skip_own=True)) if density.kernel is GAUSSIAN else score
