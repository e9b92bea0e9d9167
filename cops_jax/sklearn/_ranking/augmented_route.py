"""Letting the ranked rows teach the centre too. Section 7 of docs/method/derivation.md derives it.

The scaled residuals z are taken as a Gaussian process, whose kernel the training rows fixed, given those rows. Each
ranked row and the new pair is then predicted from all the others. Its score is |r - middle| / half, where r is that
leave-one-out residual, and middle +- half is the interval in which the training rows expect its z.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from cops_jax._core.learner import Hyperparameters
from cops_jax._core.level_sets import Sets
from cops_jax._core.ranks import required_rank
from cops_jax.learned import Curves
from cops_jax.sklearn._learning.forecaster import Forecast, Forecaster
from cops_jax.sklearn._learning.inputs import Inputs
from cops_jax.sklearn._learning.process import ROWS_AT_ONCE, TrainedProcess, covariance, flat, variances
from cops_jax.sklearn._learning.standard_scores import unit_of
from cops_jax.sklearn._ranking.model_trials import Performance

_LEAST_GAIN = 0.01
_SMALLEST_SIZE = 1e-6  # in standard scores. Smaller residuals may be no more than rounding.
_SPLITS = np.linspace(0, 1, 33)[1:-1]  # of alpha between the two tails
_TIED = 1e-5  # Scores tie within so much, and so much of themselves. Rounding moves them by far less.


class Expected(NamedTuple):
    """What the training rows say of some rows."""

    x: np.ndarray  # standardised
    bins: np.ndarray
    middle: np.ndarray  # of an interval for z
    half: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Expected":
        return Expected(*(column[rows] for column in self))


@dataclasses.dataclass(frozen=True)
class ResidualScale:
    """z = (y - centre) / (size * spread), and the chance of a miss that the intervals for it are made for."""

    size: float
    alpha: float

    def z(self, y: np.ndarray, forecast: Forecast) -> np.ndarray:
        return (y - forecast.centre) / (self.size * forecast.spread)

    def expected(
        self, forecaster: Forecaster, numbers: np.ndarray, forecast: Forecast, bins: np.ndarray, curves: Curves | None
    ) -> Expected:
        """The shortest interval of each row's density; or with none, an interval around the centre."""
        x = forecaster.features(numbers)
        if curves is None:
            return Expected(x, bins, np.zeros(len(x)), np.ones(len(x)))
        lower, upper = _shortest_intervals(curves, self.alpha)
        scale = self.size / forecaster.unit * forecast.spread
        middle = ((lower + upper) / 2 - forecaster.standardised(forecast.centre)) / scale
        return Expected(x, bins, middle, np.maximum((upper - lower) / 2 / scale, _TIED))


def _shortest_intervals(curves: Curves, alpha: float) -> np.ndarray:
    """[2, q] The ends of the shortest interval that holds 1 - alpha of each curve's area."""
    nodes = np.asarray(curves.nodes)
    values = np.asarray(curves.values)
    areas = np.pad(np.cumsum(np.diff(nodes) * (values[:, 1:] + values[:, :-1]), axis=1), [(0, 0), (1, 0)])
    levels = np.stack([alpha * _SPLITS, alpha * _SPLITS + 1 - alpha])
    ends = np.array([np.interp(levels * own[-1], own, where) for own, where in zip(areas, nodes, strict=True)])
    return ends[np.arange(len(ends)), :, (ends[:, 1] - ends[:, 0]).argmin(axis=1)].T


class _Posterior(NamedTuple):
    """The process, given the training rows."""

    noise: float
    root: np.ndarray  # [n, n]: Cholesky's, of the training rows' covariance
    links: np.ndarray  # [n, m]: their covariance with the ranked rows, divided by the root
    precision: np.ndarray  # [m, m]: P, of the ranked rows


