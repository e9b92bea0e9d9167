"""A centre and a spread for each of several outputs, from the model's prediction and learners that see them all.

The centre's errors count in whitened units, as they do in a region's volume.
So a tie between outputs is worth keeping exactly.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from cops_jax.sklearn._learning.forests_and_lines import Examples, Forest, cross_fit, line, mean_prediction
from cops_jax.sklearn._learning.point_models import FittedModel
from cops_jax.sklearn._learning.standard_scores import Features, beyond_box, standardised, unit_of

_FEWEST_ROWS = 12
_SMALLEST_VARIANCE = 1e-10  # in standard scores

_REACH = 0.1  # as a share of the range: how far beyond it our own learners fade out
_SMALLEST_SPREAD = 0.05


def root_of(residuals: np.ndarray) -> np.ndarray:
    """Cholesky's root of their second moments, with outliers pulled in. It is never singular."""
    rows, outputs = residuals.shape
    weights = np.ones(rows)
    floor = np.diag(np.mean(residuals**2, axis=0) * (outputs / rows) ** 3 + _SMALLEST_VARIANCE)
    for _ in range(4):
        root = np.linalg.cholesky((residuals.T * weights) @ residuals / weights.sum() + floor)
        squares = (whitened(residuals, root) ** 2).sum(axis=1)
        weights = 1 / np.maximum(squares / (3 * outputs), 1)
    return root


def whitened(values: np.ndarray, root: np.ndarray) -> np.ndarray:
    return np.linalg.solve(root, values.T).T


