"""Distributions of (x, y) with samplers and true conditional densities."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import cauchy, norm

from cops_jax import _inputs as inputs
from cops_jax._inputs import ArrayLike


class _Noise(NamedTuple):
    density: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    from_normal: Callable[[Array], Array]  # increasing; turns a standard normal into this noise


def _log(z: Array) -> Array:
    return jnp.log(jnp.maximum(z, 1e-30))


NOISES = {
    "normal": _Noise(norm.pdf, norm.cdf, lambda z: z),
    "cauchy": _Noise(cauchy.pdf, cauchy.cdf, lambda z: jnp.sign(z) / jnp.tan(jnp.pi * norm.cdf(-jnp.abs(z)))),
    "lognormal": _Noise(lambda z: norm.pdf(_log(z)) / jnp.maximum(z, 1e-30), lambda z: norm.cdf(_log(z)), jnp.exp),
}


@dataclasses.dataclass(frozen=True)
class Model:
    """y = centre(x) + scale(x) * noise, for one of several equally likely centres.

    Attributes:
        covariates: (key, n) -> x, of shape [n] or [n, d].
        centres: one x -> a centre, or a list of them.
        scale: one x -> a positive number.
        noise: "normal", "cauchy" or "lognormal".
        support: (low, high) of each covariate, or of nearly all of it, for laying out bins.
    """

    covariates: Callable[[Array, int], Array]
    centres: Callable[[Array], ArrayLike]
    scale: Callable[[Array], ArrayLike]
    noise: str = "normal"
    support: tuple[float, float] = (-1.5, 1.5)

    def __post_init__(self) -> None:
        inputs.check_choice("noise", self.noise, NOISES)

    def sample(self, key: Array, n: int) -> tuple[Array, Array]:
        """Draw x and y [n]."""
        inputs.check_key(key)
        return _sample(self, key, inputs.as_count("n", n))

    def density(self, x: ArrayLike, y: ArrayLike) -> Array:
        """p(y | x) for q rows of x, where y is [q] or [q, G]."""
        return jax.vmap(self._density)(jnp.asarray(x), jnp.asarray(y))

    def cdf(self, x: ArrayLike, y: ArrayLike) -> Array:
        """P(Y <= y | x) for q rows of x, where y is [q] or [q, G]."""
        return jax.vmap(self._cdf)(jnp.asarray(x), jnp.asarray(y))

    def _shape(self, x: Array) -> tuple[Array, Array]:
        return jnp.atleast_1d(jnp.asarray(self.centres(x))), jnp.asarray(self.scale(x))

    def _density(self, x: Array, y: Array) -> Array:
        centres, scale = self._shape(x)
        return NOISES[self.noise].density((y[..., None] - centres) / scale).mean(axis=-1) / scale

    def _cdf(self, x: Array, y: Array) -> Array:
        centres, scale = self._shape(x)
        return NOISES[self.noise].cdf((y[..., None] - centres) / scale).mean(axis=-1)


@functools.partial(jax.jit, static_argnums=(0, 2))
def _sample(model: Model, key: Array, n: int) -> tuple[Array, Array]:
    x_key, branch_key, noise_key = jax.random.split(key, 3)
    x = model.covariates(x_key, n)
    centres, scale = jax.vmap(model._shape)(x)
    branch = (jax.random.uniform(branch_key, (n, 1)) * centres.shape[1]).astype(jnp.int32)
    noise = NOISES[model.noise].from_normal(jax.random.normal(noise_key, (n,)))
    return x, jnp.take_along_axis(centres, branch, axis=1, mode="clip")[:, 0] + scale * noise


def _uniform(*columns: int) -> Callable[[Array, int], Array]:
    return lambda key, n: jax.random.uniform(key, (n, *columns), minval=-1.5, maxval=1.5)


def _branches(x: Array) -> Array:
    return (x - 1) ** 2 * (x + 1) + jnp.array([-2, 2]) * jnp.sqrt(jnp.maximum(x + 0.5, 0))


MODELS: Mapping[str, Model] = MappingProxyType(
    {
        "independent": Model(
            lambda key, n: jax.random.normal(key, (n,)), lambda x: 0.0, lambda x: 1.0, support=(-3, 3)
        ),
        "paper": Model(_uniform(), _branches, lambda x: jnp.sqrt(0.25 + jnp.abs(x))),
        "heavy_tails": Model(_uniform(), lambda x: 2 * jnp.sin(x), lambda x: 0.3 + 0.1 * x, "cauchy"),
        "skewed": Model(_uniform(), lambda x: x, lambda x: jnp.exp(x / 2), "lognormal"),
        "two_covariates": Model(_uniform(2), lambda x: x[0] + jnp.array([-1, 1]) * x[1], lambda x: 0.4 + 0.1 * x[0]),
        "irrelevant": Model(_uniform(4), lambda x: 2 * jnp.sin(2 * x[0]), lambda x: 0.4),
    }
)
"""The paper's two models ("independent" and "paper"), and harder ones."""
