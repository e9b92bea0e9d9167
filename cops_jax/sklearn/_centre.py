"""The centre of the sets: the model's prediction, blended with other learners where they do better on held-out rows.

All of it is in standardised units of x and y.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from cops_jax.sklearn._learners import cross_fit, forest, line, mean_prediction
from cops_jax.sklearn._network import Networks, Training

_FEWEST_ROWS_FOR_NETWORKS = 60
_MOST_STEPS = 8000
_LEAST_GAIN_FOR_NETWORKS = 0.005  # If forests and lines find nothing to add to a user's model, networks are not tried.


class Blend(NamedTuple):
    """For each row."""

    centre: np.ndarray
    disagreement: np.ndarray  # among the learners


@dataclasses.dataclass(frozen=True)
class Member:
    """A learner, as one model for each fold."""

    target: str  # "y", "log" for log(y - zero), or "residual", which also sees the prediction
    models: list[Any]
    log_range: tuple[float, float] = (0.0, 0.0)  # for "log": where y's zero lies, and the largest log in training
    log_units: tuple[float, float] = (
        0.0,
        1.0,
    )  # the mean and deviation of the logs, if the models give standard scores

    def __call__(self, x: np.ndarray, prediction: np.ndarray) -> np.ndarray:
        found = mean_prediction(self.models, np.column_stack([x, prediction]) if self.target == "residual" else x)
        return self.as_y(found, prediction)

    def as_y(self, found: np.ndarray, prediction: np.ndarray | float = 0.0) -> np.ndarray:
        if self.target == "log":
            logs = self.log_units[0] + self.log_units[1] * found
            return self.log_range[0] + np.exp(logs.clip(max=self.log_range[1]))
        return found + prediction if self.target == "residual" else found


@dataclasses.dataclass(frozen=True)
class Centre:
    """The prediction plus a weighted sum of the members' departures from it.

    Beyond the range of the training rows the members know nothing, so their departures fade out, and the centre
    follows the model. They fade over a `reach` that is the longer, the more they gained within that range.
    """

    members: list[Member]
    weights: np.ndarray  # at least 0, and at most 1 in all
    box: np.ndarray  # [2, features + 1]: the range of x and of the prediction
    reach: float  # as a share of that range

    @classmethod
    def learn(
        cls, x: np.ndarray, prediction: np.ndarray, y: np.ndarray, folds: np.ndarray, seed: int, zero: float, own: bool
    ) -> tuple["Centre", Blend]:
        """The centre, and each of these rows' as if it had not been seen.

        `zero` is where the user's y = 0 lies, and `own` whether the prediction is the built-in model's.
        """
        found = list(_forests_and_lines(x, prediction, y, folds, seed, zero))
        moves = np.column_stack([held_out - prediction for _, held_out in found])
        promising = own or _gain(moves, _weights(moves, y - prediction), y - prediction) > _LEAST_GAIN_FOR_NETWORKS
        if promising and x.size and len(y) >= _FEWEST_ROWS_FOR_NETWORKS:
            found += _networks(x, y, folds, seed, zero)
        moves = np.column_stack([held_out - prediction for _, held_out in found])
        weights = _weights(moves, y - prediction)
        kept, seen = np.flatnonzero(weights), np.column_stack([x, prediction])
        reach = np.inf if own else 0.02 + 4 * max(_gain(moves, weights, y - prediction), 0)
        centre = cls([found[j][0] for j in kept], weights[kept], np.stack([seen.min(axis=0), seen.max(axis=0)]), reach)
        return centre, centre._blend(prediction, moves[:, kept], np.ones(len(y)))

    def __call__(self, x: np.ndarray, prediction: np.ndarray) -> Blend:
        asked, span = np.column_stack([x, prediction]), self.box[1] - self.box[0]
        inside = asked.clip(*self.box)
        beyond = (np.abs(asked - inside) / np.where(span > 0, span, np.inf)).max(axis=1)
        x, edge = (x, prediction) if np.isinf(self.reach) else (inside[:, :-1], inside[:, -1])
        moves = np.reshape([member(x, edge) - edge for member in self.members], (len(self.members), len(x))).T
        return self._blend(prediction, moves, np.maximum(1 - beyond / self.reach, 0))

    def _blend(self, prediction: np.ndarray, moves: np.ndarray, trust: np.ndarray) -> Blend:
        shift, rest = moves @ self.weights, max(1 - self.weights.sum(), 0)
        variance = (moves - shift[:, None]) ** 2 @ (self.weights + 0.02) + shift**2 * (rest + 0.02)
        return Blend(prediction + trust * shift, np.sqrt(variance))


def _forests_and_lines(
    x: np.ndarray, prediction: np.ndarray, y: np.ndarray, folds: np.ndarray, seed: int, zero: float
) -> Iterator[tuple[Member, np.ndarray]]:
    plans: list[tuple[Member, Any, np.ndarray, np.ndarray]] = [
        (Member("residual", []), functools.partial(forest, leaf=5), np.column_stack([x, prediction]), y - prediction)
    ]
    if x.size:
        plans.append((Member("y", []), functools.partial(forest, leaf=1), x, y))
        plans.append((Member("y", []), line, x, y))
    if x.size and (logs := _logs(y, zero)) is not None:
        plans.append((Member("log", [], (zero, logs.max())), line, x, logs))
        plans.append((Member("log", [], (zero, logs.max())), functools.partial(forest, leaf=1), x, logs))
    for number, (member, learn, inputs, target) in enumerate(plans):
        models, held_out = cross_fit(learn, inputs, target, folds, seed + 10 * number)
        yield dataclasses.replace(member, models=models), member.as_y(held_out, prediction)


def _logs(y: np.ndarray, zero: float) -> np.ndarray | None:
    """The logs of a positive y. Far from zero there are none, since they would be as good as linear."""
    return np.log(y - zero) if 0 < y.min() - zero < np.ptp(y) else None


def _networks(
    x: np.ndarray, y: np.ndarray, folds: np.ndarray, seed: int, zero: float
) -> Iterator[tuple[Member, np.ndarray]]:
    """From stiff to supple. The weights then pick what suits the noise."""
    for training in (
        Training(200, decay=2.0, robust_beyond=0.5, with_ranks=False),
        Training(300, decay=0.3, robust_beyond=1.0, with_ranks=True),
        Training(int(np.clip(2 * len(y), 500, _MOST_STEPS)), decay=0.05, robust_beyond=1.0, with_ranks=True),
    ):
        networks, held_out = Networks.cross_fit(x, y, folds, training, seed)
        yield Member("y", [networks]), held_out
    if (logs := _logs(y, zero)) is not None:
        steps, units = int(np.clip(len(y), 200, _MOST_STEPS // 2)), (logs.mean(), logs.std())
        training = Training(steps, decay=0.3 if len(y) < 2000 else 0.05, robust_beyond=1.0, with_ranks=True)
        networks, held_out = Networks.cross_fit(x, (logs - units[0]) / units[1], folds, training, seed)
        member = Member("log", [networks], (zero, logs.max()), units)
        yield member, member.as_y(held_out)


def _weights(moves: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Non-negative least squares, reweighted so that large errors count by their size and not its square."""
    say = np.ones(len(residual))
    for _ in range(4):
        weights = nnls(moves * say[:, None], residual * say, maxiter=1000)[0]
        weights /= max(weights.sum(), 1)
        errors = np.abs(residual - moves @ weights)
        say = np.maximum(errors / (errors.mean() or 1), 1) ** -0.5
    return weights


def _gain(moves: np.ndarray, weights: np.ndarray, residual: np.ndarray) -> float:
    """The share of the mean absolute error that these weights remove."""
    return float(1 - np.abs(residual - moves @ weights).mean() / (np.abs(residual).mean() or 1))
