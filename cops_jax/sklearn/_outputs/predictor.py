"""From X to a prediction, a centre and a spread for each output."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from cops_jax.sklearn._learning.forests_and_lines import Examples, Forest, cross_fit, mean_prediction
from cops_jax.sklearn._learning.standard_scores import Features, beyond_box, standardised, unit_of
from cops_jax.sklearn._outputs.centre import JointCentre, root_of, whitened

_REACH = 0.1  # as a share of the range: how far beyond it our own learners fade out
_SMALLEST_SPREAD = 0.05


class Outlook(NamedTuple):
    """What a density sees of each row, in standard scores of x and y."""

    inputs: np.ndarray  # [n, features + d + 1]: x, the centre and the log spread, within their training range
    centre: np.ndarray  # [n, d]
    spread: np.ndarray  # [n] of all outputs together; about 1
    spreads: np.ndarray  # [n, d] of each
    trust: np.ndarray  # [n]: 1 within the range of the training rows, and 0 far beyond it

    def take(self, rows: np.ndarray | slice) -> "Outlook":
        return Outlook._make(column[rows] for column in self)


@dataclasses.dataclass(frozen=True)
class JointForecaster:
    """With no `centre` the prediction stands, and with no `forests` every spread is 1."""

    features: Features
    middle: np.ndarray  # [d] of y
    unit: np.ndarray
    box: np.ndarray  # [2, features + d]: the range of x and of the prediction
    centre: JointCentre | None
    forests: list[Forest]  # for the sizes of the residuals

    @classmethod
    def learn(
        cls, examples: Examples, prediction: np.ndarray, folds: np.ndarray, seed: int, *, adjust: bool
    ) -> tuple["JointForecaster", Outlook]:
        """The forecaster, and its outlook for each of these rows as if it had not seen that row's fold."""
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
        return forecaster, _outlook(np.column_stack([x, held_out]), held_out, expected, np.ones(len(x)))

    def __call__(self, numbers: np.ndarray, prediction: np.ndarray) -> Outlook:
        outputs = len(self.unit)
        given = (prediction - self.middle) / self.unit
        asked = np.column_stack([self.features(numbers), given])
        trust = np.maximum(1 - beyond_box(asked, self.box) / _REACH, 0)
        x, edge = np.split(asked.clip(*self.box), [-outputs], axis=1)
        move = np.zeros(edge.shape) if self.centre is None else self.centre(x, edge)
        inputs = np.column_stack([x, edge + move])
        expected = mean_prediction(self.forests, inputs) if self.forests else np.ones((len(x), 1 + outputs))
        return _outlook(inputs, given + trust[:, None] * move, expected, trust)

    def centre_in_y(self, outlook: Outlook) -> np.ndarray:
        return self.middle + self.unit * outlook.centre


def _outlook(inputs: np.ndarray, centre: np.ndarray, roots: np.ndarray, trust: np.ndarray) -> Outlook:
    spreads = roots**2 + _SMALLEST_SPREAD
    return Outlook(np.column_stack([inputs, np.log(spreads[:, 0])]), centre, spreads[:, 0], spreads[:, 1:], trust)