@dataclasses.dataclass(frozen=True)
class JointCentre:
    """The prediction plus a weighted sum of the members' departures from it. All is in standard scores."""

    root: np.ndarray  # [d, d] of the model's residuals
    members: list[list[FittedModel]]  # each with one model for each fold
    of_residual: np.ndarray  # whether a member gives the whitened residual, and not the whitened y
    weights: np.ndarray

    @classmethod
    def learn(
        cls, examples: Examples, prediction: np.ndarray, folds: np.ndarray, seed: int
    ) -> tuple["JointCentre | None", np.ndarray]:
        """The centre, and each of these rows' as if it had not been seen."""
        if len(folds) < _FEWEST_ROWS or folds.max() < 2:
            return None, prediction
        root = root_of(examples.y - prediction)
        given = whitened(prediction, root)
        y = whitened(examples.y, root)
        residuals = examples._replace(x=np.column_stack([examples.x, prediction]), y=y - given)
        tasks: list[tuple[bool, Any, Examples]] = [
            (True, line, residuals),
            (True, functools.partial(Forest.learn, leaf=5), residuals),
        ]
        if examples.x.size:
            plain = examples._replace(y=y)
            tasks += [(False, line, plain), (False, functools.partial(Forest.learn, leaf=2), plain)]
        found = [cross_fit(learn, own, folds, seed + 10 * place) for place, (_, learn, own) in enumerate(tasks)]
        of_residual = np.array([task[0] for task in tasks])
        moves = np.stack([held_out for _, held_out in found], axis=-1) - given[..., None] * ~of_residual
        weights = _best_weights(moves, y - given, examples.sample_weight)
        kept = np.flatnonzero(weights)
        centre = cls(root, [found[j][0] for j in kept], of_residual[kept], weights[kept])
        return centre, prediction + (moves @ weights) @ root.T

    def __call__(self, x: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        """The move from the prediction."""
        move = np.zeros(prediction.shape)
        for models, of_residual, weight in zip(self.members, self.of_residual, self.weights, strict=True):
            if of_residual:
                move += weight * mean_prediction(models, np.column_stack([x, prediction]))
            else:
                move += weight * (mean_prediction(models, x) - whitened(prediction, self.root))
        return move @ self.root.T


def _best_weights(moves: np.ndarray, residuals: np.ndarray, sample_weight: np.ndarray | None) -> np.ndarray:
    """Non-negative least squares, reweighted so that large errors count by their size and not its square."""
    base = np.ones(len(residuals)) if sample_weight is None else np.sqrt(sample_weight)
    root_weights = base
    for _ in range(4):
        design = (moves * root_weights[:, None, None]).reshape(residuals.size, -1)
        weights = nnls(design, (residuals * root_weights[:, None]).ravel(), maxiter=1000)[0]
        errors = np.linalg.norm(residuals - moves @ weights, axis=1)
        root_weights = base * np.maximum(errors / (errors.mean() or 1), 1) ** -0.5
    return weights


class JointForecast(NamedTuple):
    """What a density sees of each row, in standard scores of x and y."""

    inputs: np.ndarray  # [n, features + d + 1]: x, the centre and the log spread, within their training range
    centre: np.ndarray  # [n, d]
    spread: np.ndarray  # [n] of all outputs together; about 1
    spreads: np.ndarray  # [n, d] of each
    trust: np.ndarray  # [n]: 1 within the range of the training rows, and 0 far beyond it

    def take(self, rows: np.ndarray | slice) -> "JointForecast":
        return JointForecast._make(column[rows] for column in self)


@dataclasses.dataclass(frozen=True)
class JointForecaster:
    """From X and predictions to a `JointForecast`.

    With no `centre` they stand, and with no `forests` each spread is 1.
    """

    features: Features
    middle: np.ndarray  # [d] of y
    unit: np.ndarray
    box: np.ndarray  # [2, features + d]: the range of x and of the prediction
    centre: JointCentre | None
    forests: list[Forest]  # for the sizes of the residuals

    @classmethod
    def learn(
        cls, examples: Examples, prediction: np.ndarray, folds: np.ndarray, seed: int, *, adjust: bool
    ) -> tuple["JointForecaster", JointForecast]:
        """The forecaster, and its forecast for each of these rows as if it had not seen that row's fold."""
        features = Features.learn(examples.x)
        middle = examples.y.mean(axis=0)
        unit = unit_of(examples.y)
        x = features(examples.x)
        y = standardised(examples.y, middle, unit)
        given = standardised(prediction, middle, unit)
        seen = np.column_stack([x, given])
        centre = None
        held_out = given
        if adjust:
            centre, held_out = JointCentre.learn(Examples(x, y, examples.sample_weight), given, folds, seed)

        # The root of a size is steadier than the size itself.
        residuals = y - held_out
        sizes = np.column_stack([np.linalg.norm(whitened(residuals, root_of(residuals)), axis=1), np.abs(residuals)])
        roots = np.sqrt(sizes + 1e-12)
        roots /= roots.mean(axis=0)
        forests: list[Forest] = []
        expected = np.ones(roots.shape)
        if folds.max() >= 2:
            learn = functools.partial(Forest.learn, leaf=10)
            forests, expected = cross_fit(learn, Examples(np.column_stack([x, held_out]), roots), folds, seed + 100)
        forecaster = cls(features, middle, unit, np.stack([seen.min(axis=0), seen.max(axis=0)]), centre, forests)
        return forecaster, _forecast(np.column_stack([x, held_out]), held_out, expected, np.ones(len(x)))

    def __call__(self, numbers: np.ndarray, prediction: np.ndarray) -> JointForecast:
        outputs = len(self.unit)
        given = (prediction - self.middle) / self.unit
        asked = np.column_stack([self.features(numbers), given])
        trust = np.maximum(1 - beyond_box(asked, self.box) / _REACH, 0)
        x, edge = np.split(asked.clip(*self.box), [-outputs], axis=1)
        move = np.zeros(edge.shape) if self.centre is None else self.centre(x, edge)
        inputs = np.column_stack([x, edge + move])
        expected = mean_prediction(self.forests, inputs) if self.forests else np.ones((len(x), 1 + outputs))
        return _forecast(inputs, given + trust[:, None] * move, expected, trust)

    def centre_in_y(self, forecast: JointForecast) -> np.ndarray:
        return self.middle + self.unit * forecast.centre


def _forecast(inputs: np.ndarray, centre: np.ndarray, roots: np.ndarray, trust: np.ndarray) -> JointForecast:
    spreads = roots**2 + _SMALLEST_SPREAD
    return JointForecast(np.column_stack([inputs, np.log(spreads[:, 0])]), centre, spreads[:, 0], spreads[:, 1:], trust)
