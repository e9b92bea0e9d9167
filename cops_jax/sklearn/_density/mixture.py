"""The form that every source of a density gives: for each row, a mixture of Student's t with 7 degrees of freedom.

That is nearly normal in its bulk, and its tails leave no y without a density.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cops_jax._core.learned import Curves, trusted_curves
from cops_jax.sklearn._density.context import Frame

FREEDOM = 7
PEAK = math.gamma((FREEDOM + 1) / 2) / (math.gamma(FREEDOM / 2) * math.sqrt(FREEDOM * math.pi))

_NODES = 80  # that follow the components
_OFFSETS = np.array([-4.5, -3, -2, -1.2, -0.4, 0.4, 1.2, 2, 3, 4.5])  # of a component's marks, in its scales
_TAIL = 0.1 * 4.0 ** np.arange(8)  # the further nodes on each side, as multiples of the span of the others
_REFINEMENTS = 4
_ADDED_NODES = 8  # by each
_VALUES_AT_ONCE = 2**16
_LEVELS = 2**32  # across a row's values, among which an order tells them apart


def bell(u: Any) -> Any:
    """Student's density, (1 + u^2 / 7)^-4 times its peak."""
    root = 1 / (1 + u * u / FREEDOM)
    square = root * root
    return PEAK * square * square


class Mixture(NamedTuple):
    """Each field is [rows, components]."""

    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Mixture":
        return Mixture(*(field[rows] for field in self))

    def moved(self, shift: np.ndarray, scale: np.ndarray) -> "Mixture":
        """The mixture of shift + scale * y."""
        return Mixture(self.weights, shift[:, None] + scale[:, None] * self.means, scale[:, None] * self.scales)

    def in_y(self, frame: Frame) -> "Mixture":
        """From the units of this frame."""
        return self.moved(frame.shift, frame.scale)

    def at(self, y: np.ndarray) -> np.ndarray:
        """The density at each row's own values y [rows, k]."""
        found = np.empty(y.shape)
        step = max(_VALUES_AT_ONCE // (y.shape[1] * self.weights.shape[1]), 1)
        for start in range(0, len(y), step):
            rows = slice(start, start + step)
            weights, means, scales = self.take(rows)
            u = (y[rows, :, None] - means[:, None]) * (1 / scales[:, None])
            found[rows] = (bell(u) @ (weights / scales)[:, :, None])[..., 0]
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
        """With a node more in each of the segments whose area is most in doubt, a third of the way down its slope."""
        rises = np.diff(values)
        widths = np.diff(nodes)
        doubt = np.abs(rises) * widths
        doubtful = (_in_order(-doubt) if portable else np.argpartition(-doubt, _ADDED_NODES))[:, :_ADDED_NODES]
        added = np.take_along_axis(nodes[:, :-1] + widths * np.where(rises > 0, 2 / 3, 1 / 3), doubtful, axis=1)
        nodes = np.hstack([nodes, added])
        values = np.hstack([values, self.at(added)])
        order = np.argsort(nodes, kind="stable")
        return trusted_curves(*(np.take_along_axis(part, order, axis=1) for part in (nodes, values)))


def _in_order(values: np.ndarray) -> np.ndarray:
    """The places that sort each row. Values that tie, or would but for rounding, keep their order."""
    above_least = values - values.min(axis=1, keepdims=True)
    span = np.maximum(above_least.max(axis=1, keepdims=True), np.finfo(values.dtype).tiny)
    return np.argsort(np.rint(above_least / span * _LEVELS), axis=1, kind="stable")
