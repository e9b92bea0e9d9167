"""COPS on one page, as Lei and Wasserman define it. It is slow, and everything else is tested against it.

To ask whether a candidate y is plausible at x, add the pair to the sample and estimate the density
again. Each of the n + 1 points gets its own density as a conformity score. If the new pair is drawn
like the others, its score is as likely to take any rank among those of its bin as any other. So the
set {y : p(x, y) >= alpha} holds the true y with probability at least 1 - alpha, within every bin.

The rest of the library finds the same ranks without fitting again, and the same sets without a grid.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float


class Points(NamedTuple):
    """Rows, or one of them."""

    x: Array  # [n, d]
    y: Array  # [n]
    bin: Array  # [n]
    weight: Array  # [n]: what the row counts for in a rank. It is 1 in the paper, and 0 for a row that is not ranked.


Kernel: TypeAlias = Callable[[Array], Array]
Score: TypeAlias = Callable[[Points, Points], Array]
"""The conformity of one point with a sample. Constant factors are left out, since they change no rank."""


def gaussian(u: Array) -> Array:
    return jnp.exp(-(u**2) / 2)


def local(h: Float[Array, " bins"], kernel: Kernel = gaussian) -> Score:
    """Section 3.2: the density of y among the rows of the point's own bin."""
    return lambda at, sample: jnp.sum((sample.bin == at.bin).astype(at.y.dtype) * kernel((at.y - sample.y) / h[at.bin]))


def joint(
    h: Float[Array, " bins"], x_h: Float[Array, " d"], kernel: Kernel = gaussian, x_kernel: Kernel = gaussian
) -> Score:
    """Section 3.1: the density of (x, y) among all rows."""

    def term(at: Points, row: Points) -> Array:
        return x_kernel((at.x - row.x) / x_h).prod() * kernel((at.y - row.y) / h[at.bin])

    return lambda at, sample: jax.vmap(term, (None, 0))(at, sample).sum()


def conditional(
    h: Float[Array, " bins"], x_h: Float[Array, " d"], kernel: Kernel = gaussian, x_kernel: Kernel = gaussian
) -> Score:
    """The density of y given x: the joint density over that of x alone."""
    both = joint(h, x_h, kernel, x_kernel)
    x_alone = joint(h, x_h, jnp.ones_like, x_kernel)
    return lambda at, sample: both(at, sample) / x_alone(at, sample)


def p_value(score: Score, sample: Points, candidate: Points, slack: float = 0.0) -> Float[Array, ""]:
    """The share of its bin, by weight, that conforms no better than the candidate once it has joined the sample.

    Scores within a relative `slack` count as tied.
    """
    augmented = jax.tree.map(lambda rows, new: jnp.concatenate([rows, new[None]]), sample, candidate)
    scores = jax.vmap(score, (0, None))(augmented, augmented)
    no_better = (scores <= scores[-1] + slack * jnp.abs(scores[-1])).at[-1].set(True)
    weight = jnp.where(augmented.bin == candidate.bin, augmented.weight, 0)
    return jnp.where(no_better, weight, 0).sum() / weight.sum()


def p_values(
    score: Score, sample: Points, queries: Points, grid: Float[Array, " G"], slack: float = 0.0
) -> Float[Array, "q G"]:
    """For each query, such as one per bin, the p-value of each candidate y. The queries' own y are not used."""

    def at(query: Points, y: Array) -> Array:
        return p_value(score, sample, query._replace(y=y), slack)

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(queries, grid)


def members(
    score: Score, sample: Points, queries: Points, grid: Float[Array, " G"], alpha: float
) -> Bool[Array, "q G"]:
    """Which candidates are in each query's prediction set."""
    return p_values(score, sample, queries, grid) >= alpha
