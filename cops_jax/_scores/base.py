"""What all scores share."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from cops_jax._kernels import Kernel, Profile, profile
from cops_jax._pytree import pytree, static
from cops_jax._ranks import slack
from cops_jax._sets import Sets
from cops_jax._solver.rivals import Terms
from cops_jax._sums.density import Density


@pytree
class Setting:
    """The rows and bandwidths of a fit. All are finite; a row to ignore has the bin `n_bins`."""

    x: Array | None  # [n, d]; the local score keeps none
    y: Array  # [n]
    bin: Array  # [n]: the bin whose density the row adds to
    ranked_in: Array | None  # [n]: the bin in which it is ranked, unless that is `bin` for all rows
    h: Array  # [bins]
    x_h: Array | None  # [d]
    given_kernel: str | Kernel = static()

    @property
    def kernel(self) -> Profile:
        return profile(self.given_kernel)

    @property
    def rank_bins(self) -> Array:
        return self.bin if self.ranked_in is None else self.ranked_in


class Lane(NamedTuple):
    """A query, or a batch of them."""

    bin: Array
    x: Any = None
    mass: Any = None  # for the conditional score: D + 1


class Request(NamedTuple):
    """Which sets are wanted."""

    k: Array  # [bins]: the required rank
    bounds: Array
    method: str
    max_intervals: int


class Score(Protocol):
    """A fitted score."""

    @classmethod
    def fit(cls, setting: Setting) -> "Score":
        """Score the rows."""

    def counts(self, setting: Setting, lanes: Lane, y: Array) -> tuple[Array, Array]:
        """How many rows score below, and how many tie with, candidates y [q, G] or shared ones [1, G]."""

    def sets(self, setting: Setting, lanes: Lane, request: Request) -> Sets:
        """Each query's set."""


def compare(
    density: Density, rivals: Terms, y: Array, total: Array, same: Array, guard: tuple[Array, Array] | None
) -> Array:
    """[2, rows] Whether each row scores below the candidate `y`, and whether it ties with it.

    `same` marks rows that equal the candidate. `guard` marks rows whose score has vanished, and
    says which of those can be below the candidate's.
    """
    margin = total - rivals.scores(density.kernel, y, density.h)
    below, matched = margin > slack(total), margin >= -slack(total)
    if guard is not None:
        isolated, in_reach = guard
        below, matched = below | isolated, matched & (~isolated | in_reach)
    below &= matched & ~same
    return jnp.stack([below, (matched | same) & ~below])
