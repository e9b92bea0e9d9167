"""The built-in kernels and a user's own: the bounds on their shape that make a search safe, and their precision."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from cops_jax._base import AnyArray, Float, check_not_forked, take

_TABLE_STEPS = 2**14
_NEGLIGIBLE = 1e-17
_LONGEST_RADIUS = 100.0


class Profile:
    """A kernel scaled to K(0) = 1, with what the sums and the search need to know about it."""

    lowest: float = 0.0
    """inf K. The paper's psi_K is 1 - lowest."""

    polynomial: tuple[float, ...] | None = None
    """Coefficients of P where K(u) = P(u) exp(-u^2 / 2). Such kernels have linear-time sums."""

    def __call__(self, u: Array) -> Array:
        raise NotImplementedError

    def reach(self, level: Array) -> Array:
        """A distance past which |K| is at most `level`."""
        raise NotImplementedError

    def bulge(self, u: Array, width: Array | float) -> Array:
        """A bound on how far K strays from its chord over the interval u +- width / 2.

        Where K is smooth, that is width^2 / 8 times the largest |K''| there.
        """
        raise NotImplementedError

    def between(self, a: Array, b: Array, h: Array, lean: int) -> Array:
        """K((a - b) / h). Where rounding decides the side of a jump, `lean` is the sign of the side to err on."""
        return self((a - b) * (1 / h))

    def product(self, a: Sequence[AnyArray], b: Sequence[AnyArray], h: Sequence[AnyArray], lean: int) -> Array:
        """The product of `between` over several dimensions."""
        factors = (self.between(*dimension, lean=lean) for dimension in zip(a, b, h, strict=True))
        return functools.reduce(jnp.multiply, factors)


class _Gaussian(Profile):
    """K(u) = exp(-u^2 / 2)."""

    polynomial = (1.0,)

    def __call__(self, u: Array) -> Array:
        # Without the minimum, LLVM unrolls short rows of this and fails to vectorise them: 4 times slower.
        return jnp.exp(-0.5 * jnp.minimum(u * u, 1e4))

    def reach(self, level: Array) -> Array:
        return jnp.sqrt(-2 * jnp.log(jnp.minimum(level, 1)))

    def bulge(self, u: Array, width: Array | float) -> Array:
        return jnp.full(u.shape, width**2 / 8, u.dtype)  # |K''| <= 1

    def product(self, a: Sequence[AnyArray], b: Sequence[AnyArray], h: Sequence[AnyArray], lean: int) -> Array:
        return jnp.exp(-0.5 * square_distance(a, b, h))


class _Gaussian4(Profile):
    """K(u) = (1 - u^2 / 3) exp(-u^2 / 2), whose second moment is 0."""

    lowest = -2 / 3 * math.exp(-2.5)  # at u^2 = 5
    polynomial = (1.0, 0.0, -1 / 3)

    def __call__(self, u: Array) -> Array:
        square = jnp.minimum(u * u, 1e4)
        return (1 - square / 3) * jnp.exp(-0.5 * square)

    def reach(self, level: Array) -> Array:
        # |K(u)| <= 2 exp(-0.45 u^2)
        return jnp.sqrt(-jnp.log(jnp.minimum(level, 1) / 2) / 0.45)

    def bulge(self, u: Array, width: Array | float) -> Array:
        # |K''| = |u^4 - 8 u^2 + 5| exp(-u^2 / 2) / 3 <= max(u^4 + 5, 11) exp(-u^2 / 2) / 3
        # The 0.26 lets u be measured from the centre of a whole cell, whose rows lie within 0.25 of it.
        distance = jnp.minimum(jnp.abs(u), 100)
        spread = width / 2 + 0.26
        nearest = jnp.maximum(distance - spread, 0)
        farthest = distance + spread
        return width**2 / 24 * jnp.maximum(farthest**4 + 5, 11) * jnp.exp(-0.5 * nearest**2)


