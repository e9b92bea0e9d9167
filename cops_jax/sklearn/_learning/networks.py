"""The learner's networks, trained on a device with the estimator's folds and weights.

They answer in NumPy and in float64. So asking compiles nothing, and rows that tie do so in any batch.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from cops_jax._base import padded_size
from cops_jax._core.learner import (
    FOLDS,
    Ensemble,
    NetworkWeights,
    Students,
    steps_for,
    train_closely,
    train_first_round,
    train_second_round,
    with_ramps,
)
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.inputs import Inputs, padded, padded_width, robust_units, training_on

_FEWEST_PLACES = 2400  # Up to so many rows, networks train for as long, so those tables share one compile.
_CLOSE_STEPS = 6000
_FINEST_SCALE = 5e-4  # in standard scores
_FARTHEST = 1e4
_ROWS_AT_ONCE = 1024


@dataclasses.dataclass(frozen=True)
class FoldNetworks:
    """One kind of network, trained once without each fold. They describe (y - middle) / unit."""

    inputs: Inputs
    has_ramps: bool
    weights: list[NetworkWeights]
    floor: float  # the least scale of a component
    middle: float
    unit: float

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.mixtures(x).mean

    def mixtures(self, x: np.ndarray) -> Students:
        """Each row's even mixture over the folds."""
        encoded = self.inputs(x)
        by_fold = [self._by_one(own, encoded) for own in self.weights]
        weights, means, scales = map(np.hstack, zip(*by_fold, strict=True))
        return Students(weights / FOLDS, means, scales)

    def held_out(self, encoded: np.ndarray, folds: np.ndarray) -> Students:
        """Each training row's mixture, by the network that did not see it."""
        by_fold = [self._by_one(own, encoded[folds == fold]) for fold, own in enumerate(self.weights)]
        places = np.argsort(np.argsort(folds, kind="stable"))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[places], *by_fold)

    def _by_one(self, network: NetworkWeights, encoded: np.ndarray) -> Students:
        blocks = np.split(encoded, range(_ROWS_AT_ONCE, len(encoded), _ROWS_AT_ONCE))
        found = [network(with_ramps(own) if self.has_ramps else own, self.floor) for own in blocks]
        weights, means, scales = map(np.concatenate, zip(*found, strict=True))
        return Students(weights, self.middle + self.unit * means, self.unit * scales)


class TrainedNetworks(NamedTuple):
    networks: FoldNetworks
    held_out: Students


@dataclasses.dataclass(frozen=True)
class NetworkTrainer:
    """Trains networks on some rows, which must fall into five folds."""

    inputs: Inputs
    examples: Examples
    folds: np.ndarray
    seed: int
    device: Any
    narrowest: float = 0.0  # the least scale of a component, in the units of y

    def first_round(self) -> list[TrainedNetworks]:
        """The kinds that `FITS_MEAN` describes."""
        return self._train(train_first_round, self._steps, has_ramps=True)

    def second_round(self, hints: int) -> list[TrainedNetworks]:
        """Densities of a residual. So many of the last inputs are hints, and one kind sees only those."""
        return self._train(train_second_round, self._steps // 2, hints=hints)

    def closely(self) -> list[TrainedNetworks]:
        """The mean of a y that has hardly any noise."""
        return self._train(train_closely, _CLOSE_STEPS)

    @property
    def _places(self) -> int:
        return max(padded_size(FOLDS * int(np.bincount(self.folds).max())), _FEWEST_PLACES)

    @property
    def _steps(self) -> int:
        """Fewer than `learned.train` takes on a large table, where the trees do much of the work."""
        return min(steps_for(self._places), max(2000, self._places // 16))

    def _train(
        self, train: Callable[..., Ensemble], steps: int, *, has_ramps: bool = False, hints: int = 0
    ) -> list[TrainedNetworks]:
        middle, unit = robust_units(self.examples.y)
        floor = max(self.narrowest / unit, _FINEST_SCALE)
        rows = self._dealt()
        z = padded(((self.examples.y - middle) / unit).clip(-_FARTHEST, _FARTHEST)[rows], self._places)

        # The padding goes between the columns and the hints.
        encoded = self.inputs(self.examples.x)
        columns = encoded.shape[1] - hints
        width = padded_width(columns)
        real = np.r_[:columns, width : width + hints]
        table = np.zeros((self._places, width + hints, encoded.shape[2]), np.float32)
        table[: len(rows), real] = encoded[rows]
        is_used = padded(self.inputs.encoding.is_used[:columns], width)
        with training_on(self.device):
            key = jax.random.key(self.seed)
            ensemble = jax.device_get(
                train(key, table, is_used, z, np.int32(len(rows)), np.float32(floor), steps=steps)
            )

        def network(kind: int, fold: int) -> NetworkWeights:
            weights = jax.tree.map(lambda array: array[kind, fold].astype(np.float64), ensemble.weights)
            return weights._replace(first=weights.first[real])

        kinds = [[network(kind, fold) for fold in range(FOLDS)] for kind in range(len(ensemble.weights.first))]
        trained = [FoldNetworks(self.inputs, has_ramps, weights, floor, middle, unit) for weights in kinds]
        return [TrainedNetworks(networks, networks.held_out(encoded, self.folds)) for networks in trained]

    def _dealt(self) -> np.ndarray:
        """Row numbers, of which the i-th is in the fold i % 5. Each row occurs about in proportion to its weight."""
        weights = self.examples.sample_weight
        each = np.bincount(self.folds).max() if weights is None else self._places // FOLDS
        dealt = []
        for fold in range(FOLDS):
            own = np.flatnonzero(self.folds == fold)
            reached = np.cumsum(np.ones(len(own)) if weights is None else weights[own] + 1e-12)
            dealt.append(own[np.searchsorted(reached, (np.arange(each) + 0.5) / each * reached[-1])])
        return np.column_stack(dealt).ravel()
