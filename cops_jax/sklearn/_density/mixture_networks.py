"""Networks that give each row a mixture of a few components, one for each fold. They are kept as NumPy arrays."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base.inputs import AnyArray
from cops_jax.sklearn._density.mixture import Context, Mixture, student_density
from cops_jax.sklearn._density.stacking import mixed
from cops_jax.sklearn._learning.layers import STEPS_PER_ROUND, Layer, NetworkTrainer, first_layers, forward

_HIDDEN = (32, 32)
_FIRST_SCALES = (0.8, 0.5, 0.5, 0.8)  # one for each component
_NARROWEST = 2e-3
_FARTHEST_INPUT = 6
_INPUT_BLOCK = 16

_BATCH = 128
_RATE = 0.015
_DECAY = 0.1
_LASSO = 0.5  # on all the weights of one input together, which silences the inputs that do not matter
_AVERAGING = 0.04  # The networks that are judged and kept are a running mean, with this share of each new step.

# Training is judged on held-out rows after each round. When it stalls the rate is cut, and the second time it ends.
_MOST_ROUNDS = 60
_JUDGED_ROWS = 512  # of each fold
_PATIENCE = 3  # rounds
_PROGRESS = 0.003  # in the mean log density
_OVERFITTED = 0.03  # likewise


class View(NamedTuple):
    """What a network describes, and what it sees."""

    of_residual: bool
    with_forecast: bool


@dataclasses.dataclass(frozen=True)
class MixtureNetworks:
    """The mean of the folds' densities."""

    of_residual: bool
    with_forecast: bool
    layers: list[Layer]

    @classmethod
    def cross_fit(
        cls, context: Context, y: np.ndarray, folds: np.ndarray, view: View, seed: int
    ) -> tuple["MixtureNetworks", Mixture]:
        """The source, and each row's density by the network that did not train on it."""
        units = context.units(view.of_residual)
        rows = _Batch(_inputs(context, view.with_forecast), units.z(y), units.narrowest)
        source = cls(*view, _train(rows, folds, np.random.default_rng(seed)))
        own = Mixture(*(field[folds, np.arange(len(y))] for field in source._by_fold(context)))
        return source, own.in_y(units)

    def __call__(self, context: Context) -> Mixture:
        by_fold = [Mixture(*fields) for fields in zip(*self._by_fold(context), strict=True)]
        shares = np.full((len(context.x), len(by_fold)), 1 / len(by_fold))
        return mixed(by_fold, shares).in_y(context.units(self.of_residual))

    def _by_fold(self, context: Context) -> Mixture:
        outputs = forward(self.layers, _inputs(context, self.with_forecast))
        return _components(np, outputs, context.units(self.of_residual).narrowest[None])


def _inputs(context: Context, with_forecast: bool) -> np.ndarray:
    return context.inputs(with_forecast).clip(-_FARTHEST_INPUT, _FARTHEST_INPUT)


def _components(xp: ModuleType, outputs: AnyArray, narrowest: AnyArray) -> Mixture:
    """[folds, rows, components], in NumPy or JAX."""
    logits, means, log_scales = xp.split(outputs, 3, axis=-1)
    odds = xp.exp(logits - logits.max(axis=-1, keepdims=True))
    scales = xp.maximum(narrowest, _NARROWEST)[..., None] + xp.exp(xp.clip(log_scales, -9, 5))
    return Mixture(odds / odds.sum(axis=-1, keepdims=True), means, scales)


class _Batch(NamedTuple):
    x: AnyArray
    z: AnyArray
    narrowest: AnyArray


def _first_layers(rows: _Batch, n_folds: int, random: np.random.Generator) -> list[Layer]:
    """Random layers that give every row about the same mixture, with components spread over the quantiles of z."""
    count = len(_FIRST_SCALES)
    *hidden, last = first_layers([rows.x.shape[1], *_HIDDEN, 3 * count], _INPUT_BLOCK, n_folds, random)
    means = np.quantile(rows.z, (np.arange(count) + 0.5) / count)
    biases = last.biases + np.concatenate([np.zeros(count), means, np.log(_FIRST_SCALES)], dtype=np.float32)
    return [*hidden, Layer(last.weights / 50, biases)]


def _train(rows: _Batch, folds: np.ndarray, random: np.random.Generator) -> list[Layer]:
    n_folds = folds.max() + 1
    layers = _first_layers(rows, n_folds, random)
    trainer = NetworkTrainer(_LikelihoodWithLasso(), layers, rows, folds, _BATCH, random, averaging=_AVERAGING)
    judged = np.stack([np.resize(np.flatnonzero(folds == fold), _JUDGED_ROWS) for fold in range(n_folds)])
    best = trainer.layers()
    least_loss = np.inf
    rate = _RATE
    stalled = 0
    for _ in range(_MOST_ROUNDS):
        loss = trainer.run_round(np.full(STEPS_PER_ROUND, rate, np.float32), judged)
        assert loss is not None
        stalled = 0 if loss < least_loss - _PROGRESS else stalled + 1
        if loss < least_loss:
            best = trainer.layers()
            least_loss = loss
        if stalled == _PATIENCE and (rate < _RATE or not loss < least_loss + _OVERFITTED):
            break
        if stalled == _PATIENCE:
            rate *= 0.3
            stalled = 0
    return best


class _LikelihoodWithLasso(NamedTuple):
    """Minus the log density, with weight decay and a group lasso on the inputs."""

    def losses(self, layers: list[Layer], rows: _Batch) -> Array:
        weights, means, scales = _components(jnp, forward(layers, rows.x), rows.narrowest)
        density = (weights / scales * student_density((rows.z[..., None] - means) / scales)).sum(axis=-1)
        return -jnp.log(density + 1e-6).mean(axis=-1)  # The floor keeps an outlier from steering.

    def stepped(self, layers: list[Layer], moves: list[Layer], rate: Array) -> list[Layer]:
        def move(layer: Layer, by: Layer) -> Layer:
            return Layer(layer.weights - rate * (by.weights + _DECAY * layer.weights), layer.biases - rate * by.biases)

        first, *rest = map(move, layers, moves)
        # The group lasso's proximal step: w <- w max(1 - rate lasso / |w|, 0), for the weights w of each input.
        norms = jnp.sqrt((first.weights**2).sum(axis=-1, keepdims=True) + 1e-12)
        return [first._replace(weights=first.weights * jnp.maximum(1 - rate * _LASSO / norms, 0)), *rest]
