"""What a source of a density sees of each row, and what it gives: a mixture of Student's t with 7 degrees of freedom.

That law is nearly normal in its bulk, and its tails leave no y without a density. All is in standard scores of x and y.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cops_jax._base import AnyArray
from cops_jax._host.api.curves import Curves, trusted_curves
from cops_jax.sklearn._learning.learner import SMOOTHING

DF = 7
PEAK = math.gamma((DF + 1) / 2) / (math.gamma(DF / 2) * math.sqrt(DF * math.pi))

_NODES = 80  # that follow the components
_OFFSETS = np.array([-4.5, -3, -2, -1.2, -0.4, 0.4, 1.2, 2, 3, 4.5])  # of a component's marks, in its scales
_TAIL = 0.1 * 4.0 ** np.arange(8)  # the further nodes on each side, as multiples of the span of the others
_REFINEMENTS = 4
_ADDED_NODES = 8  # by each
_VALUES_AT_ONCE = 2**16
_LEVELS = 2**32  # across a row's values, among which an order tells them apart


class Units(NamedTuple):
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

    def inputs(self) -> np.ndarray:
        return np.column_stack([self.x, self.centre, np.log(self.spread)])

    def units(self, of_residual: bool) -> Units:
        """The units of the scaled residual, for a shape that moves with the centre; or of y, for one that stays."""
        shift = self.centre if of_residual else np.zeros(len(self.x))
        scale = self.size * self.spread if of_residual else np.ones(len(self.x))
        return Units(shift, scale, SMOOTHING * self.resolution / scale)


def student_density(u: AnyArray) -> AnyArray:
    """Student's density, (1 + u^2 / 7)^-4 times its peak."""
    root = 1 / (1 + u * u / DF)
    square = root * root
    return PEAK * square * square


class Mixture(NamedTuple):
    """A mixture of one output for each row. Each field is [rows, components]."""

    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Mixture":
        return Mixture(*(field[rows] for field in self))

    def moved(self, shift: np.ndarray, scale: np.ndarray) -> "Mixture":
        """The mixture of shift + scale * y."""
        return Mixture(self.weights, shift[:, None] + scale[:, None] * self.means, scale[:, None] * self.scales)

    def in_y(self, units: Units) -> "Mixture":
        """Turn a mixture of z in these units into one of y."""
        return self.moved(units.shift, units.scale)

    def at(self, y: np.ndarray) -> np.ndarray:
        """The density at each row's own values y [rows, k]."""
        found = np.empty(y.shape)
        step = max(_VALUES_AT_ONCE // (y.shape[1] * self.weights.shape[1]), 1)
        for start in range(0, len(y), step):
            rows = slice(start, start + step)
            weights, means, scales = self.take(rows)
            u = (y[rows, :, None] - means[:, None]) * (1 / scales[:, None])
            found[rows] = (student_density(u) @ (weights / scales)[:, :, None])[..., 0]
        return found

    def as_curves(self, *, portable: bool = True) -> Curves:
        """Broken lines through the densities, with nodes that are close where a component is narrow.

        Each component marks a few points across its bulk, and the nodes are quantiles of all marks. A mark counts by
        the root of its component's weight, so that light components are drawn too.

        The nodes jump when two marks that tie change places. Unless they are `portable`, ties fall as NumPy's plain
        sort has them, which differs between instruction sets. Fits from before pickle state 3 keep their sets that way.
        """
        rows = len(self.weights)
        marks = (self.means[:, :, None] + self.scales[:, :, None] * _OFFSETS).reshape(rows, -1)
        order = _in_order(marks) if portable else np.argsort(marks, axis=1)
        marks = np.take_along_axis(marks, order, axis=1)
        counted = np.take_along_axis(np.sqrt(self.weights), order // len(_OFFSETS), axis=1)
        ranks = np.cumsum(counted, axis=1) - counted / 2
        levels = (np.arange(_NODES) + 0.5) / _NODES
        inner = np.array([np.interp(levels * own[-1], own, where) for own, where in zip(ranks, marks, strict=True)])
        span = np.maximum(np.ptp(inner, axis=1), self.scales.min(axis=1) + 1e-9 * np.abs(inner[:, 0]))
        tail = span[:, None] * _TAIL
        nodes = np.sort(np.hstack([inner[:, :1] - tail, inner, inner[:, -1:] + tail]))
        curves: Any = trusted_curves(nodes, self.at(nodes))
        for _ in range(_REFINEMENTS):
            curves = self._refined(curves.nodes, curves.values, portable)
        return curves

    def _refined(self, nodes: np.ndarray, values: np.ndarray, portable: bool) -> Curves:
        """Add a node to each of the segments whose area is least certain, a third of the way down its slope."""
        rises = np.diff(values)
        widths = np.diff(nodes)
        uncertainty = np.abs(rises) * widths
        worst_first = _in_order(-uncertainty) if portable else np.argpartition(-uncertainty, _ADDED_NODES)
        refined = worst_first[:, :_ADDED_NODES]
        added = np.take_along_axis(nodes[:, :-1] + widths * np.where(rises > 0, 2 / 3, 1 / 3), refined, axis=1)
        nodes = np.hstack([nodes, added])
        values = np.hstack([values, self.at(added)])
        order = np.argsort(nodes, kind="stable")
        return trusted_curves(*(np.take_along_axis(part, order, axis=1) for part in (nodes, values)))


def _in_order(values: np.ndarray) -> np.ndarray:
    """The places that sort each row. Values that tie, or would but for rounding, keep their order."""
    above_least = values - values.min(axis=1, keepdims=True)
    span = np.maximum(above_least.max(axis=1, keepdims=True), np.finfo(values.dtype).tiny)
    return np.argsort(np.rint(above_least / span * _LEVELS), axis=1, kind="stable")
