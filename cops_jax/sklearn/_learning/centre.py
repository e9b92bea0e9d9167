"""The centre of the sets: the model's prediction, blended with other learners where they do better on held-out rows.

All of it is in standardised units of x and y.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from cops_jax.sklearn._learning.forests_and_lines import Examples, Forest, cross_fit, line, mean_prediction
from cops_jax.sklearn._learning.inputs import Inputs, principal_directions
from cops_jax.sklearn._learning.learner import LearnerParts
from cops_jax.sklearn._learning.point_models import FittedModel
from cops_jax.sklearn._learning.standard_scores import beyond_box

_LITTLE_ERROR = 0.1  # in standard deviations of y
_PRICE_OF_SMOOTHNESS = 1.03  # as a ratio of errors, beyond what chance gives
_THIN = 1e-4  # the variance along a direction, over the largest, at which columns are nearly collinear
_LEAST_GAIN = 0.005  # If forests and lines find nothing to add to a user's model, the learner is not tried.


class Blend(NamedTuple):
    """Each row's centre, and how much the learners disagree about it."""

    centre: np.ndarray
    disagreement: np.ndarray  # among the learners


@dataclasses.dataclass(frozen=True)
class Member:
    """A learner, as one model for each fold."""

    target: str  # "y", "log" for log(y - zero), or "residual", which also sees the prediction
    models: list[FittedModel]
    log_range: tuple[float, float] = (0.0, 0.0)  # for "log": where y's zero lies, and the largest log in training
    log_units: tuple[float, float] = (0.0, 1.0)  # the logs' mean and deviation, if the models give standard scores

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
    def learn(cls, learner: LearnerParts, prediction: np.ndarray, is_built_in: bool) -> tuple["Centre", Blend]:
        """The centre, and each of the learner's rows' as if it had not been seen.

        `is_built_in` says whether the prediction is the built-in model's.
        """
        examples = learner.examples
        x, y, _ = examples
        found = list(_forests_and_lines(learner, prediction, is_built_in))
        departures = _Departures.of(found, prediction, examples)
        if learner.can_train and (is_built_in or departures.gain(departures.best_weights()) > _LEAST_GAIN):
            found += _of_learner(learner)
            found += _of_whitened_columns(learner, _Departures.of(found, prediction, examples).is_nearly_noiseless())
            departures = _Departures.of(found, prediction, examples)
        weights = departures.best_weights()
        if learner.is_curve and learner.can_train:
            is_smooth = np.array([not isinstance(own.member.models[0], Forest) for own in found])
            weights = departures.smoothed(weights, is_smooth, without_prediction=is_built_in)
        kept = np.flatnonzero(weights)
        seen = np.column_stack([x, prediction])
        box = np.stack([seen.min(axis=0), seen.max(axis=0)])
        reach = np.inf if is_built_in else 0.02 + 4 * max(departures.gain(weights), 0)
        centre = cls([found[j].member for j in kept], weights[kept], box, reach)
        return centre, centre._blend(prediction, departures.departures[:, kept], np.ones(len(y)))

    def __call__(self, x: np.ndarray, prediction: np.ndarray) -> Blend:
        asked = np.column_stack([x, prediction])
        inside = asked.clip(*self.box)
        beyond = beyond_box(asked, self.box)
        x, edge = (x, prediction) if np.isinf(self.reach) else (inside[:, :-1], inside[:, -1])
        departures = np.reshape([member(x, edge) - edge for member in self.members], (len(self.members), len(x))).T
        return self._blend(prediction, departures, np.maximum(1 - beyond / self.reach, 0))

    def _blend(self, prediction: np.ndarray, departures: np.ndarray, trust: np.ndarray) -> Blend:
        shift = departures @ self.weights
        rest = max(1 - self.weights.sum(), 0)
        variance = (departures - shift[:, None]) ** 2 @ (self.weights + 0.02) + shift**2 * (rest + 0.02)
        return Blend(prediction + trust * shift, np.sqrt(variance))


class _TrainedMember(NamedTuple):
    member: Member
    held_out: np.ndarray  # each row's y, as predicted by the model that did not see it


def _forests_and_lines(learner: LearnerParts, prediction: np.ndarray, is_built_in: bool) -> Iterator[_TrainedMember]:
    """The members that are quick to train. The first is a line, if X has any column."""

    def train(place: int, member: Member, learn: Any, own: Examples) -> _TrainedMember:
        models, held_out = cross_fit(learn, own, learner.folds, learner.seed + 10 * place)
        return _TrainedMember(dataclasses.replace(member, models=models), member.as_y(held_out, prediction))

    examples = learner.examples
    if examples.x.size:
        yield train(2, Member("y", []), line, examples)
        yield train(1, Member("y", []), functools.partial(Forest.learn, leaf=1), examples)
        if (logs := _logs(learner)) is not None:
            yield train(3, Member("log", [], (learner.zero, logs.max())), line, examples._replace(y=logs))
    if not (is_built_in and examples.x.size):  # To boosted trees, this one adds nothing.
        residuals = examples._replace(x=np.column_stack([examples.x, prediction]), y=examples.y - prediction)
        yield train(0, Member("residual", []), functools.partial(Forest.learn, leaf=5), residuals)


