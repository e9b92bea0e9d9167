"""The rank at which, with probability 1 - delta over the sample, every bin covers 1 - alpha. It is for split ranks.

The k-th largest of m scores covers at least a Beta(m + 1 - k, k) share of new rows, and just that if no scores tie. So

    P(the bin covers less than 1 - alpha) <= P(Binomial(m, alpha) < k).

Given their counts, bins are independent. So each of B may fail with the chance 1 - (1 - delta)^(1 / B).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, Int, count, current_plan, map_tiles
from cops_jax._core.ranks.rule import lowered, required_rank

_DEVIATIONS = 10  # of the binomial law, on each side of its mean, within which its terms are added


def confident_rank(alpha: Float[Array, ""], delta: Float[Array, ""], counts: Int[Array, " b"], most_rows: int) -> Array:
    """[b] The largest k for each bin that keeps the promise, and is no larger than `required_rank`."""
    chance, can_be_bounded = _shared(alpha, delta, counts)
    width = min(math.ceil(_DEVIATIONS * math.sqrt(most_rows) / 2) + 2 * _DEVIATIONS, most_rows + 1)

    def of_bin(m: Array) -> Array:
        return _binomial_quantile(m, alpha, chance, width)

    k = map_tiles(jax.vmap(of_bin), counts, tile=current_plan().pairs // width)
    is_sound = can_be_bounded & (delta > 0) & (delta < 1)
    return jnp.where(is_sound, jnp.minimum(k, required_rank(alpha, counts)), 0)


def _shared(alpha: Array, delta: Array, counts: Int[Array, " b"]) -> tuple[Array, Array]:
    """The chance that one bin may fail, and which bins get it.

    A bin that is too small for any bound gets the whole line, and so cannot fail. Delta is shared among the fewest B
    for which no more than B bins are large enough.
    """
    eps = float(jnp.finfo(alpha.dtype).eps)
    shares = np.arange(1, len(counts) + 1).astype(alpha.dtype)
    chances = -jnp.expm1(jnp.log1p(-delta) / shares) * (1 - 16 * eps)
    # k = 1 needs (1 - alpha)^m <= the chance. This errs toward fewer rows, and leaves the decision to the quantile.
    fewest = jnp.log(chances) / jnp.log1p(-alpha) * (1 - 64 * eps)
    rows = counts.astype(alpha.dtype)
    next_largest = jnp.pad(jnp.sort(rows)[:-1][::-1], (0, 1), constant_values=-1)
    chosen = (next_largest < fewest).argmax()
    return chances[chosen], rows >= fewest[chosen]


def _binomial_quantile(m: Int[Array, ""], alpha: Array, chance: Array, width: int) -> Int[Array, ""]:
    """How many j from 0 to alpha m have P(Binomial(m, alpha) <= j) <= chance. Rounding errs toward fewer.

    Each term comes from its neighbour, outward from the mean: in float32, the gamma function would lose all digits.
    """
    limits = jnp.finfo(alpha.dtype)
    middle = jnp.floor(alpha * m.astype(alpha.dtype)).astype(jnp.int32)
    # term(j + 1) / term(j) = odds (m - j) / (j + 1). Lower odds move mass down, by more than rounding moves it up.
    odds = lowered(alpha) / (1 - lowered(alpha)) * (1 - 8 * float(limits.eps))
    steps = np.arange(width, dtype=np.int32)

    def ratio(top: Array, bottom: Array) -> Array:
        return jnp.maximum(top, 0).astype(alpha.dtype) / bottom.astype(alpha.dtype)

    down = ratio(middle - steps, m - middle + steps + 1) / odds
    up = ratio(m - middle - steps, middle + steps + 1) * odds
    below, above = jnp.cumprod(jnp.stack([down, up]), axis=1)
    from_middle = jnp.pad(below, (1, 0), constant_values=1)  # term(j) / term(middle), for j = middle, middle - 1, ...
    farther = (from_middle[-1] + limits.tiny) * (middle + 1).astype(alpha.dtype)  # Each is smaller than the last.
    up_to = jnp.cumsum(from_middle[::-1])[::-1] + jnp.where(middle > width, farther, limits.tiny)
    total = from_middle.sum() + above.sum()
    is_too_likely = up_to * (1 + 2 * width * float(limits.eps)) > chance * total
    rejected = count(is_too_likely & (np.arange(width + 1, dtype=np.int32) <= middle))
    return jnp.where(rejected > width, 0, middle + 1 - rejected)
