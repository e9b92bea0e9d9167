"""What every route gives: rows as its band sees them, and the way back to y."""

from typing import NamedTuple

import numpy as np

from cops_jax._base.inputs import AnyArray
from cops_jax._core.level_sets import unscaled, unscaled_ends


class Placement(NamedTuple):
    """Rows as the band sees them. Its response is (y - shift) / scale."""

    x: np.ndarray
    shift: np.ndarray
    scale: np.ndarray

    def take(self, rows: np.ndarray) -> "Placement":
        return Placement(*(part[rows] for part in self))

    def in_y(self, z: np.ndarray, side: int) -> np.ndarray:
        """Responses [..., q, k] as values of y, rounded toward a side."""
        return unscaled(np, z, self.shift[:, None], self.scale[:, None], side)

    def ends_in_y(self, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Ends [..., q, slots] of sets of responses as those of sets of y, rounded outward."""
        return unscaled_ends(np, lower, upper, self.shift[:, None], self.scale[:, None])
