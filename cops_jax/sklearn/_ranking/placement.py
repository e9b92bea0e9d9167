"""What every route gives: rows as its band sees them, and the way back to y."""

from typing import NamedTuple

import numpy as np


class Placement(NamedTuple):
    """Rows as the band sees them. Its response is (y - shift) / scale."""

    x: np.ndarray
    shift: np.ndarray
    scale: np.ndarray

    def take(self, rows: np.ndarray) -> "Placement":
        return Placement(*(part[rows] for part in self))

    def in_y(self, z: np.ndarray, side: int) -> np.ndarray:
        """Responses [..., q, k] as values of y, moved toward a side by more than the trip there and back rounds."""
        shift = self.shift[:, None]
        scaled = self.scale[:, None] * z
        error = 4 * np.finfo(np.float64).eps * (np.abs(shift) + np.where(np.isfinite(scaled), np.abs(scaled), 0))
        return shift + scaled + side * error


def in_units_of_y(lower: np.ndarray, upper: np.ndarray, placement: Placement) -> tuple[np.ndarray, np.ndarray]:
    """Ends [..., q, slots] in the band's units, mapped back and rounded outward. Unused slots stay so."""
    used = lower <= upper
    return np.where(used, placement.in_y(lower, -1), np.inf), np.where(used, placement.in_y(upper, 1), -np.inf)
