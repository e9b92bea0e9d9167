"""The Gaussian sums of all bins from one table, with no search and no loop.

In bandwidths, a Gaussian is a sum of products of narrower ones, g(u) = exp(-u^2), over nodes t that lie d apart:

    K(y - Y) = d sqrt(2 / pi) * the sum over t of g(y - t) g(t - Y).

So each row is spread onto the nodes near it, and S(y) is read from the nodes near y. Stretches that no row reaches are
cut out of the lattice, so that the size of the table depends on n alone. Section 6 of the derivation has the errors.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from cops_jax._base import Float, Int, pytree, running_sum, search_sorted, shifted, static, take, take_rows
from cops_jax._core.density.kernels import GAUSSIAN, Profile, negligible, tolerance


class Design(NamedTuple):
    """The constants that make sums of some number of rows accurate in some precision."""

    spacing: float  # d: between nodes, in bandwidths
    taps: int  # the nodes that a row is spread onto, and that a sum reads
    reach: float  # bandwidths from the nearest row, beyond which S is negligible

    @classmethod
    def of(cls, most_rows: int, dtype: DTypeLike) -> "Design":
        # The lattice makes a relative error of 2 exp(-pi^2 / (2 d^2)).
        spacing = math.pi / math.sqrt(2 * math.log(2 / negligible(dtype)))
        # Leaving out the nodes beyond R takes less than exp(-R^2) from a row's term.
        radius = math.sqrt(math.log(most_rows / negligible(dtype)))
        return cls(spacing, math.ceil(2 * radius / spacing), 1.5 * radius)

    @property
    def widest_gap(self) -> int:
        """The most nodes between two rows. Rows that are farther apart are laid this far apart."""
        return math.ceil(2 * self.reach / self.spacing) + 1

    def locate(self, phase: Float[Array, "*shape"]) -> tuple[Int[Array, "*shape"], Float[Array, "*shape"]]:
        """Find the first tap of points so many nodes from some node, and their bandwidths from the taps' middle."""
        first = jnp.ceil(phase - self.taps / 2)
        return first.astype(jnp.int32), (phase - first - (self.taps - 1) / 2) * self.spacing

    @property
    def tap_offsets(self) -> list[float]:
        """Bandwidths from the middle of the taps to each."""
        return [(tap - (self.taps - 1) / 2) * self.spacing for tap in range(self.taps)]


class Position(NamedTuple):
    """Where some rows lie on the lattice."""

    node: Array  # as a place in the table
    phase: Array  # the distance from that node, as a share of the spacing


@pytree
class Lattice:
    """The table that rows were spread onto."""

    table: Array
    most_rows: int = static()  # that a bin can hold

    @classmethod
    def of(
        cls, y: Float[Array, " n"], h: Float[Array, " n"], gap: Float[Array, " n"], most_rows: int
    ) -> tuple["Lattice", Position]:
        """Spread rows in order of bin and y, each with its bandwidth and its `gap` in bandwidths to the one before."""
        design = Design.of(most_rows, y.dtype)
        spacing = design.spacing * h
        phase = _rounded(lax.rem(y, spacing) / spacing, 1.0)  # A remainder is exact, however far y is from zero.
        phase -= jnp.floor(phase)
        # A row's node lies so many steps after the last row's. The cap cuts out empty stretches, and keeps bins apart.
        steps = jnp.round(gap * (1 / design.spacing) - (phase - shifted(phase, 1, 0)))
        steps = jnp.minimum(steps, design.widest_gap).astype(jnp.int32)
        first, offset = design.locate(phase)
        terms = jnp.exp(-((np.array(design.tap_offsets, y.dtype)[None] - offset[:, None]) ** 2))
        # Rows whose first tap is the same node form a group, whose terms are added before the scatter.
        starts_group = steps + first != shifted(first, 1, 0)
        node, group = running_sum(jnp.stack([steps, starts_group.astype(jnp.int32)], axis=1)).T
        terms, holds_a_sum = _in_blocks(terms, group, most_rows)

        size = design.widest_gap * (len(y) + 1)
        start = jnp.where(holds_a_sum, node + first, size)
        axes = lax.ScatterDimensionNumbers((1,), inserted_window_dims=(), scatter_dims_to_operand_dims=(0,))
        table = lax.scatter_add(jnp.zeros(size, y.dtype), start[:, None], terms, axes, mode="drop")
        return cls(table, most_rows), Position(node, phase)

    @property
    def design(self) -> Design:
        return Design.of(self.most_rows, self.table.dtype)

    def at(self, points: Position) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """S at these positions, and the slope of log S."""
        design = self.design
        first, a = design.locate(points.phase)
        axes = lax.GatherDimensionNumbers((first.ndim,), collapsed_slice_dims=(), start_index_map=(0,))
        values = lax.gather(self.table, (points.node + first)[..., None], axes, (design.taps,), mode="clip")
        # g(t_j - a) = g(t_j) exp(2 a t_0 - a^2) exp(2 a d)^j, so Horner's rule needs two exponentials in all.
        t = design.tap_offsets
        ratio = jnp.exp(2 * design.spacing * a)
        total = jnp.zeros_like(a)
        moment = jnp.zeros_like(a)
        for j in reversed(range(design.taps)):
            term = lax.index_in_dim(values, j, -1, keepdims=False) * math.exp(-(t[j] ** 2))
            total = total * ratio + term
            moment = moment * ratio + term * t[j]
        # XLA stores a quotient, but would repeat a product in each kernel that reads it.
        divisor = jnp.exp((a - 2 * t[0]) * a) * (math.sqrt(math.pi / 2) / design.spacing)
        return total / divisor, 2 * (moment / total - a)

    def near(self, rows: Position, offsets: Float[Array, "p r"]) -> Float[Array, "p r"]:
        """S at so many bandwidths from each row. No offset may exceed the design's reach."""
        design = self.design
        phase = rows.phase[None] + _rounded(offsets * (1 / design.spacing), design.reach / design.spacing)
        height, _ = self.at(Position(rows.node[None], phase))
        return height


