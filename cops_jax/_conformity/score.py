"""What all conformity scores are given, and what they provide."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float, pytree, static
from cops_jax._density import Kernel, KernelSum, Profile, profile, slack
from cops_jax._level_sets import AugmentedScores, Magnitudes, Sets, Weights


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
    copies: int = static(default=1)  # Tuning lays out copies of a sample, each with bins of its own.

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
        """The weights of a weighted sample, for ranks within bins."""
        assert self.weight is not None
        return Weights.of(Magnitudes.of(self.weight), self.rank_bins, self.n_bins)


class Queries(NamedTuple):
    """A batch of queries, or one of them."""

    bin: Array
    wanted: Array  # False for padding, and for an x that has no bin. The answer is then arbitrary.
    x: Any = None
    weight: Any = None  # in its own rank; None unless ranks are weighted
    centre: Any = None  # [d]: of its neighbourhood, if it has one
    # These are filled in on the way.
    needed: Any = None  # the weight of rows that a member must match or beat
    group: Any = None  # in which it is ranked
    marginal: Any = None  # for the conditional score: D + 1

    @property
    def used(self) -> Array:
        """How many of the batch must be visited."""
        return jnp.where(self.wanted, jnp.arange(1, len(self.bin) + 1, dtype=jnp.int32), 0).max()


@pytree
class Request:
    """Which sets are wanted."""

    needed: Array  # [bins]: k, the number of unweighted rows that a member must match or beat
    bounds: Array  # [2]
    method: str = static()
    max_intervals: int = static()
    alpha: Any = None  # for weighted ranks
    neighbourhood: Any = None  # [d]: its width


class Score(Protocol):
    """A fitted score."""

    @staticmethod
    def fit(sample: Sample) -> "Score":
        """Score the rows."""

    def ranks(self, sample: Sample, queries: Queries, y: Array, weight: Array | None) -> tuple[Array, Array]:
        """The `weight` of rows that score below, and that tie with, candidates y [q, G] or shared ones [1, G]."""

    def sets(self, sample: Sample, queries: Queries, request: Request) -> tuple[Sets, Array | None]:
        """Some sets, and which of them is each query's. None means one for each query, in order."""


def below_and_tied(
    density: KernelSum,
    rows: AugmentedScores,
    y: Float[Array, " 1"],
    total: Float[Array, " 1"],
    same: Bool[Array, " m"],
    isolation: tuple[Array, Array] | None,
) -> Bool[Array, "2 m"]:
    """Whether each row scores below the candidate `y`, and whether it ties with it.

    `same` marks rows that equal the candidate. `isolation` marks rows whose score has vanished, and
    says which of those can be below the candidate's.
    """
    margin = total - rows.at(y, density)[0]
    below, matched = margin > slack(total), margin >= -slack(total)
    if isolation is not None:
        isolated, in_reach = isolation
        below, matched = below | isolated, matched & (~isolated | in_reach)
    below &= matched & ~same
    return jnp.stack([below, (matched | same) & ~below])
