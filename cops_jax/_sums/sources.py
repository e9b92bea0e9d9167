"""The terms of a kernel sum, sorted so that an evaluation visits only those in reach."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from cops_jax._loops import bisect, fold_chunks, padded, take, window
from cops_jax._pytree import pytree, static
from cops_jax._segments import distinct


@pytree
class Sources:
    """Points, or narrow cells of points, in order of bin and position.

    A point at u = (y - centre) / h adds weight * K(u). A cell adds P(u) exp(-u^2 / 2), where the
    polynomial P stands for all of its rows.
    """

    low: Array  # [c]: a source's smallest row
    high: Array  # [c]: its largest
    terms: Array  # [2 + degree, c + chunk]: the centre, then the weight or P's coefficients
    before: Array  # [c + 1]: rows in all earlier sources
    start: Array  # [bins + 1]: where each bin's sources begin
    chunk: int = static()  # sources summed in one step

    @property
    def are_cells(self) -> bool:
        return len(self.terms) > 2

    def run(self, segment: Array) -> tuple[Array, Array]:
        """The range of one bin's sources."""
        return take(self.start, segment), take(self.start, segment + 1)

    def near(self, segment: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The range of a bin's sources that overlap [low, high]."""
        start, stop = self.run(segment)
        return bisect(self.high, start, stop, low), bisect(self.low, start, stop, high, right=True)

    def accumulate(self, span: tuple[Array, Array], term: Callable[[Array, Array, Array], Array], like: Array) -> Array:
        """Sum `term(centre, weights, rows)` over a range of sources, which lie along its last axis."""
        start, stop = span

        def step(offset: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, lost = state
            index = start + offset + jnp.arange(self.chunk, dtype=jnp.int32)
            terms = window(self.terms, start + offset, self.chunk)
            weights = jnp.where(index < stop, terms[1:], 0)
            rows = weights[0]
            if self.are_cells:
                rows = take(self.before, index + 1) - take(self.before, index)
                rows = jnp.where(index < stop, rows, 0).astype(terms.dtype)
            # Kahan summation: over tied rows, plain rounding errors would all point one way.
            addend = term(terms[0], weights, rows).sum(axis=-1) - lost
            return total + addend, ((total + addend) - total) - addend

        zero = jnp.zeros_like(like)
        return fold_chunks(step, stop - start, self.chunk, (zero, zero))[0]


def point_sources(y: Array, segment: Array, n_segments: int, chunk: int) -> Sources:
    """One source for each distinct y of each bin, weighted by its multiplicity."""
    (centre,), before, start = distinct(segment, n_segments, y)
    terms = jnp.stack([centre, jnp.diff(before).astype(y.dtype)])
    return Sources(centre, centre, padded(terms, chunk), before, start, chunk)
