"""Small neural networks, one for each fold, trained side by side in JAX. They are kept as NumPy arrays."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from cops_jax._base.inputs import AnyArray
from cops_jax._host.devices import float64, on_host
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.layers import Layer, first_layers, forward, trained_layers
from cops_jax.sklearn._learning.standard_scores import Knots, knots_of

_HIDDEN = (64, 64, 64)
_BATCH = 64
_RATE = 0.01
_STEPS_PER_CALL = 50  # Batches are drawn on the host, so one compiled program serves any number of rows.
_INPUT_BLOCK = 64  # and, padded to a multiple of this, most numbers of columns
_MOST_RANKED_COLUMNS = 40
_ROWS_AT_ONCE = 1024


class _Descent(NamedTuple):
    """The layers so far, and Adam's moments of their gradients."""

    layers: list[Layer]
    steps: AnyArray
    mean: list[Layer]
    mean_square: list[Layer]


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
        inputs = _inputs(_turned(x, schedule.whitening), knots).astype(np.float32)
        layers = _train(Examples(inputs, y.astype(np.float32), sample_weight), folds, schedule, random)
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
    width = x.shape[1]
    padding = -width % _INPUT_BLOCK
    x = np.pad(x, [(0, 0), (0, padding)])
    seen = [np.flatnonzero(folds != fold) for fold in range(folds.max() + 1)]
    chances = [None if sample_weight is None else sample_weight[own] / sample_weight[own].sum() for own in seen]
    time = np.linspace(0, 1, schedule.steps // _STEPS_PER_CALL * _STEPS_PER_CALL, endpoint=False, dtype=np.float32)
    rates = _RATE * np.minimum(0.01 + time / 0.05, (1 - time) / 0.95)  # a short rise, then a steady fall
    layers = first_layers([width, *_HIDDEN, 1], padding, len(seen), random)
    zeros = jax.tree.map(np.zeros_like, layers)
    with on_host(), float64(False):
        state = jax.device_put(_Descent(layers, np.int32(0), zeros, zeros))
        for some in rates.reshape(-1, _STEPS_PER_CALL):
            drawn = [random.choice(own, (_STEPS_PER_CALL, _BATCH), p=p) for own, p in zip(seen, chances, strict=True)]
            rows = np.stack(drawn, axis=1)
            batches = _Batch(x[rows], y[rows], some)
            state = _descend(jax.block_until_ready(state), batches, schedule.decay, schedule.robust_beyond)
        return trained_layers(state.layers, width)


class _Batch(NamedTuple):
    x: AnyArray  # [folds, rows, inputs]
    y: AnyArray  # [folds, rows]
    rate: AnyArray


@jax.jit
def _descend(state: _Descent, batches: _Batch, decay: float, robust_beyond: float) -> _Descent:
    """One step of AdamW for each batch along the first axis."""
    import optax  # It takes a while to import, and many fits train no network.

    def loss(layers: list[Layer], batch: _Batch) -> Array:
        return optax.huber_loss(forward(layers, batch.x)[..., 0], batch.y, delta=robust_beyond).mean(axis=1).sum()

    def step(state: _Descent, batch: _Batch) -> tuple[_Descent, None]:
        gradient = jax.grad(loss)(state.layers, batch)
        moments = optax.ScaleByAdamState(state.steps, state.mean, state.mean_square)
        moves, moments = optax.scale_by_adam(b2=0.99).update(gradient, moments)
        layers = jax.tree.map(lambda now, move: now - batch.rate * (move + decay * now), state.layers, moves)
        return _Descent(layers, *moments), None

    return jax.lax.scan(step, state, batches)[0]