@dataclasses.dataclass(frozen=True)
class LatticeSum:
    """S(y) in one bin, at any y. Build it inside the `vmap` over queries."""

    lattice: Lattice
    y: Array  # [n]: in order of bin and y
    position: Position  # [n]
    start: Array  # of the bin's rows
    stop: Array
    h: Array
    kernel: Profile = GAUSSIAN

    def __call__(self, y: Float[Array, " p"], *, lean: int) -> Float[Array, " p"]:
        """S(y). A Gaussian has no zeros, near which rounding would need to `lean` one way."""
        row, offset = self._nearest(y)
        in_reach = jnp.abs(offset) <= self.lattice.design.reach
        height = self.lattice.near(take_rows(self.position, row), jnp.where(in_reach, offset, 0)[None])[0]
        return jnp.where(in_reach, height, 0)

    def gap(self, y: Float[Array, " p"]) -> Float[Array, " p"]:
        """Bandwidths from each y to the nearest row."""
        _, offset = self._nearest(y)
        return jnp.abs(offset)

    def _nearest(self, y: Array) -> tuple[Array, Array]:
        """The row that is nearest to each y, and the bandwidths from it to y."""
        above = search_sorted(self.y, self.start, self.stop, y, most=self.lattice.most_rows)
        below = jnp.maximum(above - 1, 0)
        from_below = jnp.where(above > self.start, y - take(self.y, below), jnp.inf)
        from_above = jnp.where(above < self.stop, y - take(self.y, above), -jnp.inf)
        is_below = from_below < -from_above
        return jnp.where(is_below, below, above), jnp.where(is_below, from_below, from_above) / self.h


def _rounded(product: Array, most: float) -> Array:
    """A product that is at most this large, rounded before anything is added to it.

    XLA may work out a phase again in each kernel, and fuse its product and sum in only some. One kernel would then read
    other nodes than the next one weighs. No product is fused through a clip.
    """
    return product.clip(-most, most)


def _in_blocks(terms: Float[Array, "n taps"], group: Int[Array, " n"], most_rows: int) -> tuple[Array, Array]:
    """The terms with those of each `group` partly added up, and the rows that hold those sums.

    Rounding errors grow with the length of a sum, and over tied rows they all point one way. So rows with the same
    nodes are added up in short blocks, then those sums in blocks, and so on.
    """
    n_rows = len(group)
    row = jnp.arange(n_rows, dtype=jnp.int32)
    holds_a_sum = jnp.ones(n_rows, bool)
    for block in _blocks(most_rows, terms.dtype):
        slot = group + lax.div(row, np.int32(block))
        sums = jnp.zeros((n_rows + n_rows // block + 1, terms.shape[1]), terms.dtype)
        sums = sums.at[jnp.where(holds_a_sum, slot, len(sums))].add(terms, mode="drop", wrap_negative_indices=False)
        terms = take(sums, slot)
        holds_a_sum = (group != shifted(group, 1, -1)) | (lax.rem(row, np.int32(block)) == 0)
    return terms, holds_a_sum


def _blocks(most_rows: int, dtype: DTypeLike) -> list[int]:
    """The rows in a block at each level, such that all additions together err by at most a fifth of the tolerance."""
    most_additions = tolerance(dtype) / 5 / (float(jnp.finfo(dtype).eps) / 2)
    levels = 1
    while levels * most_rows ** (1 / levels) > most_additions:
        levels += 1
    length = math.ceil(most_rows ** (1 / levels))
    return [length**level for level in range(1, levels)]
