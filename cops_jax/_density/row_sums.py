"""Build the sources of all bins, and each row's sum over the other rows of its bin."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, Int, branch, current_plan, heavy_program, map_tiles, program, staged, take, when
from cops_jax._density import expansion
from cops_jax._density.cells import Cells, capacity, first_round, further_rounds, too_wide
from cops_jax._density.kernel_sum import KernelSum, points_per_step
from cops_jax._density.kernels import Profile
from cops_jax._density.sources import LooseSources, PointSources, Sources

DIRECT_ROWS = 4096
"""Up to this many rows, direct sums are about as fast as cells, and much quicker to compile."""


@staged
def leave_one_out(
    y: Array, bins: Array, h: Array, *, kernel: Profile, most_rows: int
) -> tuple[tuple[Sources, ...], Array]:
    """The sources, and L_i = S(Y_i) - K(0) for each row. No bin holds more than `most_rows`."""
    options: dict[str, Any] = {"kernel": kernel, "most_rows": most_rows}
    if kernel.polynomial is None or most_rows <= DIRECT_ROWS:
        return _direct(y, bins, h, **options)
    cells, no_rows, unfinished = _start_cells(y, bins, h)
    # Rows that find no room in the table of cells stay loose. While there are none, any array can stand for them.
    loose: tuple[PointSources, ...] = (LooseSources(no_rows, y),) * (capacity(len(y), len(h)) < len(y))
    cells, loose = branch(unfinished, lambda: _finish_cells(y, bins, h, cells, loose), (cells, loose))
    summed, scores, any_loose = _from_cells(y, h, cells, loose, **options)
    sources = (summed, *loose)
    if loose:
        scores = branch(any_loose, lambda: _with_loose_rows(y, bins, h, cells, sources, scores, **options), scores)
    return sources, scores


@heavy_program
def _direct(
    y: Float[Array, " n"], bins: Int[Array, " n"], h: Float[Array, " b"], *, kernel: Profile, most_rows: int
) -> tuple[tuple[Sources, ...], Float[Array, " n"]]:
    sources = (PointSources.of(y, bins, len(h)),)
    return sources, _at_rows(y, bins, h, sources, kernel, most_rows)


def _at_rows(y: Array, bins: Array, h: Array, sources: tuple[Sources, ...], kernel: Profile, most_rows: int) -> Array:
    def score(value: Array, own: Array) -> Array:
        return KernelSum(kernel, sources, own, take(h, own), most_rows)(value[None], lean=-1)[0] - 1

    return map_tiles(jax.vmap(score), y, bins, tile=points_per_step(sources, 2 * current_plan().pairs))


@program
def _start_cells(y: Array, bins: Array, h: Array) -> tuple[Cells, Array, Array]:
    """Cells, the offsets of bins that hold no rows, and whether any cell is too wide."""
    cells = first_round(y, bins, h)
    return cells, jnp.zeros(len(h) + 1, jnp.int32), too_wide(cells, h).any()


@program
def _finish_cells(
    y: Array, bins: Array, h: Array, cells: Cells, loose: tuple[PointSources, ...]
) -> tuple[Cells, tuple[PointSources, ...]]:
    cells = further_rounds(y, cells, h)
    if loose:
        own = _loose_bins(bins, cells, len(h))
        loose = when((own < len(h)).any(), lambda: (LooseSources.of(y, own, len(h)),), loose)
    return cells, loose


def _loose_bins(bins: Array, cells: Cells, n_bins: int) -> Array:
    return jnp.where(cells.of_row >= len(cells.rows), bins, n_bins)


@heavy_program
def _from_cells(
    y: Array, h: Array, cells: Cells, loose: tuple[PointSources, ...], *, kernel: Profile, most_rows: int
) -> tuple[Sources, Array, Array]:
    """Sample S across each cell, and interpolate it at the cell's rows."""
    assert kernel.polynomial is not None
    sources = (expansion.cell_sources(y, cells, h, kernel.polynomial), *loose)
    shifts = expansion.sample_shifts(y.dtype)

    def series(centre: Array, own: Array, tied: Array) -> Array:
        density = KernelSum(kernel, sources, own, take(h, own), most_rows)
        samples = density(jnp.full(len(shifts), centre), lean=-1, shift=shifts) - 1
        constant = jnp.pad(samples[len(shifts) // 2, None], (0, len(shifts) - 1))
        return jnp.where(tied, constant, expansion.fit_samples(samples))

    columns = cells.centre, jnp.where(cells.rows > 0, cells.bin, len(h)), cells.low == cells.high
    tile = points_per_step(sources, current_plan().pairs // len(shifts))
    table = map_tiles(jax.vmap(series), *columns, tile=tile, used=sources[0].start[-1])
    return sources[0], expansion.interpolate(table, y, cells, h), sources[-1].start[-1] > 0


@program
def _with_loose_rows(
    y: Array, bins: Array, h: Array, cells: Cells, sources: tuple[Sources, ...], scores: Array, **options: Any
) -> Array:
    own = _loose_bins(bins, cells, len(h))
    return jnp.where(own < len(h), _at_rows(y, own, h, sources, **options), scores)
