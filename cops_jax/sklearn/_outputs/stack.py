"""The densities that are stacked. Each gives Student `Mixtures` in NumPy and in standard scores, without their df."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from cops_jax._base.inputs import AnyArray
from cops_jax._host.api.mixtures import Mixtures, trusted_mixtures
from cops_jax._host.threads import map_in_threads
from cops_jax.sklearn._density.stacking import faded_shares, kept_sources, likeliest_shares, mixed
from cops_jax.sklearn._learning.forests_and_lines import Examples, Forest
from cops_jax.sklearn._outputs.experts import Experts, Observations, clusters, improved, log_student
from cops_jax.sklearn._outputs.forecaster import JointForecast, root_of, whitened

_SMOOTHING = 0.4  # With components this many steps wide, neighbouring values of a rounded output melt into one.
_ROUNDS = 20
_GATED_ROUNDS = 8
_EVEN_SHARE = 0.02  # of a gate's weights, so that no component is ever ruled out

_COMPONENTS = {"fixed": (1, 4, 12, 32), "all": (3, 8, 20), "each": (1, 4)}
_FEWEST_ROWS = 30  # to choose among sources
_HELD_OUT = 600  # Folds are held out, one after another, until so many rows have been.


def log_density(mixtures: Mixtures, y: np.ndarray) -> np.ndarray:
    """[n] The log density of each row's mixture at its own y. The roots are lower triangular."""
    means: AnyArray = mixtures.means
    found = log_student((y[:, None] - means)[:, :, None], mixtures.roots)[0][..., 0]
    return logsumexp(found, b=mixtures.weights, axis=1)


class TrainingRows(NamedTuple):
    """The rows that a source learns from."""

    forecast: JointForecast
    y: np.ndarray
    resolution: np.ndarray  # [d]: the step to which each output is rounded

    def take(self, rows: np.ndarray) -> "TrainingRows":
        return TrainingRows(self.forecast.take(rows), self.y[rows], self.resolution)


def _frame(forecast: JointForecast, frame: str) -> tuple[np.ndarray, np.ndarray]:
    """The shift [n, d] and the scale [n, d] in z = (y - shift) / scale.

    A shape that stays put, such as a coastline, is "fixed". The others move with the centre, and grow with the spread
    of "all" outputs or with that of "each".
    """
    ones = np.ones(forecast.centre.shape)
    if frame == "fixed":
        return 0 * ones, ones
    return forecast.centre, forecast.spreads if frame == "each" else forecast.spread[:, None] * ones


def _terms(forecast: JointForecast) -> np.ndarray:
    outputs = forecast.centre.shape[1]
    return np.column_stack([np.ones(len(forecast.centre)), forecast.inputs[:, -1 - outputs : -1]])


@dataclasses.dataclass(frozen=True)
class GatedExperts:
    """Components whose means follow the centre, and whose weights a forest gives."""

    frame: str
    experts: Experts
    overall: np.ndarray  # [K]: the weights over all rows
    gate: Forest | None  # None for a single component

    @classmethod
    def learn(cls, known: TrainingRows, seed: int, *, frame: str, components: int) -> "GatedExperts":
        shift, scale = _frame(known.forecast, frame)
        z = (known.y - shift) / scale
        narrowest = _SMOOTHING * known.resolution / np.median(scale, axis=0) + 1e-6
        terms = _terms(known.forecast)
        points = Observations(z, terms if components > 1 or frame == "fixed" else terms[:, :1], narrowest)
        start = clusters(z if frame == "fixed" else whitened(z, root_of(z)), components, seed)
        experts, responsibilities = improved(points, start, _ROUNDS)
        if len(experts.roots) == 1:
            return cls(frame, experts, np.ones(1), None)

        def gated(posterior: np.ndarray, size: float) -> "GatedExperts":
            leaf = max(int(0.25 * len(z) ** 0.5), 5)
            gate = Forest.learn(Examples(known.forecast.inputs, posterior.T), seed, leaf, size)
            return cls(frame, experts, posterior.mean(axis=1), gate)

        experts, responsibilities = improved(
            points, responsibilities, _GATED_ROUNDS, gated(responsibilities.posterior, 0.5)._weights(known.forecast).T
        )
        return gated(responsibilities.posterior, 2)

    def __call__(self, forecast: JointForecast) -> Mixtures:
        shift, scale = _frame(forecast, self.frame)
        slopes = self.experts.slopes
        means = (_terms(forecast)[:, : slopes.shape[1]] @ slopes).swapaxes(0, 1)
        roots = scale[:, None, :, None] * self.experts.roots
        return trusted_mixtures(self._weights(forecast), shift[:, None] + scale[:, None] * means, roots)

    def describe(self) -> dict[str, Any]:
        return {"source": "mixture", "frame": self.frame, "components": len(self.overall)}

    def _weights(self, forecast: JointForecast) -> np.ndarray:
        if self.gate is None:
            return np.ones((len(forecast.centre), 1))
        return (1 - _EVEN_SHARE) * self.gate.predict(forecast.inputs) + _EVEN_SHARE * self.overall


