"""Build the sources of all bins, and each row's sum over the other rows of its bin: L_i = S(Y_i) - K(0).

These sums err low, since a lower L_i is easier for a candidate to beat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Int,
    any_of,
    branch,
    current_plan,
    heavy_program,
    map_tiles,
    program,
    pytree,
    staged,
    static,
    take,
    when,
)
from cops_jax._core.density import expansion
from cops_jax._core.density.cells import Cells, all_rounds, first_round, further_rounds, has_room_for_all, too_wide
from cops_jax._core.density.kernel_sum import KernelSum, points_per_step
from cops_jax._core.density.kernels import Profile
from cops_jax._core.density.sources import LooseSources, PointSources, Sources

DIRECT_ROWS = 4096
"""Up to this many rows, direct sums are about as fast as cells, and much quicker to compile."""


class RowSums(NamedTuple):
    sources: tuple[Sources, ...]
    scores: Array  # [n]: L_i


@pytree
class _Densities:
    """What defines S in every bin."""

    y: Array  # [n]
    bin: Array  # [n]
    h: Array  # [bins]
    kernel: Profile = static()
    most_rows: int = static()

    def of_bin(self, sources: tuple[Sources, ...], bin: Int[Array, ""]) -> KernelSum:
        return KernelSum(self.kernel, sources, bin, take(self.h, bin), self.most_rows)


class _CellsAndLoose(NamedTuple):
    cells: Cells
    loose: PointSources | None  # the rows that found no room in the table; None if it has room for all


@staged
def leave_one_out(y: Array, bins: Array, h: Array, *, kernel: Profile, most_rows: int) -> RowSums:
    """The sources, and L_i for each row. No bin holds more than `most_rows`."""
    densities = _Densities(y, bins, h, kernel, most_rows)
    if kernel.polynomial is None or most_rows <= DIRECT_ROWS:
        return _direct(densities)

    if has_room_for_all(len(y), most_rows):
        summarised, scores, _ = _from_cells(densities, _CellsAndLoose(_all_cells(y, bins, h), None))
        return RowSums((summarised,), scores)

    cells, empty_runs, unfinished = _start_cells(y, bins, h)
    first = _CellsAndLoose(cells, LooseSources(empty_runs, y))  # While no row is loose, any array can stand for them.
    dealt = branch(unfinished, lambda: _finish_cells(y, bins, h, first), first)
    assert dealt.loose is not None
    summarised, scores, any_loose = _from_cells(densities, dealt)
    sums = RowSums((summarised, dealt.loose), scores)
    return sums._replace(scores=branch(any_loose, lambda: _with_loose_rows(densities, dealt.cells, sums), scores))


@heavy_program
def _direct(densities: _Densities) -> RowSums:
    sources = (PointSources.of(densities.y, densities.bin, len(densities.h)),)
    return RowSums(sources, _at_rows(densities, sources, densities.bin))


def _at_rows(densities: _Densities, sources: tuple[Sources, ...], bins: Int[Array, " n"]) -> Float[Array, " n"]:
    def score(y: Array, bin: Array) -> Array:
        return densities.of_bin(sources, bin)(y[None], lean=-1)[0] - 1

    return map_tiles(jax.vmap(score), densities.y, bins, tile=points_per_step(sources, 2 * current_plan().pairs))


_all_cells = heavy_program(all_rounds)


@program
def _start_cells(y: Array, bins: Array, h: Array) -> tuple[Cells, Array, Bool[Array, ""]]:
    """Cells, the offsets of bins that hold no rows, and whether any cell is too wide."""
    cells = first_round(y, bins, h)
    return cells, jnp.zeros(len(h) + 1, jnp.int32), any_of(too_wide(cells, h))


@program
def _finish_cells(y: Array, bins: Array, h: Array, dealt: _CellsAndLoose) -> _CellsAndLoose:
    cells = further_rounds(y, dealt.cells, h)
    n_bins = len(h)
    loose_bins = _loose_bins(bins, cells, n_bins)
    loose = when(any_of(loose_bins < n_bins), lambda: LooseSources.of(y, loose_bins, n_bins), dealt.loose)
    return _CellsAndLoose(cells, loose)


def _loose_bins(bins: Array, cells: Cells, n_bins: int) -> Array:
    """The bins of the rows that have no cell, and `n_bins` for all others."""
    return jnp.where(cells.of_row >= len(cells.n_rows), bins, n_bins)


@heavy_program
def _from_cells(densities: _Densities, dealt: _CellsAndLoose) -> tuple[Sources, Array, Bool[Array, ""]]:
    """The cells as sources; L_i, interpolated from samples of S across each cell; and whether any row is loose."""
    assert densities.kernel.polynomial is not None
    cells = dealt.cells
    summarised = expansion.cell_sources(densities.y, cells, densities.h, densities.kernel.polynomial)
    sources = (summarised,) if dealt.loose is None else (summarised, dealt.loose)
    shifts = expansion.sample_shifts(densities.y.dtype)

    def series(centre: Array, bin: Array, tied: Array) -> Array:
        samples = densities.of_bin(sources, bin)(jnp.full(len(shifts), centre), lean=-1, shift=shifts) - 1
        at_centre = jnp.pad(samples[len(shifts) // 2, None], (0, len(shifts) - 1))
        return jnp.where(tied, at_centre, expansion.fit_samples(samples))

    bins = jnp.where(cells.n_rows > 0, cells.bin, len(densities.h))
    tied = cells.low == cells.high
    tile = points_per_step(sources, current_plan().pairs // len(shifts))
    table = map_tiles(jax.vmap(series), cells.centre, bins, tied, tile=tile, used=summarised.start[-1])
    scores = expansion.interpolate(table, densities.y, cells, densities.h)
    return summarised, scores, sources[-1].start[-1] > 0


@program
def _with_loose_rows(densities: _Densities, cells: Cells, sums: RowSums) -> Float[Array, " n"]:
    n_bins = len(densities.h)
    loose_bins = _loose_bins(densities.bin, cells, n_bins)
    return jnp.where(loose_bins < n_bins, _at_rows(densities, sums.sources, loose_bins), sums.scores)
