"""The lattice on which a set is searched.

A *window* is a row of *panels*. A panel is 8 *strips*, half a bandwidth wide at first, and a strip that is cut becomes
a panel of its own. A *place* in a window counts the finest strips before it. All windows with one bandwidth lie on one
lattice, which keeps nested sets nested after rounding.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from cops_jax._base import current_plan

STRIPS = 8  # of a panel
NODES = STRIPS + 1  # their ends
COARSEST = 0.5  # the widest strip, in bandwidths


def panel_length(dtype: DTypeLike) -> int:
    """Of the widest panel, in places. Over one place the bulge of S is far below the slack."""
    return STRIPS ** (7 if dtype == jnp.float64 else 5)


def window_length(dtype: DTypeLike) -> int:
    """In places."""
    return current_plan().panels * panel_length(dtype)


class Window(NamedTuple):
    """The stretch of the y axis that is being searched."""

    strip: Array  # the width of the coarsest strip
    origin: Array  # the window starts at origin * strip
    low: Array
    high: Array
    done: Array  # the place up to which the set is known
    resume: Array  # the y from which the search goes on after this window

    def position(self, place: Any) -> Array:
        """The y of each place."""
        dtype = self.strip.dtype
        strips = place.astype(dtype) * (STRIPS / panel_length(dtype))
        # Far from zero the lattice would skip floats, so there the places count from the window's start.
        on_lattice = jnp.abs(self.origin) * float(jnp.finfo(dtype).eps) < 2**-8
        y = jnp.where(on_lattice, (self.origin + strips) * self.strip, self.low + strips * self.strip)
        # However y was rounded, the first and last places are the window's own ends, so no float is left out.
        y = jnp.where(place == 0, self.low, lax.clamp(self.low, y, self.high))
        return jnp.where(place >= window_length(dtype), self.high, y)

    def following(self) -> "Window":
        """The window that holds `resume`. It ends at least one float past that, so the search always moves on."""
        origin = jnp.floor(self.resume / self.strip + 0.01)
        low = jnp.maximum(self.high, jnp.minimum(origin * self.strip, self.resume))
        high = (origin + current_plan().panels * STRIPS) * self.strip
        high = jnp.where(jnp.isinf(high), self.resume, high)
        high = jnp.maximum(high, jnp.nextafter(self.resume, jnp.inf))
        return Window(self.strip, origin, low, high, jnp.zeros_like(self.done), self.resume)