class _Epanechnikov(Profile):
    """K(u) = max(1 - u^2, 0)."""

    def __call__(self, u: Array) -> Array:
        return jnp.maximum(1 - u * u, 0)

    def reach(self, level: Array) -> Array:
        return jnp.full_like(level, 1.001)

    def bulge(self, u: Array, width: Array | float) -> Array:
        # |K''| = 2 up to |u| = 1. There the slope jumps by 2, which takes K up to 2 width / 4 from its chord.
        past_edge = jnp.abs(u) - 1
        curve = jnp.where(past_edge <= width / 2, width**2 / 4, 0)
        kink = jnp.where(jnp.abs(past_edge) <= width / 2, width / 2, 0)
        return curve + kink


GAUSSIAN = _Gaussian()
BUILT_IN = {"gaussian": GAUSSIAN, "gaussian4": _Gaussian4(), "epanechnikov": _Epanechnikov()}


def square_distance(a: Sequence[AnyArray], b: Sequence[AnyArray], h: Sequence[AnyArray]) -> Array:
    """The sum of ((a - b) / h)^2 over several dimensions."""
    squares = (jnp.square((p - q) * (1 / bandwidth)) for p, q, bandwidth in zip(a, b, h, strict=True))
    return functools.reduce(jnp.add, squares)


def tolerance(dtype: DTypeLike) -> float:
    """The relative slack of comparisons: half of what we promise, leaving half for the sums."""
    return 5e-10 if jnp.dtype(dtype) == jnp.float64 else 5e-5


def negligible(dtype: DTypeLike) -> float:
    """What a sum may leave out."""
    return tolerance(dtype) / 50


