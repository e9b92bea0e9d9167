"""A density of several outputs for each row, as a mixture f; and its score.

    score(y) = T - log f(y),      T = the mean of log f at typical points of f.

T takes out the row's own scale. For a single component the score is then a function of Mahalanobis' distance alone, so
one threshold covers all x alike. For a mixture that holds roughly.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import Float
from cops_jax._core.density import tolerance
from cops_jax._core.learned.whitening import Whitening, whiten

_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188
_LARGE_FOR_STIRLING = 8


class MixtureArrays(NamedTuple):
    weights: Array  # [q, K]
    means: Array  # [q, K, d]
    roots: Array  # [q, K, d, d], or [q, K, d, 1] for their diagonals
    df: Array | None  # [q, K]


class MixtureFaults(NamedTuple):
    """What is wrong with a mixture."""

    weights: Array
    means: Array
    roots: Array
    df: Array


class Components(NamedTuple):
    """One row's components, ready to be evaluated.

    Those of weight 0 have a `log_peak` of -inf, and are otherwise standard.
    """

    weights: Array  # [K], which add up to 1
    means: Array  # [K, d]
    roots: Array  # [K, d, d], or their diagonals [K, d, 1]
    whitening: Whitening  # The length of `whitening(y - mean)` is Mahalanobis' distance.
    log_scale: Array  # [K]: log |det R|
    log_peak: Array  # [K]: the log of the weighted component's density at its mean
    df: Array | None
    faults: MixtureFaults

    @classmethod
    def of(cls, row: MixtureArrays) -> "Components":
        outputs = row.means.shape[1]
        dtype = row.means.dtype
        used = row.weights > 0
        relative = row.weights / row.weights.max()
        weights = relative / relative.sum()
        means = jnp.where(used[:, None], row.means, 0)
        identity = np.eye(outputs, dtype=dtype) if row.roots.shape[2] == outputs else np.ones((outputs, 1), dtype)
        roots = jnp.where(used[:, None, None], row.roots, identity[None])
        df = None if row.df is None else jnp.where(used, row.df, 1)

        whitening, log_scale, is_singular = whiten(roots)
        log_peak = jnp.log(weights) - log_scale + _log_height(df, outputs)
        faults = MixtureFaults(
            weights=~((row.weights >= 0).all() & jnp.isfinite(weights).all()),
            means=~jnp.isfinite(means).all(),
            roots=is_singular,
            df=jnp.bool_(False) if df is None else ~((df > 0) & (df < jnp.inf)).all(),
        )
        return cls(weights, means, roots, whitening, log_scale, log_peak, df, faults)

    @property
    def outputs(self) -> int:
        return self.means.shape[1]

    @property
    def is_sound(self) -> Array:
        return ~jnp.stack(self.faults).any()

    def square_distances(self, apart: Float[Array, "p K d"]) -> Float[Array, "p K"]:
        """The squares of Mahalanobis' distances, for points that lie so far from each mean.

        One that overflows is infinite.
        """
        squares = jnp.square(self.whitening(apart)).sum(axis=2)
        return jnp.where(jnp.isnan(squares), jnp.inf, squares)

    def log_density(self, squares: Float[Array, "p K"]) -> Float[Array, " p"]:
        """log f, at points with these square distances."""
        if self.df is None:
            fall = squares / 2
        else:
            fall = (self.df[None] + self.outputs) / 2 * jnp.log1p(squares / self.df[None])
        return jax.nn.logsumexp(self.log_peak[None] - fall, axis=1)

    def log_density_at(self, y: Float[Array, " d"]) -> Float[Array, ""]:
        return self.log_density(self.square_distances((y[None] - self.means)[None]))[0]

    def square_radii(self, level: Float[Array, ""]) -> Float[Array, " K"]:
        """The square distance at which each weighted component falls to this log density; 0 if it never reaches it."""
        fall = jnp.maximum(self.log_peak - level, 0)
        return 2 * fall if self.df is None else self.df * jnp.expm1(2 * fall / (self.df + self.outputs))

    def moves(self, component: Array, steps: Float[Array, "p d"]) -> Float[Array, "p d"]:
        """R step, for each step and the root of its component."""
        roots = self.roots[component]
        return (roots * steps[:, None, :]).sum(axis=2) if roots.shape[2] == self.outputs else roots[:, :, 0] * steps

    def around(self, component: Array, steps: Float[Array, "p d"]) -> Float[Array, "p K"]:
        """The square distances of the points mean + R step. Means are subtracted first, so no narrow one is blurred."""
        moves = self.moves(component, steps)
        return self.square_distances(self.means[component][:, None] - self.means[None] + moves[:, None])

    def typical_log_density(self) -> Float[Array, ""]:
        """T, from two opposite points of each component, at the distance sqrt(d)."""
        n_components = len(self.weights)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.means.shape)
        steps = jnp.asarray(np.vstack([signs, -signs]), self.means.dtype)
        at_points = self.log_density(self.around(jnp.tile(jnp.arange(n_components, dtype=jnp.int32), 2), steps))
        weights = jnp.tile(self.weights, 2) / 2
        return jnp.where(weights > 0, weights * at_points, 0).sum()

    def margin(self, *terms: Float[Array, ""]) -> Float[Array, ""]:
        """A bound on the rounding of a log density that is about as large as these terms."""
        size = sum(jnp.where(jnp.isfinite(term), jnp.abs(term), 0) for term in terms)
        return tolerance(self.means.dtype) * jnp.asarray(self.outputs + size)


def _log_height(df: Array | None, outputs: int) -> Array | float:
    """The log density at 0 of the standard normal, or of t."""
    if df is None:
        return -outputs / 2 * math.log(2 * math.pi)
    # With a = df / 2 and b = d / 2, it is log Gamma(a + b) - log Gamma(a) - b log a - b log(2 pi).
    a = df / 2
    b = outputs / 2
    directly = lax.lgamma(a + b) - lax.lgamma(a) - b * jnp.log(a)
    # For a large a those terms cancel, so Stirling's series takes over. JAX's own `betaln` is off by 1e-6 there.
    by_series = (a + b - 0.5) * jnp.log1p(b / a) - b + _stirling_rest(a + b) - _stirling_rest(a)
    return jnp.where(a < _LARGE_FOR_STIRLING, directly, by_series) - b * math.log(2 * math.pi)


def _stirling_rest(x: Array) -> Array:
    """log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2. From x = 8 on, it errs by under 1e-12."""
    return sum(factor * (1 / x) ** (2 * j + 1) for j, factor in enumerate(_STIRLING))  # type: ignore[return-value]
