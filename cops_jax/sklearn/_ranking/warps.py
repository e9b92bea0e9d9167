"""Scores from a learned density's distribution function F: one for centiles, and one for single intervals.

Each is a rising function z(y) for each row, so a rank of z is as valid as one of a residual.

    for centiles:   z = log(F / (1 - F))
    for intervals:  z = log(F / r) up to F = r, and log((1 - r) / (1 - F)) beyond

{|z| <= t} is an interval that leaves out exp(-t) of the density, and the share r of that below it. Those intervals are
nested, and r is chosen so that the one at the fit's alpha is the shortest.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from cops_jax._base.inputs import AnyArray
from cops_jax._host.api.curves import Curves, trusted_curves
from cops_jax.sklearn._ranking.model_route import Placement

_SHARES = np.linspace(0, 1, 33)[1:-1]  # the r that are tried
_AS_SHORT = 0.005  # Intervals within about this share of the shortest count too, so that r moves smoothly with x.
_STEP = 2.0**-24  # z is rounded to this, so that rows tie in any batch.
_FARTHEST = 1000.0  # beyond the logarithm of any float


class Tails(NamedTuple):
    """Each curve's inner nodes, and the shares of its area below and above each."""

    nodes: np.ndarray
    below: np.ndarray
    above: np.ndarray

    @classmethod
    def of(cls, curves: Curves, placement: Placement, middle: float, unit: float) -> "Tails":
        """From curves of (y - middle) / unit. The nodes are in the placement's units."""
        nodes = np.asarray(curves.nodes)
        values = np.asarray(curves.values)
        areas = np.diff(nodes) * (values[:, 1:] + values[:, :-1])
        areas = areas / areas.sum(axis=1, keepdims=True) + 1e-300
        placed = (nodes[:, 1:-1] - ((placement.shift - middle) / unit)[:, None]) * (unit / placement.scale)[:, None]
        return cls(placed, np.cumsum(areas, axis=1)[:, :-1], np.cumsum(areas[:, ::-1], axis=1)[:, -2::-1])


class Warp(NamedTuple):
    """A `Placement` whose response then goes through a rising broken line for each row. It is flat beyond its nodes."""

    x: np.ndarray
    shift: np.ndarray
    scale: np.ndarray
    nodes: np.ndarray  # [q, G]
    heights: np.ndarray

    @classmethod
    def for_centiles(cls, tails: Tails, placement: Placement) -> "Warp":
        return cls(*placement, tails.nodes, np.log(tails.below / tails.above))

    def take(self, rows: np.ndarray) -> "Warp":
        return Warp(*(part[rows] for part in self))

    def z(self, y: np.ndarray) -> np.ndarray:
        """The responses of each row's y [q] or [q, k]."""
        plain = self._placement.z(y)
        found = [np.interp(*own) for own in zip(plain, self.nodes, self.heights, strict=True)]
        return np.round(np.reshape(found, y.shape) / _STEP) * _STEP

    def in_y(self, z: np.ndarray, side: int) -> np.ndarray:
        """Responses [..., q, k] as values of y, rounded toward a side."""
        z = np.broadcast_to(z, (*z.shape[:-2], len(self.x), z.shape[-1])) + side * 2 * _STEP
        plain = np.empty(z.shape)
        beyond = {"right": np.inf} if side > 0 else {"left": -np.inf}
        for row, (heights, nodes) in enumerate(zip(self.heights, self.nodes, strict=True)):
            plain[..., row, :] = np.interp(z[..., row, :], heights, nodes, **beyond)
        return self._placement.in_y(plain, side)

    def ends_in_y(self, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Ends [..., q, slots] of sets of responses as those of sets of y, rounded outward."""
        is_used = lower <= upper
        return np.where(is_used, self.in_y(lower, -1), np.inf), np.where(is_used, self.in_y(upper, 1), -np.inf)

    @property
    def _placement(self) -> Placement:
        return Placement(self.x, self.shift, self.scale)


@dataclasses.dataclass(frozen=True)
class IntervalRule:
    """Intervals are to be shortest at this alpha, and only their part within this range of y counts."""

    alpha: float
    low: float
    high: float

    def warp(self, tails: Tails, placement: Placement) -> Warp:
        share = self._best_share(tails, placement)[:, None]
        heights = np.where(tails.below < share, np.log(tails.below / share), np.log((1 - share) / tails.above))
        return Warp(*placement, tails.nodes, heights)

    def shortest(self, tails: Tails, placement: Placement) -> np.ndarray:
        """[2, q] The ends of each row's shortest interval, in the placement's units."""
        return self._ends(tails, self._best_share(tails, placement)[:, None])[..., 0]

    def _best_share(self, tails: Tails, placement: Placement) -> np.ndarray:
        ends = self._ends(tails, np.tile(_SHARES, (len(tails.nodes), 1)))
        lower, upper = ends.clip(*(placement.z(np.full((ends.shape[1], 1), end)) for end in (self.low, self.high)))
        lengths = upper - lower + 1e-9 * (ends[1] - ends[0]) + 1e-300
        return softmax(-lengths / lengths.min(axis=1, keepdims=True) / _AS_SHORT, axis=1) @ _SHARES

    def _ends(self, tails: Tails, shares: np.ndarray) -> np.ndarray:
        """[2, q, k] For each r of `shares` [q, k]."""
        levels = self.alpha * shares[:, None] + np.array([[0], [1 - self.alpha]])
        found = [np.interp(*own) for own in zip(levels, tails.below, tails.nodes, strict=True)]
        return np.reshape(found, levels.shape).transpose(1, 0, 2)


def tents(rows: int) -> Curves:
    """Densities whose score ranks |z|, so that a `LearnedBand` serves."""
    return trusted_curves(np.array([-_FARTHEST, 0, _FARTHEST]), np.tile([0.0, 1.0, 0.0], (rows, 1)))
