"""The latest scaled errors z = (y - forecast - bias) / scale, of each bin and of all bins together."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import Float, Int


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

    @classmethod
    def start(cls, n_bins: int, window: int, dtype: jnp.dtype) -> "Memory":
        counts = np.zeros(n_bins + 1, np.int32)
        return cls(np.zeros((n_bins + 1, len(Step._fields), window), dtype), counts, counts)  # type: ignore[arg-type]

    def _rings(self, bin: Int[Array, ""]) -> Int[Array, " 2"]:
        return jnp.stack([bin, jnp.int32(len(self.filled) - 1)])

    def add(self, bin: Int[Array, ""], step: Step, wanted: Array) -> "Memory":
        window = self.steps.shape[2]
        rings = jnp.where(wanted, self._rings(bin), len(self.filled))  # Past the end, nothing is written.
        places = self.next_place.at[rings].get(mode="clip")
        return Memory(
            self.steps.at[rings, :, places].set(jnp.stack(step)[None], mode="drop"),
            self.filled.at[rings].set(jnp.minimum(self.filled.at[rings].get(mode="clip") + 1, window), mode="drop"),
            self.next_place.at[rings].set((places + 1) % window, mode="drop"),
        )

    def recall(self, bin: Int[Array, ""]) -> tuple[Step, Float[Array, "2 window"]]:
        """The bin's steps and those of all bins, and 1 for each place that holds one."""
        rings = self._rings(bin)
        held = jnp.arange(self.steps.shape[2], dtype=jnp.int32)[None] < self.filled[rings][:, None]
        # Each ring is copied whole. A gather would be fused into all its uses, and keep them from being vectorised.
        both = lax.map(lambda ring: lax.dynamic_index_in_dim(self.steps, ring, keepdims=False), rings)
        return Step._make(both.swapaxes(0, 1)), held.astype(self.steps.dtype)
