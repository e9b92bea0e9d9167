"""The latest scaled errors z = (y - forecast - bias) / scale, a density of the next one, and its level set.

The density is a kernel estimate from past steps that resemble this one. Its fixed nodes are evenly spaced in asinh z,
so it is smoother in the tails.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import Float, Int, repeatable_sums, tabulated, take
from cops_jax._core.level_sets import Sets, Union

_GOLDEN_STEP = np.int32(-1640531527)  # 2^32 over the golden ratio, in 32 bits


class Step(NamedTuple):
    """One step, or a list of them."""

    z: Array
    y: Array
    forecast: Array
    log_scale: Array
    last_error: Array  # in units of the scale


class Memory(NamedTuple):
    """A ring of steps for each bin, and a last one for all. So a rare bin keeps its own, and can borrow."""

    steps: Array  # [bins + 1, the fields of a step, window]
    filled: Array  # [bins + 1]
    next_place: Array
    phase: Array  # which decides whether a full ring takes the next step

    @classmethod
    def start(cls, n_bins: int, window: int, dtype: jnp.dtype) -> "Memory":
        counts = np.zeros(n_bins + 1, np.int32)
        steps = np.zeros((n_bins + 1, len(Step._fields), window), dtype)
        return cls(steps, counts, counts, np.zeros((), np.int32))  # type: ignore[arg-type]

    def _rings(self, bin: Int[Array, ""]) -> Int[Array, " 2"]:
        return jnp.stack([bin, jnp.int32(len(self.filled) - 1)])

    def add(self, bin: Int[Array, ""], step: Step, wanted: Array, share: Float[Array, ""]) -> "Memory":
        """A full ring takes only this share of the steps. Turns by the golden ratio spread those over any season."""
        window = self.steps.shape[2]
        rings = self._rings(bin)
        is_taken = (self.filled[rings] < window) | (self.phase.astype(share.dtype) * 2.0**-32 + 0.5 <= share)
        rings = jnp.where(wanted & is_taken, rings, len(self.filled))  # Past the end, nothing is written.
        places = self.next_place.at[rings].get(mode="clip")
        return Memory(
            self.steps.at[rings, :, places].set(jnp.stack(step)[None], mode="drop"),
            self.filled.at[rings].set(jnp.minimum(self.filled.at[rings].get(mode="clip") + 1, window), mode="drop"),
            self.next_place.at[rings].set((places + 1) % window, mode="drop"),
            jnp.where(wanted, self.phase + _GOLDEN_STEP, self.phase),
        )

    def recall(self, bin: Int[Array, ""]) -> tuple[Step, Float[Array, "2 window"]]:
        """The bin's steps and those of all bins, and 1 for each place that holds one."""
        rings = self._rings(bin)
        held = jnp.arange(self.steps.shape[2], dtype=jnp.int32)[None] < self.filled[rings][:, None]
        # Each ring is copied whole. A gather would be fused into all its uses, and keep them from being vectorised.
        both = lax.map(lambda ring: lax.dynamic_index_in_dim(self.steps, ring, keepdims=False), rings)
        return Step._make(both.swapaxes(0, 1)), held.astype(self.steps.dtype)


_NODES = 128
_LAGS = 12  # The kernel reaches so many nodes to each side.
_FARTHEST = 60.0
_LATTICE = np.linspace(-1, 1, _NODES) * math.asinh(_FARTHEST)  # asinh z at each node
_BANDWIDTH = 0.16  # in asinh z, for 300 steps
_WIDTHS = {"forecast": 0.4, "log_scale": 0.9, "last_error": 1.0}
_EVEN = 0.02  # what a step that is not similar still counts for
_OTHER_SCALE = 10.0  # in logs
_BORROWED = 0.5  # what a step of the ring for all bins counts for
_ATOM = 5  # If so many steps tie at the least or the largest y, then y is taken to stop there.


class Extremes(NamedTuple):
    """The values at which y has been seen to stop, such as no rain; or -inf and inf."""

    low: Array
    high: Array

    @classmethod
    def of(cls, y: Float[Array, "2 w"], held: Float[Array, "2 w"]) -> "Extremes":
        def least(values: Array) -> Array:
            lowest = jnp.where(held > 0, values, jnp.inf).min()
            return jnp.where(
                (held * (values == lowest).astype(held.dtype)).sum(axis=1).max() >= _ATOM, lowest, -jnp.inf
            )

        return cls(least(y), -least(-y))


