"""The centre of the regions: the model's prediction, moved by learners that see all outputs together.

Errors count in whitened units, as they do in a region's volume. So a tie between outputs is worth keeping exactly.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from scipy.optimize import nnls

from cops_jax.sklearn._learning.forests_and_lines import Examples, Forest, cross_fit, line, mean_prediction

_FEWEST_ROWS = 12
_SMALLEST_VARIANCE = 1e-10  # in standard scores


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
    members: list[list[Any]]  # each with one model for each fold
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


def _best_weights(moves: np.ndarray, needed: np.ndarray, sample_weight: np.ndarray | None) -> np.ndarray:
    """Non-negative least squares, reweighted so that large errors count by their size and not its square."""
    base = np.ones(len(needed)) if sample_weight is None else np.sqrt(sample_weight)
    say = base
    for _ in range(4):
        offered = (moves * say[:, None, None]).reshape(needed.size, -1)
        weights = nnls(offered, (needed * say[:, None]).ravel(), maxiter=1000)[0]
        errors = np.linalg.norm(needed - moves @ weights, axis=1)
        say = base * np.maximum(errors / (errors.mean() or 1), 1) ** -0.5
    return weights
