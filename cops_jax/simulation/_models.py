"""Distributions of (x, y) with samplers and true conditional densities."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import cauchy, norm

from cops_jax._base import check_not_forked, count, dot, inputs, program, pytree, static
from cops_jax._base.inputs import ArrayLike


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


@pytree
class ConditionalLaw:
    """The distribution of y at one x, or at each of several along a leading axis."""

    centres: Array  # [branches]
    scale: Array
    noise: str = static()
    chances: Array | None = None  # [branches]; None if all are equal

    def density(self, y: Array) -> Array:
        z = self._standardized(y)
        return self._mean(NOISES[self.noise].density(z)) / jnp.abs(self.scale).astype(z.dtype)

    def cdf(self, y: Array) -> Array:
        below = self._mean(NOISES[self.noise].cdf(self._standardized(y)))
        return jnp.where(self.scale < 0, 1 - below, below)

    def _mean(self, by_branch: Array) -> Array:
        return by_branch.mean(axis=-1) if self.chances is None else dot(by_branch, self.chances)

    def _standardized(self, y: Array) -> Array:
        dtype = inputs.float_dtype(self.centres, y)
        centres = self.centres.astype(dtype)[(None,) * y.ndim]
        return (y.astype(dtype)[..., None] - centres) / self.scale.astype(dtype)


@dataclasses.dataclass(frozen=True)
class Model:
    """y = centre(x) + scale(x) * noise, for one of several centres.

    Attributes:
        covariates: (key, n) -> x, of shape [n] or [n, d].
        centres: one x -> a centre, or a list of them.
        scale: one x -> a number. A negative one mirrors the noise.
        noise: "normal", "cauchy" or "lognormal".
        support: (low, high) of each covariate, or of nearly all of it, for laying out bins.
        odds: one x -> a positive number for each centre, in proportion to its chance. By default all are equal.
    """

    covariates: Callable[[Array, int], Array]
    centres: Callable[[Array], ArrayLike]
    scale: Callable[[Array], ArrayLike]
    noise: str = "normal"
    support: tuple[float, float] = (-1.5, 1.5)
    odds: Callable[[Array], ArrayLike] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        inputs.check_choice("noise", self.noise, NOISES)

    def sample(self, key: Array, n: int) -> tuple[Array, Array]:
        """Draw x and y [n]."""
        check_not_forked()
        inputs.check_key(key)
        # Our own models read no globals, so they can be compiled whole, which is much quicker at first.
        draw = _compiled_sample if any(self is model for model in MODELS.values()) else _sample
        return draw(key, model=self, n=inputs.as_count("n", n))

    def density(self, x: ArrayLike, y: ArrayLike) -> Array:
        """p(y | x) for q rows of x, where y is [q] or [q, G]."""
        return jax.vmap(ConditionalLaw.density)(self._given(x), _on_device(y))

    def cdf(self, x: ArrayLike, y: ArrayLike) -> Array:
        """P(Y <= y | x) for q rows of x, where y is [q] or [q, G]."""
        return jax.vmap(ConditionalLaw.cdf)(self._given(x), _on_device(y))

    def _given(self, x: ArrayLike) -> ConditionalLaw:
        """The distribution of y at each row of x.

        The user's functions run here, outside any `jit` of ours, which would freeze the globals that they read.
        """

        def at(point: Array) -> ConditionalLaw:
            centres = jnp.atleast_1d(jnp.asarray(self.centres(point)))
            scale = jnp.asarray(self.scale(point))
            dtype = inputs.float_dtype(point, *(part for part in (centres, scale) if not part.weak_type))
            odds = None if self.odds is None else jnp.asarray(self.odds(point), dtype)
            if odds is not None and odds.shape != centres.shape:
                raise ValueError(f"odds has shape {odds.shape} and centres {centres.shape}. Give one for each centre.")
            return ConditionalLaw(
                centres.astype(dtype), scale.astype(dtype), self.noise, None if odds is None else odds / odds.sum()
            )

        with _constants_allowed():
            return jax.vmap(at)(_on_device(x))


def _on_device(values: ArrayLike) -> Array:
    check_not_forked()
    return jnp.asarray(values if inputs.is_traced(values) or isinstance(values, Array) else np.array(values))


def _constants_allowed() -> AbstractContextManager[None]:
    """Outside `jit`, each Python number in a model's functions counts as a transfer to the device."""
    return jax.transfer_guard_host_to_device("allow")