def slack(height: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """How far a row's score may exceed the height S(y) at a candidate and still count as a tie."""
    # A sum is off by a share of itself, and by a little more since it leaves out far rows and loses K(0) = 1.
    return tolerance(height.dtype) * (jnp.abs(height) + 0.25)


def with_margin(kernel: Profile, value: Array, u: Array, lean: int) -> Array:
    """K(u), moved by its rounding error toward the sign `lean`. Near a zero of K that is large beside K itself."""
    if kernel is GAUSSIAN:
        return value
    alive = jnp.abs(u) <= kernel.reach(jnp.asarray(1e-30, u.dtype))
    size_nearby = jnp.abs(kernel(u)) + kernel.bulge(u, 0.25)
    return value + jnp.where(alive, lean * tolerance(u.dtype) / 10 * size_nearby, 0)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """Your own kernel K(u), to pass as `kernel=`.

    It must be symmetric and largest at 0. It may have kinks, jumps and negative values, and its
    scale does not matter. Its shape is read from a table of 16,384 steps across the radius, so it
    must have no feature narrower than one of those. Where it jumps, a set may gain a sliver at a
    jump, and two values whose distance lies within rounding of a jump count whichever way gives
    the larger set. Build it once: each new function compiles anew.

    Args:
        function: elementwise, written with `jax.numpy`.
        radius: K is taken as zero where abs(u) exceeds this. By default, where it has died out.

    >>> triangle = Kernel(lambda u: jnp.maximum(1 - jnp.abs(u), 0), radius=1)
    """

    function: Callable[[Array], Array]
    radius: float | None = None

    def __post_init__(self) -> None:
        profile(self)


class _Tabulated(Profile):
    """A user's kernel. Bounds come from the total variation of K and of its slope."""

    def __init__(self, kernel: Kernel) -> None:
        self.function = kernel.function
        self.radius = self._find_radius() if kernel.radius is None else float(kernel.radius)
        if not 0 < self.radius < math.inf:
            raise ValueError(f"A kernel's radius must be positive and finite; got {kernel.radius}.")
        self.step = self.radius / _TABLE_STEPS
        values = self._sample(np.arange(-_TABLE_STEPS, _TABLE_STEPS + 1) * self.step)
        peak = float(values[_TABLE_STEPS])
        if not np.isfinite(values).all() or peak <= 0 or values.max() > peak * (1 + 1e-6):
            raise ValueError("A kernel must be finite, and positive and largest at 0. Change its function.")
        if not np.allclose(values, values[::-1], rtol=0, atol=1e-5 * peak):
            raise ValueError("A kernel must be symmetric: K(-u) = K(u). Write it in terms of |u|.")
        values = np.pad(values / peak, 3)
        rises = np.abs(np.diff(values))
        bends = np.abs(np.diff(values, 2))
        # Between samples K can dip below the lowest of them by about one step's change.
        dip = rises[np.argmin(values) + np.array([-1, 0])].min()
        self.lowest = float(values.min() - dip) if values.min() < 0 else 0.0
        self.rises = _block_sums(rises)
        self.bends = _block_sums(bends)

    def _sample(self, u: np.ndarray) -> np.ndarray:
        check_not_forked()
        with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"), jax.numpy_dtype_promotion("standard"):
            values = np.asarray(self.function(jnp.asarray(u)), dtype=np.float64)
        if values.shape != u.shape:
            raise ValueError("A kernel's function must act elementwise and keep its argument's shape.")
        return values

    def _find_radius(self) -> float:
        u = np.arange(64 * _LONGEST_RADIUS + 1) / 64
        size = np.abs(self._sample(u))
        alive = np.flatnonzero(~(size < _NEGLIGIBLE * size[0]))
        if alive[-1] == len(u) - 1:
            raise ValueError(
                f"The kernel has not died out by |u| = {_LONGEST_RADIUS:g}. Give radius= to say where to cut it."
            )
        return float(u[alive[-1] + 1])

    def __call__(self, u: Array) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            values = jnp.asarray(self.function(jnp.abs(u)), u.dtype)
            peak = jnp.asarray(self.function(jnp.zeros((), u.dtype)), u.dtype)
        return jnp.where(jnp.abs(u) <= self.radius, values / peak, 0)

    def between(self, a: Array, b: Array, h: Array, lean: int) -> Array:
        difference = a - b
        u = difference / h
        # Rounded data often put u exactly on a jump. Unless u is exact, K is tried on both sides of it.
        exact_difference = (a - difference == b) & (difference + b == a)
        exact_quotient = _is_short(u) & _is_short(h) & (u * h == difference)
        error = jnp.where(exact_difference & exact_quotient, 0, 4 * float(jnp.finfo(u.dtype).eps) * u)
        return (jnp.maximum if lean > 0 else jnp.minimum)(self(u - error), self(u + error))

    def reach(self, level: Array) -> Array:
        return jnp.full_like(level, self.radius * 1.001)

    def bulge(self, u: Array, width: Array | float) -> Array:
        # K strays from its chord by at most its own variation, and by at most width / 4 times that of its slope.
        # The interval lies within two neighbouring blocks of the first size that is as wide, so their sums bound both.
        n_sizes, n_blocks = self.rises.shape
        steps = jnp.asarray(width / self.step + 4, u.dtype)
        size = jnp.clip(jnp.ceil(jnp.log2(steps)), 0, n_sizes - 1).astype(jnp.int32)
        first_step = (u - width / 2 + self.radius) / self.step + 1
        block = jnp.clip(first_step, 0, n_blocks - 1).astype(jnp.int32) >> size
        rise = take(jnp.asarray(self.rises.ravel(), u.dtype), size * n_blocks + block)
        bend = take(jnp.asarray(self.bends.ravel(), u.dtype), size * n_blocks + block)
        return jnp.where(jnp.abs(u) - width <= self.radius * 1.001, jnp.minimum(rise, bend * steps / 4), 0)


def _is_short(value: Array) -> Array:
    """Whether a number has so few bits that the product of two such is exact."""
    return lax.reduce_precision(value, 8, 11) == value


def _block_sums(changes: np.ndarray) -> np.ndarray:
    """Row l, entry b: the sum of `changes` over blocks b and b + 1, each 2^l long."""
    total = np.concatenate([[0], np.cumsum(changes)])
    blocks = np.arange(2 * _TABLE_STEPS + 8)
    sizes = 2 ** np.arange(_TABLE_STEPS.bit_length() + 2)[:, None]
    return total.take((blocks + 2) * sizes, mode="clip") - total.take(blocks * sizes, mode="clip")


_tabulate = functools.lru_cache(maxsize=32)(_Tabulated)


def profile(kernel: str | Kernel) -> Profile:
    """Look up a kernel by name, or analyse a user's own."""
    if isinstance(kernel, Kernel):
        return _tabulate(kernel)
    if isinstance(kernel, str) and kernel in BUILT_IN:
        return BUILT_IN[kernel]
    names = ", ".join(map(repr, BUILT_IN))
    raise ValueError(f"Unknown kernel {kernel!r}. Use one of {names}, or cops_jax.Kernel(function).")
