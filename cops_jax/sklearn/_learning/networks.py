"""Networks that predict y, one for each fold. They are kept as NumPy arrays."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.layers import STEPS_PER_ROUND, Layer, NetworkTrainer, first_layers, forward
from cops_jax.sklearn._learning.standard_scores import Knots, knots_of

_HIDDEN = (64, 64, 64)
_BATCH = 64
_RATE = 0.01
_INPUT_BLOCK = 64
_MOST_RANKED_COLUMNS = 40
_ROWS_AT_ONCE = 1024


class Schedule(NamedTuple):
    """How closely a network may follow its rows."""

    steps: int
    decay: float
    robust_beyond: float  # the error, in standard deviations of y, at which the loss turns linear
    with_ranks: bool
    whitening: np.ndarray | None = None  # [features, directions]: what turns x into the inputs


@dataclasses.dataclass(frozen=True)
class Networks:
    """The mean of the folds' networks."""

    knots: dict[int, Knots]  # of the columns that also enter by rank
    layers: list[Layer]
    whitening: np.ndarray | None = None

    @classmethod
    def cross_fit(
        cls, examples: Examples, folds: np.ndarray, schedule: Schedule, seed: int
    ) -> tuple["Networks", np.ndarray]:
        """Networks for standardised x and y, and each row's prediction by the one that did not see it."""
        x, y, sample_weight = examples
        random = np.random.default_rng(seed)
        knots = {place: knots_of(column, 65) for place, column in enumerate(x.T)} if schedule.with_ranks else {}
        varied = [(place, own) for place, own in knots.items() if len(own.values) > 2]
        knots = dict(varied[:_MOST_RANKED_COLUMNS])
        inputs = _inputs(_turned(x, schedule.whitening), knots)
        layers = _train(Examples(inputs, y, sample_weight), folds, schedule, random)
        networks = cls(knots, layers, schedule.whitening)
        return networks, networks._by_fold(x)[folds, np.arange(len(y))]

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self._by_fold(x).mean(axis=0)

    def _by_fold(self, x: np.ndarray) -> np.ndarray:
        blocks = np.split(_turned(x, self.whitening), range(_ROWS_AT_ONCE, len(x), _ROWS_AT_ONCE))
        return np.hstack([forward(self.layers, _inputs(block, self.knots))[..., 0] for block in blocks])


def _turned(x: np.ndarray, whitening: np.ndarray | None) -> np.ndarray:
    return x if whitening is None else x @ whitening


def _inputs(x: np.ndarray, knots: dict[int, Knots]) -> np.ndarray:
    """The columns; then their ranks, and a ramp across each quarter of those, which lets a network bend sharply."""
    parts = [x.clip(-6, 6)]
    for place, own in knots.items():
        rank = np.interp(x[:, place], *own)[:, None] - 1
        parts += [1.7 * rank, 0.7 * np.clip(4 * rank - [-3, -1, 1, 3], -1, 1)]
    return np.hstack(parts)


def _train(examples: Examples, folds: np.ndarray, schedule: Schedule, random: np.random.Generator) -> list[Layer]:
    x, y, sample_weight = examples
    layers = first_layers([x.shape[1], *_HIDDEN, 1], _INPUT_BLOCK, folds.max() + 1, random)
    objective = _HuberWithDecay(schedule.robust_beyond, schedule.decay)
    trainer = NetworkTrainer(objective, layers, Examples(x, y), folds, _BATCH, random, sample_weight=sample_weight)
    time = np.linspace(0, 1, schedule.steps // STEPS_PER_ROUND * STEPS_PER_ROUND, endpoint=False, dtype=np.float32)
    rates = _RATE * np.minimum(0.01 + time / 0.05, (1 - time) / 0.95)  # a short rise, then a steady fall
    for of_round in rates.reshape(-1, STEPS_PER_ROUND):
        trainer.run_round(of_round)
    return trainer.layers()


class _HuberWithDecay(NamedTuple):
    """Huber's loss, with the weight decay of AdamW."""

    robust_beyond: float
    decay: float

    def losses(self, layers: list[Layer], rows: Examples) -> Array:
        import optax

        return optax.huber_loss(forward(layers, rows.x)[..., 0], rows.y, delta=self.robust_beyond).mean(axis=1)

    def stepped(self, layers: list[Layer], moves: list[Layer], rate: Array) -> list[Layer]:
        return jax.tree.map(lambda now, move: now - rate * (move + self.decay * now), layers, moves)
