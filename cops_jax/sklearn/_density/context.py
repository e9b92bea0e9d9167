"""What a source of a density sees of each row. All of it is in standard scores of x and y."""

from typing import NamedTuple

import numpy as np

_SMOOTHING = 0.6  # With components this many steps wide, neighbouring values of a rounded y melt into one.


class Frame(NamedTuple):
    """For each row, the units in which a source describes y: z = (y - shift) / scale."""

    shift: np.ndarray
    scale: np.ndarray
    narrowest: np.ndarray  # the least scale of a component, in these units

    def z(self, y: np.ndarray) -> np.ndarray:
        return (y - self.shift) / self.scale


class Context(NamedTuple):
    """Some rows, with the forecast for each."""

    x: np.ndarray  # [n, features]
    centre: np.ndarray
    spread: np.ndarray  # about 1
    size: float  # of a residual where the spread is 1
    resolution: float  # the step to which y is rounded

    def take(self, rows: np.ndarray | slice) -> "Context":
        return self._replace(x=self.x[rows], centre=self.centre[rows], spread=self.spread[rows])

    def inputs(self, with_forecast: bool = True) -> np.ndarray:
        return np.column_stack([self.x, self.centre, np.log(self.spread)]) if with_forecast else self.x

    def frame(self, of_residual: bool) -> Frame:
        """The scaled residual, which suits a shape that moves with the centre; or y, which suits one that stays."""
        shift = self.centre if of_residual else np.zeros(len(self.x))
        scale = self.size * self.spread if of_residual else np.ones(len(self.x))
        return Frame(shift, scale, _SMOOTHING * self.resolution / scale)