def _logs(learner: LearnerParts) -> np.ndarray | None:
    """The logs of a positive y. Far from zero there are none, since they would be as good as linear."""
    y = learner.examples.y
    return np.log(y - learner.zero) if 0 < y.min() - learner.zero < np.ptp(y) else None


def _of_learner(learner: LearnerParts) -> Iterator[_TrainedMember]:
    """The means of the first round: processes of y and of its logarithm, and networks."""
    if learner.has_networks_for_means:
        learner.start_first_round()
    process = learner.process(learner.examples.y)
    yield _TrainedMember(Member("y", [process.mean]), process.held_out)
    if (logs := _logs(learner)) is not None:
        process = learner.process(logs)
        member = Member("log", [process.mean], (learner.zero, logs.max()))
        yield _TrainedMember(member, member.as_y(process.held_out))
    if learner.has_networks_for_means:
        yield from (_TrainedMember(Member("y", [own.networks]), own.held_out.mean) for own in learner.first_round())


def _of_whitened_columns(learner: LearnerParts, is_nearly_noiseless: bool) -> Iterator[_TrainedMember]:
    """Members for a y that may hang on small differences between columns, as among the bands of a spectrum."""
    x, y, _ = learner.examples
    variances, _ = principal_directions(x)
    if not len(variances) or not (is_nearly_noiseless or variances[-1] < _THIN * variances[0]):
        return
    inputs = Inputs.whitened(x)
    process = learner.process(y, inputs)
    yield _TrainedMember(Member("y", [process.mean]), process.held_out)
    if is_nearly_noiseless and learner.has_networks_for_means:
        trained = learner.close_networks(inputs)
        yield _TrainedMember(Member("y", [trained.networks]), trained.held_out.mean)


class _Departures(NamedTuple):
    """Departures from the prediction on held-out rows."""

    departures: np.ndarray  # [n, members]
    residuals: np.ndarray  # [n] of the prediction
    sample_weight: np.ndarray

    @classmethod
    def of(cls, found: list[_TrainedMember], prediction: np.ndarray, examples: Examples) -> "_Departures":
        departures = np.column_stack([own.held_out - prediction for own in found])
        sample_weight = np.ones(len(prediction)) if examples.sample_weight is None else examples.sample_weight
        return cls(departures, examples.y - prediction, sample_weight)

    def best_weights(self, *, add_up: bool = False) -> np.ndarray:
        """Non-negative least squares, reweighted so that large errors count by their size and not its square.

        If they must `add_up` to 1, the prediction itself has no share.
        """
        pull = 1e3 * len(self.residuals) ** 0.5 * add_up
        root_weights = np.sqrt(self.sample_weight)
        for _ in range(4):
            design = np.pad(self.departures * root_weights[:, None], [(0, 1), (0, 0)], constant_values=pull)
            weights = nnls(design, np.append(self.residuals * root_weights, pull), maxiter=1000)[0]
            weights /= max(weights.sum(), 1 - add_up)
            errors = self.residuals - self.departures @ weights
            root_weights = (
                np.sqrt(self.sample_weight) * np.maximum(np.abs(errors) / (self._size(errors) or 1), 1) ** -0.5
            )
        return weights

    def smoothed(self, weights: np.ndarray, is_smooth: np.ndarray, *, without_prediction: bool) -> np.ndarray:
        """Weights for the smooth members alone, unless these others are clearly better, as they are at a step."""
        smooth = np.zeros(len(weights))
        smooth[is_smooth] = self._replace(departures=self.departures[:, is_smooth]).best_weights(
            add_up=without_prediction
        )
        price = _PRICE_OF_SMOOTHNESS + len(self.residuals) ** -0.5
        return smooth if 1 - self.gain(smooth) <= price * (1 - self.gain(weights)) else weights

    def gain(self, weights: np.ndarray) -> float:
        """The share of the mean absolute error that these weights remove."""
        return 1 - self._size(self.residuals - self.departures @ weights) / (self._size(self.residuals) or 1)

    def is_nearly_noiseless(self) -> bool:
        """Whether the blend errs by little beside y's own scale, and by much less than a line does."""
        error = self._size(self.residuals - self.departures @ self.best_weights())
        return error < min(_LITTLE_ERROR, self._size(self.residuals - self.departures[:, 0]) / 3)

    def _size(self, errors: np.ndarray) -> float:
        return float(np.average(np.abs(errors), weights=self.sample_weight))
