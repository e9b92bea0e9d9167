"""The densities that are stacked. Each gives Student `Mixtures` in NumPy and in standard scores, without their df."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from cops_jax._base.inputs import AnyArray
from cops_jax._core.learned.several import Mixtures, trusted_mixtures
from cops_jax.sklearn._learning.forests_and_lines import Examples, Forest
from cops_jax.sklearn._outputs.centre import root_of, whitened
from cops_jax.sklearn._outputs.experts import Experts, Points, clusters, improved, log_student
from cops_jax.sklearn._outputs.predictor import Outlook

_SMOOTHING = 0.4  # With components this many steps wide, neighbouring values of a rounded output melt into one.
_ROUNDS = 20
_GATED_ROUNDS = 8
_EVEN_SHARE = 0.02  # of a gate's weights, so that no component is ever ruled out


def log_density(mixtures: Mixtures, y: np.ndarray) -> np.ndarray:
    """[n] The log density of each row's mixture at its own y. The roots are lower triangular."""
    means: AnyArray = mixtures.means
    found = log_student((y[:, None] - means)[:, :, None], mixtures.roots)[0][..., 0]
    return logsumexp(found, b=mixtures.weights, axis=1)


class Known(NamedTuple):
    """The rows that a source learns from."""

    outlook: Outlook
    y: np.ndarray
    resolution: np.ndarray  # [d]: the step to which each output is rounded

    def take(self, rows: np.ndarray) -> "Known":
        return Known(self.outlook.take(rows), self.y[rows], self.resolution)


def _frame(outlook: Outlook, frame: str) -> tuple[np.ndarray, np.ndarray]:
    """The shift [n, d] and the scale [n, d] in z = (y - shift) / scale.

    A shape that stays put, such as a coastline, is "fixed". The others move with the centre, and grow with the spread
    of "all" outputs or with that of "each".
    """
    ones = np.ones(outlook.centre.shape)
    if frame == "fixed":
        return 0 * ones, ones
    return outlook.centre, outlook.spreads if frame == "each" else outlook.spread[:, None] * ones


def _terms(outlook: Outlook) -> np.ndarray:
    outputs = outlook.centre.shape[1]
    return np.column_stack([np.ones(len(outlook.centre)), outlook.inputs[:, -1 - outputs : -1]])


@dataclasses.dataclass(frozen=True)
class GatedExperts:
    """Components whose means follow the centre, and whose weights a forest gives."""

    frame: str
    experts: Experts
    overall: np.ndarray  # [K]: the weights over all rows
    gate: Forest | None  # None for a single component

    @classmethod
    def learn(cls, known: Known, seed: int, *, frame: str, components: int) -> "GatedExperts":
        shift, scale = _frame(known.outlook, frame)
        z = (known.y - shift) / scale
        narrowest = _SMOOTHING * known.resolution / np.median(scale, axis=0) + 1e-6
        terms = _terms(known.outlook)
        points = Points(z, terms if components > 1 or frame == "fixed" else terms[:, :1], narrowest)
        start = clusters(z if frame == "fixed" else whitened(z, root_of(z)), components, seed)
        experts, shares = improved(points, start, _ROUNDS)
        if len(experts.roots) == 1:
            return cls(frame, experts, np.ones(1), None)

        def gated(parts: np.ndarray, size: float) -> "GatedExperts":
            leaf = max(int(0.25 * len(z) ** 0.5), 5)
            gate = Forest.learn(Examples(known.outlook.inputs, parts.T), seed, leaf, size)
            return cls(frame, experts, parts.mean(axis=1), gate)

        experts, shares = improved(points, shares, _GATED_ROUNDS, gated(shares.parts, 0.5)._weights(known.outlook).T)
        return gated(shares.parts, 2)

    def __call__(self, outlook: Outlook) -> Mixtures:
        shift, scale = _frame(outlook, self.frame)
        slopes = self.experts.slopes
        means = (_terms(outlook)[:, : slopes.shape[1]] @ slopes).swapaxes(0, 1)
        roots = scale[:, None, :, None] * self.experts.roots
        return trusted_mixtures(self._weights(outlook), shift[:, None] + scale[:, None] * means, roots)

    def describe(self) -> dict[str, Any]:
        return {"source": "mixture", "frame": self.frame, "components": len(self.overall)}

    def _weights(self, outlook: Outlook) -> np.ndarray:
        if self.gate is None:
            return np.ones((len(outlook.centre), 1))
        return (1 - _EVEN_SHARE) * self.gate.predict(outlook.inputs) + _EVEN_SHARE * self.overall


@dataclasses.dataclass(frozen=True)
class LocalEllipsoid:
    """One component, whose scale matrix is that of the rows in a forest's leaves, drawn toward the overall one."""

    overall: GatedExperts
    forest: Forest  # for the lower triangle of u u^T, where u is the whitened residual
    shrinkage: float  # the share of the overall one

    @classmethod
    def learn(cls, known: Known, seed: int, *, frame: str, shrinkage: float) -> "LocalEllipsoid":
        overall = GatedExperts.learn(known, seed, frame=frame, components=1)
        around = overall(known.outlook)
        u = np.linalg.solve(around.roots[:, 0], (known.y - around.means[:, 0])[..., None])[..., 0]
        outputs = u.shape[1]
        u /= np.sqrt(np.maximum((u**2).sum(axis=1, keepdims=True) / (2 * outputs), 1))
        rows, columns = np.tril_indices(outputs)
        forest = Forest.learn(Examples(known.outlook.inputs, u[:, rows] * u[:, columns]), seed, 8 + 2 * outputs, 2)
        return cls(overall, forest, shrinkage)

    def __call__(self, outlook: Outlook) -> Mixtures:
        around = self.overall(outlook)
        outputs = outlook.centre.shape[1]
        local = np.zeros(around.roots.shape)  # Cholesky reads only the lower triangle.
        local[:, 0, *np.tril_indices(outputs)] = self.forest.predict(outlook.inputs)
        stretch = np.linalg.cholesky((1 - self.shrinkage) * local + self.shrinkage * np.eye(outputs))
        return trusted_mixtures(around.weights, around.means, around.roots @ stretch)

    def describe(self) -> dict[str, Any]:
        return self.overall.describe() | {"source": "local ellipsoid"}
