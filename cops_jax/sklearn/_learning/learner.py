"""The learner of `learned.train` on one split's training rows. Each part trains when it is first needed, or sooner."""

import functools
from typing import Any

import numpy as np

from cops_jax._core.learner import FOLDS
from cops_jax._host.scales import resolution_of
from cops_jax._host.threads import Job
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.inputs import Inputs, useful_columns
from cops_jax.sklearn._learning.networks import NetworkTrainer, TrainedNetworks
from cops_jax.sklearn._learning.process import TrainedProcess, train_process

SMOOTHING = 0.6  # With components this many steps wide, neighbouring values of a rounded y melt into one.

_MOST_GROUPS = 6
_FEWEST_ROWS = 30
_FEWEST_ROWS_FOR_MEANS = 200  # With fewer, networks add nothing to the process's mean.


class LearnerParts:
    """The learner's parts for these rows.

    Args:
        examples: in standard scores of x and y.
        folds: each row's.
        seed: of all that is random.
        zero: where the user's y = 0 lies.
        device: on which to train.

    Attributes:
        processes: those that were trained so far.
        has_first_round: whether the first round of networks was asked for.
    """

    def __init__(self, examples: Examples, folds: np.ndarray, seed: int, zero: float, device: Any) -> None:
        self.examples = examples
        self.folds = folds
        self.seed = seed
        self.zero = zero
        self.processes: list[TrainedProcess] = []
        self.has_first_round = False
        self._device = device
        self._inputs = Job(lambda: self._read(examples.x, useful_columns(examples, seed)))
        self._first_round = Job(lambda: self._trainer(self._inputs.result(), examples).first_round())

    @functools.cached_property
    def can_train(self) -> bool:
        """Whether there are enough rows and folds, and a column that varies."""
        is_enough = len(self.folds) >= _FEWEST_ROWS and self.folds.max() == FOLDS - 1
        return bool(is_enough and np.ptp(self.examples.x, axis=0).any())

    @functools.cached_property
    def is_curve(self) -> bool:
        """Whether x is one number and perhaps a group. People draw such a band, and expect it to be smooth."""
        x = self.examples.x
        if x.shape[1] > 1 + _MOST_GROUPS:
            return False
        return sum(len(np.unique(column)) > _MOST_GROUPS for column in x.T) == 1

    @property
    def has_networks_for_means(self) -> bool:
        return self.can_train and len(self.folds) >= _FEWEST_ROWS_FOR_MEANS

    def start_first_round(self) -> None:
        """Let it train while this thread does other work."""
        self.has_first_round = True
        self._first_round.start()

    def first_round(self) -> list[TrainedNetworks]:
        self.has_first_round = True
        return self._first_round.result()

    def second_round(self, with_hints: np.ndarray, residuals: np.ndarray) -> list[TrainedNetworks]:
        """Densities of the first rows' residuals. `with_hints` is their x, followed by further columns."""
        hints = np.arange(self.examples.x.shape[1], with_hints.shape[1])
        inputs = self._read(with_hints, np.append(self._inputs.result().columns, hints))
        return self._trainer(inputs, Examples(with_hints, residuals)).second_round(len(hints))

    def close_networks(self, inputs: Inputs) -> TrainedNetworks:
        (trained,) = self._trainer(inputs, self.examples).closely()
        return trained

    def process(self, y: np.ndarray, inputs: Inputs | None = None) -> TrainedProcess:
        """A process of these values, one for each row."""
        examples = self.examples._replace(y=y)
        trained = train_process(inputs or self._inputs.result(), examples, self.folds, self.seed, self._device)
        self.processes.append(trained)
        return trained

    def _read(self, x: np.ndarray, columns: np.ndarray) -> Inputs:
        inputs = Inputs.of(x, columns)
        return inputs.with_smooth_ranks() if self.is_curve else inputs

    def _trainer(self, inputs: Inputs, examples: Examples) -> NetworkTrainer:
        narrowest = SMOOTHING * resolution_of(self.examples.y)
        return NetworkTrainer(inputs, examples, self.folds[: len(examples.y)], self.seed, self._device, narrowest)