@dataclasses.dataclass(frozen=True)
class LocalEllipsoid:
    """One component, whose scale matrix is that of the rows in a forest's leaves, drawn toward the overall one."""

    overall: GatedExperts
    forest: Forest  # for the lower triangle of u u^T, where u is the whitened residual
    shrinkage: float  # the share of the overall one

    @classmethod
    def learn(cls, known: TrainingRows, seed: int, *, frame: str, shrinkage: float) -> "LocalEllipsoid":
        overall = GatedExperts.learn(known, seed, frame=frame, components=1)
        around = overall(known.forecast)
        u = np.linalg.solve(around.roots[:, 0], (known.y - around.means[:, 0])[..., None])[..., 0]
        outputs = u.shape[1]
        u /= np.sqrt(np.maximum((u**2).sum(axis=1, keepdims=True) / (2 * outputs), 1))
        rows, columns = np.tril_indices(outputs)
        forest = Forest.learn(Examples(known.forecast.inputs, u[:, rows] * u[:, columns]), seed, 8 + 2 * outputs, 2)
        return cls(overall, forest, shrinkage)

    def __call__(self, forecast: JointForecast) -> Mixtures:
        around = self.overall(forecast)
        outputs = forecast.centre.shape[1]
        local = np.zeros(around.roots.shape)  # Cholesky reads only the lower triangle.
        local[:, 0, *np.tril_indices(outputs)] = self.forest.predict(forecast.inputs)
        stretch = np.linalg.cholesky((1 - self.shrinkage) * local + self.shrinkage * np.eye(outputs))
        return trusted_mixtures(around.weights, around.means, around.roots @ stretch)

    def describe(self) -> dict[str, Any]:
        return self.overall.describe() | {"source": "local ellipsoid"}


@dataclasses.dataclass(frozen=True)
class JointStack:
    """The density of several outputs: its sources, mixed in the shares that make held-out rows most likely."""

    sources: list[GatedExperts | LocalEllipsoid]
    shares: np.ndarray

    @classmethod
    def learn(cls, known: TrainingRows, folds: np.ndarray, seed: int) -> "JointStack":
        learners = list(_learners(*known.y.shape))
        if len(folds) < _FEWEST_ROWS or not folds.max():
            return cls([learners[0](known, seed)], np.ones(1))
        n_folds = np.searchsorted(np.bincount(folds).cumsum()[:-1], _HELD_OUT) + 1

        def held_out(learn: Callable[[TrainingRows, int], Any]) -> np.ndarray:
            found = []
            for fold in range(n_folds):
                source = learn(known.take(folds != fold), seed + fold)
                unseen = known.take(folds == fold)
                found.append(log_density(source(unseen.forecast), unseen.y))
            return np.concatenate(found)

        log_densities = np.column_stack(map_in_threads(held_out, learners))
        shares = likeliest_shares(np.exp(log_densities - log_densities.max(axis=1, keepdims=True)) + 1e-12)
        kept = kept_sources(shares)
        return cls(map_in_threads(lambda place: learners[place](known, seed), kept), shares[kept])

    def report(self) -> list[dict[str, Any]]:
        return [
            source.describe() | {"share": float(own)} for source, own in zip(self.sources, self.shares, strict=True)
        ]

    def __call__(self, forecast: JointForecast) -> Mixtures:
        return mixed([source(forecast) for source in self.sources], faded_shares(self.shares, forecast.trust))


def _learners(rows: int, outputs: int) -> Iterator[Callable[[TrainingRows, int], Any]]:
    yield functools.partial(GatedExperts.learn, frame="all", components=1)
    for frame in ("all", "each"):
        yield functools.partial(LocalEllipsoid.learn, frame=frame, shrinkage=0.15)
    for frame, counts in _COMPONENTS.items():
        for count in counts:
            # A component has about 1.5 (d + 1)^2 parameters. Two for each row are the most that are tried.
            if count == 1 or count * 1.5 * (outputs + 1) ** 2 <= 2 * rows:
                yield functools.partial(GatedExperts.learn, frame=frame, components=count)
