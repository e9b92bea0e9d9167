"""The networks of estimators that earlier releases stored. They answer as they did, and none is trained any more."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cops_jax.sklearn._density.mixture import Context, Mixture
from cops_jax.sklearn._density.stacking import mixed
from cops_jax.sklearn._learning.standard_scores import Knots

_FARTHEST_INPUT = 6
_NARROWEST = 2e-3
_ROWS_AT_ONCE = 1024


class Layer(NamedTuple):
    """One layer of all folds' networks."""

    weights: np.ndarray  # [folds, inputs, outputs]
    biases: np.ndarray  # [folds, 1, outputs]


def _forward(layers: list[Layer], x: np.ndarray) -> np.ndarray:
    """[folds, rows, outputs]"""
    for weights, biases in layers[:-1]:
        x = x @ weights + biases
        x = x * (0.5 + 0.5 * x / (1 + x * x) ** 0.5)
    weights, biases = layers[-1]
    return x @ weights + biases


@dataclasses.dataclass(frozen=True)
class OldNetworks:
    """A member of the centre."""

    knots: dict[int, Knots]  # of the columns that also enter by rank
    layers: list[Layer]
    whitening: np.ndarray | None

    def predict(self, x: np.ndarray) -> np.ndarray:
        turned = x if self.whitening is None else x @ self.whitening
        blocks = np.split(turned, range(_ROWS_AT_ONCE, len(x), _ROWS_AT_ONCE))
        return np.hstack([_forward(self.layers, self._inputs(block))[..., 0] for block in blocks]).mean(axis=0)

    def _inputs(self, x: np.ndarray) -> np.ndarray:
        """The columns; then their ranks, and a ramp across each quarter of those."""
        parts = [x.clip(-_FARTHEST_INPUT, _FARTHEST_INPUT)]
        for place, own in self.knots.items():
            rank = np.interp(x[:, place], *own)[:, None] - 1
            parts += [1.7 * rank, 0.7 * np.clip(4 * rank - [-3, -1, 1, 3], -1, 1)]
        return np.hstack(parts)


@dataclasses.dataclass(frozen=True)
class OldMixtureNetworks:
    """A source of a density."""

    of_residual: bool
    with_forecast: bool
    layers: list[Layer]

    def __call__(self, context: Context) -> Mixture:
        units = context.units(self.of_residual)
        inputs = context.inputs() if self.with_forecast else context.x
        outputs = _forward(self.layers, inputs.clip(-_FARTHEST_INPUT, _FARTHEST_INPUT))
        logits, means, log_scales = np.split(outputs, 3, axis=-1)
        odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
        weights = odds / odds.sum(axis=-1, keepdims=True)
        scales = np.maximum(units.narrowest, _NARROWEST)[:, None] + np.exp(log_scales.clip(-9, 5))
        by_fold = [Mixture(*fields) for fields in zip(weights, means, scales, strict=True)]
        return mixed(by_fold, np.full((len(inputs), len(by_fold)), 1 / len(by_fold))).in_y(units)