class _Votes(NamedTuple):
    """For queries [q] and the ranked rows [m] of their bin. A query's signed score is u = (z - shift) / half."""

    shift: np.ndarray  # [q]
    intercept: np.ndarray  # [q, m]: A >= 0. A ranked row's score is |A + B u|.
    slope: np.ndarray  # [q, m]: B

    def reach(self, side: int, lean: int) -> np.ndarray:
        """[q, m] Up to which side * u each row scores at least as the query does, with ties taken in or left out."""
        gap = 1 - side * self.slope - lean * _TIED
        is_bounded = np.abs(self.slope) < 1 - 2 * _TIED
        return np.where(is_bounded, (self.intercept + lean * _TIED) / np.where(is_bounded, gap, 1), np.inf)


@dataclasses.dataclass(frozen=True)
class AugmentedRoute:
    """The ranked rows' z, and the process that predicts each from the others."""

    inputs: Inputs
    kernel: Hyperparameters
    scale: ResidualScale
    training: np.ndarray  # [n, D] encoded
    ranked: np.ndarray  # [m, D]
    z: np.ndarray  # [m]
    bins: np.ndarray  # [m]: -1 for a row that only teaches
    middle: np.ndarray
    half: np.ndarray

    @classmethod
    def of(cls, trained: TrainedProcess, scale: ResidualScale, ranked: Expected, z: np.ndarray) -> "AugmentedRoute":
        inputs = trained.mean.inputs
        process = trained.mean.process
        encoded = flat(inputs(ranked.x))
        return cls(inputs, process.hyperparameters, scale, process.inputs[0], encoded, z, *ranked[1:])

    def sets(self, asked: Expected, alpha: np.ndarray, slots: int) -> Sets:
        """Each query's interval of z. It ends where fewer rows than needed are left to vote for it."""
        lower = np.full((alpha.size, len(asked.x), slots), np.inf)
        upper = -lower
        for rows, votes in self._votes(asked):
            needed = required_rank(alpha.reshape(-1), votes.slope.shape[1])
            for ends, side in ((lower, -1), (upper, 1)):
                ascending = np.sort(np.pad(votes.reach(side, 1), [(0, 0), (0, 1)], constant_values=np.inf))
                ends[:, rows, 0] = votes.shift + side * asked.half[rows] * ascending[:, -1 - needed].T
        shape = *alpha.shape, len(asked.x), slots
        return Sets(lower.reshape(shape), upper.reshape(shape), np.zeros(shape[:-1], bool))  # type: ignore[arg-type]

    def p_values(self, asked: Expected, z: np.ndarray, draws: np.ndarray | float) -> np.ndarray:
        """[q] The share of rows that score above the pair, and of itself and its ties `draws` times theirs."""
        found = np.empty(len(z))
        draws = np.broadcast_to(draws, z.shape)
        for rows, votes in self._votes(asked):
            with np.errstate(over="ignore"):
                u = ((z[rows] - votes.shift) / asked.half[rows])[:, None]
            above, tied_or_above = (
                ((-votes.reach(-1, lean) <= u) & (u <= votes.reach(1, lean))).sum(axis=1) for lean in (-1, 1)
            )
            found[rows] = (above + draws[rows] * (1 + tied_or_above - above)) / (1 + votes.slope.shape[1])
        return found

    @functools.cached_property
    def _posterior(self) -> _Posterior:
        training = self.training.astype(np.float64)
        noise = float(self.kernel.noise_beside(variances(self.kernel, training)))
        root = cholesky(covariance(self.kernel, training, training) + noise * np.eye(len(training)), lower=True)
        links = solve_triangular(root, covariance(self.kernel, training, self.ranked), lower=True)
        left = covariance(self.kernel, self.ranked, self.ranked) - links.T @ links
        return _Posterior(noise, root, links, np.linalg.inv(left + noise * np.eye(len(left))))

    def _votes(self, asked: Expected) -> Iterator[tuple[np.ndarray, _Votes]]:
        """Some queries of one bin at a time."""
        for number in np.unique(asked.bins):
            own = np.flatnonzero(asked.bins == number)
            voters = np.flatnonzero(self.bins == number)
            for rows in np.split(own, range(ROWS_AT_ONCE, len(own), ROWS_AT_ONCE)):
                yield rows, self._votes_of(voters, asked.take(rows))

    def _votes_of(self, voters: np.ndarray, asked: Expected) -> _Votes:
        noise, root, links, precision = self._posterior
        encoded = flat(self.inputs(asked.x))
        with_training = covariance(self.kernel, encoded, self.training.astype(np.float64))
        own_links = solve_triangular(root, with_training.T, lower=True, check_finite=False).T
        k = covariance(self.kernel, encoded, self.ranked) - own_links @ links
        v = k @ precision
        signal = variances(self.kernel, encoded) - np.square(own_links).sum(axis=1) - (k * v).sum(axis=1)
        variance = np.maximum(signal, 0)[:, None] + noise

        # The pair's residual is t = z - v . Z, and row i's is (w_i - v_i t / s^2) / (P_ii + v_i^2 / s^2), with w = P Z.
        diagonal = precision.diagonal()[voters] + np.square(v[:, voters]) / variance
        at_zero = (precision @ self.z)[voters] / diagonal
        per_t = -v[:, voters] / variance / diagonal
        intercept = (at_zero + per_t * asked.middle[:, None] - self.middle[voters]) / self.half[voters]
        slope = per_t * asked.half[:, None] / self.half[voters]
        return _Votes(v @ self.z + asked.middle, np.abs(intercept), np.where(intercept < 0, -slope, slope))


