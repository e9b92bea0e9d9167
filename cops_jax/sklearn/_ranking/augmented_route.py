"""Letting the ranked rows teach the centre too. Section 7 of docs/method/derivation.md derives it.

The scaled residuals z are taken as a Gaussian process, whose kernel the training rows fixed, given those rows. Each
ranked row and the new pair is then predicted from all the others. Its score is |r - middle| / half, where r is that
leave-one-out residual, and middle +- half is the interval in which the training rows expect its z.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from cops_jax._core.learner import Hyperparameters, Process
from cops_jax._core.level_sets import Sets
from cops_jax._core.ranks import required_rank
from cops_jax.learned import Curves
from cops_jax.sklearn._learning.inputs import Inputs
from cops_jax.sklearn._learning.learner import LearnerParts
from cops_jax.sklearn._learning.process import ROWS_AT_ONCE, ProcessMean, TrainedProcess, covariance, flat, variances
from cops_jax.sklearn._ranking.learned_route import ForecastRows, thresholds_within
from cops_jax.sklearn._ranking.model_trials import Performance
from cops_jax.sklearn._ranking.warps import IntervalRule

_LEAST_GAIN = 0.01
_SMALLEST_SIZE = 1e-6  # in standard scores. Smaller residuals may be no more than rounding.
_STEEPEST = 0.99
_FARTHEST = 1e200
_FARTHEST_LESSON = 6.0  # in mean absolute residuals. One outlier must not move all other rows.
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
    """z = (y - centre) / (size * spread), and the rule for the interval in which it is expected."""

    size: float
    intervals: IntervalRule
    limit: float = _FARTHEST_LESSON  # to which a z is clipped where it predicts other rows

    def expected(self, rows: ForecastRows, curves: Curves | None) -> Expected:
        """The shortest interval of each row's density; or with none, an interval around the centre."""
        x = rows.forecaster.features(rows.numbers)
        if curves is None:
            return Expected(x, rows.bins, np.zeros(len(x)), np.ones(len(x)))
        placement = rows.residuals(self.size)
        lower, upper = self.intervals.shortest(rows.tails(curves, placement), placement)
        return Expected(x, rows.bins, (lower + upper) / 2, np.maximum((upper - lower) / 2, _TIED))


class _Posterior(NamedTuple):
    """The process, given the training rows."""

    noise: float
    root: np.ndarray  # [n, n]: Cholesky's, of the training rows' covariance
    links: np.ndarray  # [n, m]: their covariance with the ranked rows, divided by the root
    precision: np.ndarray  # [m, m]: P, of the ranked rows


class _Votes(NamedTuple):
    """For queries [q] and the ranked rows [m] of their bin. A query's signed score is u = (z - shift) / half."""

    shift: np.ndarray  # [q]
    intercept: np.ndarray  # [q, m]: A. A ranked row's score is |A + B clip(u)|.
    slope: np.ndarray  # [q, m]: B
    limits: np.ndarray  # [2, q, 1] of that clip

    def reach(self, side: int, lean: int) -> np.ndarray:
        """[q, m] Up to which side * u each row scores at least as the query does, with ties taken in or left out."""
        is_gentle = np.abs(self.slope) < _STEEPEST
        slope = np.where(is_gentle, self.slope, 0)
        # The scores meet where u = s (A + B clip(u)), once for each sign s.
        meetings = [
            side * sign * (self.intercept + slope * (sign * self.intercept / (1 - sign * slope)).clip(*self.limits))
            for sign in (-1, 1)
        ]
        highest = np.abs(self.intercept + self.slope * self.limits).max(axis=0)
        reach = np.where(is_gentle, np.maximum(*meetings), highest)
        return reach + lean * _TIED * (1 + reach) / (1 - np.abs(slope))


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

    def mean(self) -> ProcessMean:
        """The process's mean given the ranked rows, which is what they add to a centre, in spreads."""
        _, root, links, precision = self._posterior
        w = precision @ self._lessons
        dual = np.append(-solve_triangular(root, links @ w, lower=True, trans="T"), w)
        rows = np.vstack([self.training, self.ranked]).astype(np.float32)
        process = Process(self.kernel, np.zeros((0, rows.shape[1])), np.zeros(0), rows[None], dual[None])
        return ProcessMean(self.inputs, process, 0.0, self.scale.size)

    @property
    def _lessons(self) -> np.ndarray:
        return self.z.clip(-self.scale.limit, self.scale.limit)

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

        # With Z for the clipped z, w = P Z and t = Z_new - v . Z, row i's residual is
        # z_i - Z_i + (w_i - v_i t / q) / (P_ii + v_i^2 / q), where q is that variance.
        diagonal = precision.diagonal()[voters] + np.square(v[:, voters]) / variance
        at_zero = (precision @ self._lessons)[voters] / diagonal + (self.z - self._lessons)[voters]
        per_t = -v[:, voters] / variance / diagonal
        intercept = (at_zero + per_t * asked.middle[:, None] - self.middle[voters]) / self.half[voters]
        slope = per_t * asked.half[:, None] / self.half[voters]
        shift = v @ self._lessons + asked.middle
        limits = (np.array([[-self.scale.limit], [self.scale.limit]]) - shift) / asked.half
        return _Votes(shift, intercept, slope, limits[..., None])