def similarity(past: Step, held: Float[Array, "2 w"], now: Step, slowness: Array) -> Float[Array, "2 w"]:
    """What each past step counts for. Distances are in mean deviations of the ring for all bins."""
    squares = jnp.zeros_like(held)
    share = held[1] / jnp.maximum(held[1].sum(), 1)
    for name, width in (_WIDTHS | {"log_scale": _WIDTHS["log_scale"] * slowness}).items():
        values = getattr(past, name)
        deviation = (share * jnp.abs(values[1] - (share * values[1]).sum())).sum()
        apart = (values - getattr(now, name)) / (width * deviation)
        squares += jnp.where(jnp.isnan(apart), 0, jnp.square(apart))
    # Steps on an utterly different scale, as in a run of exact forecasts, soon give way to any others.
    even = _EVEN * slowness * jnp.exp(-jnp.square((past.log_scale - now.log_scale) / _OTHER_SCALE)) + 1e-5
    return held * np.array([[1], [_BORROWED]], held.dtype) * (jnp.exp(-squares / 2) + even)


def level_set(z: Float[Array, " m"], weights: Float[Array, " m"], left_out: Float[Array, ""], slots: int) -> Sets:
    """The z at which the density is highest, leaving out this share of the weight of the past ones."""
    lattice = _LATTICE.astype(z.dtype)
    step = float(lattice[1] - lattice[0])
    # asinh |z| = log(|z| + sqrt(z^2 + 1)), which is quicker than `arcsinh`.
    size = jnp.minimum(jnp.abs(z), _FARTHEST)
    place = jnp.sign(z) * jnp.log(size + jnp.sqrt(size**2 + 1)) / step
    nearest_node = jnp.minimum((place + _NODES / 2).astype(jnp.int32), _NODES - 1)
    counts = repeatable_sums(weights, nearest_node, _NODES)

    # f(z) is in proportion to the sum of w_i K((asinh z - asinh z_i) / bandwidth), over cosh(asinh z).
    effective = jnp.square(weights.sum()) / jnp.square(weights).sum()
    bandwidth = _BANDWIDTH * (effective / 300) ** -0.2
    lags = np.arange(-_LAGS, _LAGS + 1)
    kernel = jnp.exp(-jnp.square((lags * step).astype(z.dtype) / bandwidth) / 2)
    nearby = take(jnp.pad(counts, _LAGS), (_LAGS + lags[:, None] + np.arange(_NODES)).astype(np.int32))
    heights = (kernel[:, None] * nearby).sum(axis=0) / tabulated(math.cosh, lattice)

    # As in the paper, the level is a quantile of the density at the past steps. A node's own steps count half, and the
    # level lies between the two heights whose shares bracket the one that is wanted.
    shares = counts / counts.sum()
    lower_mass = jnp.where(heights[None] < heights[:, None], shares[None], 0).sum(axis=1) + shares / 2
    is_out = lower_mass <= left_out
    last_out = jnp.where(is_out, heights, 0).max()
    first_in = jnp.where(is_out, heights.max(), heights).min()
    mass_out = jnp.where(is_out, lower_mass, 0).max()
    mass_in = jnp.where(is_out, 2, lower_mass).min()
    level = last_out + (first_in - last_out) * (left_out - mass_out) / (mass_in - mass_out)
    # The steps of the highest node may lie on either side of it, so the set reaches at least its next highest.
    level = jnp.minimum(level, jnp.where(heights < heights.max(), heights, 0).max())

    nodes = tabulated(math.sinh, lattice)
    is_in = heights >= level
    crossing = nodes[:-1] + np.diff(nodes) * jnp.clip((level - heights[:-1]) / jnp.diff(heights), 0, 1)
    low = jnp.where(is_in[:-1], nodes[:-1], crossing)
    high = jnp.where(is_in[1:], nodes[1:], crossing)
    return Union.of_intervals(low, high, is_in[:-1] | is_in[1:], slots).as_sets()
