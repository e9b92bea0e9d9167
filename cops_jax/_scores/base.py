"""What all scores share."""

from typing import Protocol

from jax import Array

from cops_jax._kernels import Profile
from cops_jax._pytree import pytree
from cops_jax._sets import Sets


@pytree
class Sample:
    """Clean rows: all values finite, and `n_bins` as the bin of a row that is to be ignored."""

    x: Array | None  # [n, d]; the local score keeps none
    y: Array  # [n]
    bin: Array  # [n]: the bin whose density the row adds to
    rank_bin: Array  # [n]: the bin in which it is ranked


@pytree
class Smoothing:
    """The bandwidths of a fit."""

    h: Array  # [bins]
    x_h: Array | None  # [d]


class Score(Protocol):
    """A fitted score. Queries come as x [q, d] with their bins [q]."""

    def counts(
        self, kernel: Profile, sample: Sample, smoothing: Smoothing, x: Array, bins: Array, y: Array
    ) -> tuple[Array, Array]:
        """How many rows score below, and how many tie with, each candidate.

        The candidates `y` are [q, G], or [1, G] if all queries share them.
        """

    def sets(
        self,
        kernel: Profile,
        sample: Sample,
        smoothing: Smoothing,
        x: Array,
        bins: Array,
        k: Array,
        bounds: Array,
        method: str,
        max_intervals: int,
    ) -> Sets:
        """Each query's set, given each bin's required rank k [bins]."""