class Teacher(NamedTuple):
    """The process from which the ranked rows would gain the most."""

    process: TrainedProcess
    scale: ResidualScale
    factor: float  # by which it shrinks the residuals

    @classmethod
    def choose(cls, learner: LearnerParts, rows: ForecastRows, y: np.ndarray, rule: IntervalRule) -> "Teacher | None":
        """Choose on the training rows. None means that they show no gain."""
        size = float(np.abs(rows.residuals().z(y)).mean())
        if not learner.processes or size <= _SMALLEST_SIZE * rows.forecaster.unit:
            return None
        factors = [_shrinkage(process, rows.residuals(size).z(y), learner.folds) for process in learner.processes]
        best = int(np.argmin(factors))
        if factors[best] >= 1 - _LEAST_GAIN:
            return None
        return cls(learner.processes[best], ResidualScale(size, rule), factors[best])

    def performance(self, rows: ForecastRows, y: np.ndarray, curves: Curves | None) -> Performance:
        """How the intervals of these training rows turn out, if they are ranked among themselves and then shrunk."""
        rule = self.scale.intervals
        _, bins, middle, half = self.scale.expected(rows, curves)
        placement = rows.residuals(self.scale.size)
        reach = half * thresholds_within(np.abs(placement.z(y) - middle) / half, bins, rule.alpha)
        ends = placement.ends_in_y((middle - reach)[:, None], (middle + reach)[:, None])
        untaught = Performance.of(*ends, y, (rule.low, rule.high), reach < np.inf, rows.forecast)
        return untaught._replace(length=self.factor * untaught.length)

    def route(self, rows: ForecastRows, y: np.ndarray, curves: Curves | None) -> AugmentedRoute:
        """Let these rows teach. Those whose bin is not -1 are ranked too."""
        x, *expected = self.scale.expected(rows, curves)
        inputs = self.process.mean.inputs
        process = self.process.mean.process
        z = rows.residuals(self.scale.size).z(y).clip(-_FARTHEST, _FARTHEST)
        return AugmentedRoute(
            inputs, process.hyperparameters, self.scale, process.inputs[0], flat(inputs(x)), z, *expected
        )


def _shrinkage(trained: TrainedProcess, z: np.ndarray, folds: np.ndarray) -> float:
    """The factor by which the training rows' residuals shrink, if each fold in turn stands for the ranked rows."""
    if trained.precisions is None:
        return np.inf
    lessons = z.clip(-_FARTHEST_LESSON, _FARTHEST_LESSON)
    taught = z - lessons
    for fold, precision in enumerate(trained.precisions):
        taught[folds == fold] += precision @ lessons[folds == fold] / precision.diagonal()
    # The power 1.5 looks toward the tails, where sets end, and still lets no one row decide.
    return float((np.mean(np.abs(taught) ** 1.5) / np.mean(np.abs(z) ** 1.5)) ** (1 / 1.5))
