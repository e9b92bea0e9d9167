"""What all conformity scores are given, and what they provide."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from cops_jax._base import pytree, static
from cops_jax._core.density import Kernel, Profile, profile
from cops_jax._core.level_sets import Sets
from cops_jax._core.ranks import Beaten, Magnitudes, Weights, required_rank


@pytree
class Sample:
    """The rows and bandwidths of a fit. All are finite; a row to ignore has the bin `n_bins`."""

    x: Array | None  # [n, d]; the local score keeps none
    y: Array  # [n]
    bin: Array  # [n]: the bin whose density the row adds to
    ranked_in: Array | None  # [n]: the bin in which it is ranked, unless that is `bin` for all rows
    h: Array  # [bins]
    x_h: Array | None  # [d]
    given_kernel: str | Kernel = static()
    weight: Array | None = None  # [n]: what each row counts for in a rank. None is one each.
    copies: int = static(default=1)  # Tuning lays out copies of a sample, in order of y and with their own bins.

    @property
    def kernel(self) -> Profile:
        return profile(self.given_kernel)

    @property
    def n_bins(self) -> int:
        return len(self.h)

    @property
    def most_rows(self) -> int:
        """How many rows one bin can hold."""
        return len(self.y) // self.copies

    @property
    def rank_bins(self) -> Array:
        return self.bin if self.ranked_in is None else self.ranked_in

    def weights(self) -> Weights:
        """The weights of a weighted sample, for ranks within bins. Take all that one rank needs from one call.

        Their unit hangs on a sum of floats, so two calls can choose different ones.
        """
        assert self.weight is not None
        return Weights.of(Magnitudes.of(self.weight), self.rank_bins, self.n_bins)


class Queries(NamedTuple):
    """The new x for which sets or p-values are wanted: a batch, or one of them."""

    bin: Array
    wanted: Array  # False for padding, and for an x that has no bin. The answer is then arbitrary.
    x: Array | None = None  # [d]; the local score needs none
    weight: Array | None = None  # in its own rank; None unless ranks are weighted
    centre: Array | None = None  # [d]: of its neighbourhood, if it has one

    @property
    def n_used(self) -> Array:
        """How many of the batch must be visited."""
        return jnp.where(self.wanted, jnp.arange(1, len(self.bin) + 1, dtype=jnp.int32), 0).max()

    def magnitudes(self) -> Magnitudes:
        """The weights of weighted queries."""
        assert self.weight is not None
        return Magnitudes.of(self.weight)


@pytree
class Request:
    """Which sets are wanted."""

    alpha: Array
    counts: Array  # [bins]: the ranked rows
    bounds: Array  # [2]
    method: str = static()
    max_intervals: int = static()
    neighbourhood: Array | None = None  # [d]: its width

    @property
    def needed(self) -> Array:
        """[bins] k, the number of unweighted rows that a member must beat."""
        return required_rank(self.alpha, self.counts)


class Solved(NamedTuple):
    """Some sets, and which of them is each query's."""

    sets: Sets
    of_query: Array | None = None  # [q]; None if there is one set for each query, in order


class Score(Protocol):
    """A fitted score."""

    @staticmethod
    def fit(sample: Sample) -> "Score":
        """Score the rows."""

    def in_order(self, sample: Sample, weight: Array | None) -> Any:
        """The ranked rows of this `weight`, in the order that `beaten` needs. It is the same for all candidates."""

    def beaten(self, sample: Sample, rows: Any, queries: Queries, y: Array) -> Beaten:
        """The weight of the `rows` that candidates y [q, G], or shared ones [1, G], beat."""

    def sets(self, sample: Sample, queries: Queries, request: Request) -> Solved:
        """The queries' sets."""