class Teacher(NamedTuple):
    """The process from which the ranked rows would gain the most."""

    process: TrainedProcess
    scale: ResidualScale
    factor: float  # by which it shrinks the residuals

    @classmethod
    def choose(
        cls, processes: Sequence[TrainedProcess], folds: np.ndarray, y: np.ndarray, forecast: Forecast, alpha: float
    ) -> "Teacher | None":
        """Choose on the training rows. None means that they show no gain."""
        scale = ResidualScale(float(np.mean(np.abs(y - forecast.centre) / forecast.spread)), alpha)
        if not processes or scale.size <= _SMALLEST_SIZE * unit_of(y):
            return None
        factors = [_shrinkage(process, scale.z(y, forecast), folds) for process in processes]
        best = int(np.argmin(factors))
        return cls(processes[best], scale, factors[best]) if factors[best] < 1 - _LEAST_GAIN else None

    def performance(self, expected: Expected, y: np.ndarray, forecast: Forecast) -> Performance:
        """How the intervals of these training rows turn out, if they are ranked among themselves and then shrunk."""
        scores = np.abs(self.scale.z(y, forecast) - expected.middle) / expected.half
        thresholds = np.empty(len(y))
        for number in np.unique(expected.bins):
            own = expected.bins == number
            ascending = np.append(np.sort(scores[own]), np.inf)
            thresholds[own] = ascending[-1 - required_rank(self.scale.alpha, own.sum())]
        lengths = 2 * thresholds * expected.half * self.scale.size * forecast.spread * self.factor
        return Performance.of(lengths, np.ones(len(y)), scores <= thresholds, thresholds < np.inf, list(forecast))


def _shrinkage(trained: TrainedProcess, z: np.ndarray, folds: np.ndarray) -> float:
    """The factor by which the training rows' residuals shrink, if each fold in turn stands for the ranked rows."""
    if trained.precisions is None:
        return np.inf
    taught = np.empty(len(z))
    for fold, precision in enumerate(trained.precisions):
        taught[folds == fold] = precision @ z[folds == fold] / precision.diagonal()
    # The power 1.5 looks toward the tails, where sets end, and still lets no one row decide.
    return float((np.mean(np.abs(taught) ** 1.5) / np.mean(np.abs(z) ** 1.5)) ** (1 / 1.5))