def _sample(key: Array, *, model: Model, n: int) -> tuple[Array, Array]:
    with _constants_allowed():
        x_key, branch_key, noise_key = jax.random.split(key, 3)
        x = model.covariates(x_key, n)
    return x, _draw(model._given(x), branch_key, noise_key)


_compiled_sample = program(_sample)


@jax.jit
def _draw(given: ConditionalLaw, branch_key: Array, noise_key: Array) -> Array:
    n, branches = given.centres.shape
    draw = jax.random.uniform(branch_key, (n, 1))
    if given.chances is None:
        branch = (draw * branches).astype(jnp.int32)
    else:
        branch = count(jnp.cumsum(given.chances, axis=1).astype(draw.dtype) <= draw, axis=1)[:, None]
    noise = NOISES[given.noise].from_normal(jax.random.normal(noise_key, (n,)))
    centre = jnp.take_along_axis(given.centres, branch, axis=1, mode="clip")[:, 0]
    dtype = inputs.float_dtype(centre, noise)
    return centre.astype(dtype) + given.scale.astype(dtype) * noise.astype(dtype)


def _uniform(*columns: int) -> Callable[[Array, int], Array]:
    return lambda key, n: jax.random.uniform(key, (n, *columns), minval=-1.5, maxval=1.5)


def _either_sign(value: Array) -> Array:
    return jnp.stack([-value, value])


def _branches(x: Array) -> Array:
    return (x - 1) ** 2 * (x + 1) + _either_sign(2 * jnp.sqrt(jnp.maximum(x + 0.5, 0)))


MODELS: Mapping[str, Model] = MappingProxyType(
    {
        "independent": Model(
            lambda key, n: jax.random.normal(key, (n,)), lambda x: 0.0, lambda x: 1.0, support=(-3, 3)
        ),
        "paper": Model(_uniform(), _branches, lambda x: jnp.sqrt(0.25 + jnp.abs(x))),
        "heavy_tails": Model(_uniform(), lambda x: 2 * jnp.sin(x), lambda x: 0.3 + 0.1 * x, "cauchy"),
        "skewed": Model(_uniform(), lambda x: x, lambda x: jnp.exp(x / 2), "lognormal"),
        "two_covariates": Model(_uniform(2), lambda x: x[0] + _either_sign(x[1]), lambda x: 0.4 + 0.1 * x[0]),
        "irrelevant": Model(_uniform(4), lambda x: 2 * jnp.sin(2 * x[0]), lambda x: 0.4),
        "regimes": Model(
            _uniform(8),
            lambda x: x[0] * x[1] + jnp.stack([0 * x[2], 3 + x[2]]),
            lambda x: 0.35 + 0.1 * x[3],
            odds=lambda x: jnp.exp(1.5 * _either_sign(x[4])),
        ),
        "three_modes": Model(
            _uniform(6),
            lambda x: jnp.sin(2 * x[0]) + jnp.stack([x[1] - 4, 0 * x[1], 3 + x[2] ** 2]),
            lambda x: 0.3,
            odds=lambda x: jnp.exp(jnp.stack([x[3], 0 * x[3], x[4] - x[3]])),
        ),
        "turning_skew": Model(_uniform(6), lambda x: x[0], lambda x: jnp.copysign(0.6 + 0.2 * x[2], x[1]), "lognormal"),
        "line": Model(_uniform(8), lambda x: x.sum() / 2, lambda x: 1.0),
    }
)
"""The paper's two models ("independent" and "paper"), and harder ones."""
