"""Small dense networks, one for each fold, side by side in one set of arrays; and their training by Adam."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from cops_jax._base.inputs import AnyArray
from cops_jax._host.devices import float64, on_host

STEPS_PER_ROUND = 50


class Layer(NamedTuple):
    """One layer of all folds' networks, in NumPy or JAX."""

    weights: AnyArray  # [folds, inputs, outputs]
    biases: AnyArray  # [folds, 1, outputs]


def forward(layers: list[Layer], x: AnyArray) -> AnyArray:
    """[folds, rows, outputs], in NumPy or JAX. The activation has GELU's shape and needs no exponential."""
    for weights, biases in layers[:-1]:
        x = x @ weights + biases
        x = x * (0.5 + 0.5 * x / (1 + x * x) ** 0.5)
    weights, biases = layers[-1]
    return x @ weights + biases


def first_layers(sizes: Sequence[int], block: int, n_folds: int, random: np.random.Generator) -> list[Layer]:
    """Random layers. The inputs are padded to a multiple of `block`, so that many widths share one compile."""
    padding = -sizes[0] % block
    layers = []
    for depth, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
        weights = random.normal(0, max(inputs, 1) ** -0.5, (n_folds, inputs + padding * (depth == 0), outputs))
        biases = random.normal(0, 0.5 * (depth == 0), (n_folds, 1, outputs))
        layers.append(Layer(weights.astype(np.float32), biases.astype(np.float32)))
    return layers


class Objective(Protocol):
    """What networks are trained for. It is a pytree, so its numbers can change without a compile."""

    def losses(self, layers: list[Layer], rows: Any) -> Array:
        """[folds] Each network's mean loss on its own rows."""

    def stepped(self, layers: list[Layer], moves: list[Layer], rate: Array) -> list[Layer]:
        """The layers after Adam's moves at this rate, and after any penalty."""


class _AdamState(NamedTuple):
    layers: list[Layer]
    averaged: list[Layer] | None  # a running mean of the layers
    moments: Any


class NetworkTrainer:
    """Trains each fold's network on the rows of the other folds, in float32 on the CPU.

    Batches are drawn on the host, so one compiled program serves any number of rows.

    Args:
        objective: the loss and the penalty.
        layers: from `first_layers`.
        rows: a named tuple of arrays with an entry for each row. Its `x` gets the padding that the layers have.
        folds: each row's fold.
        batch: the rows of one step.
        random: draws the batches.
        sample_weight: in proportion to each row's chance of being drawn.
        averaging: if given, the trained networks are a running mean, with this share of each new step.
    """

    def __init__(
        self,
        objective: Objective,
        layers: list[Layer],
        rows: Any,
        folds: np.ndarray,
        batch: int,
        random: np.random.Generator,
        *,
        sample_weight: np.ndarray | None = None,
        averaging: float | None = None,
    ) -> None:
        import optax  # It takes a while to import, and many fits train no network.

        self._objective = objective
        self._batch = batch
        self._random = random
        self._averaging = averaging
        self._width = rows.x.shape[1]
        padded = rows._replace(x=np.pad(rows.x, [(0, 0), (0, layers[0].weights.shape[1] - self._width)]))
        self._rows = jax.tree.map(lambda column: column.astype(np.float32), padded)
        self._seen = [np.flatnonzero(folds != fold) for fold in range(folds.max() + 1)]
        self._chances = [
            None if sample_weight is None else sample_weight[own] / sample_weight[own].sum() for own in self._seen
        ]
        zeros = jax.tree.map(np.zeros_like, layers)
        start = _AdamState(layers, layers if averaging else None, optax.ScaleByAdamState(np.int32(0), zeros, zeros))
        with on_host(), float64(False):
            self._state = jax.device_put(start)

    def run_round(self, rates: np.ndarray, judged: np.ndarray | None = None) -> float | None:
        """Take a step at each of `STEPS_PER_ROUND` rates, and give the loss on any `judged` rows [folds, rows]."""
        shape = STEPS_PER_ROUND, self._batch
        drawn = [self._random.choice(own, shape, p=p) for own, p in zip(self._seen, self._chances, strict=True)]
        batches = self._take(np.stack(drawn, axis=1))
        judged_rows = None if judged is None else self._take(judged)
        with on_host(), float64(False):
            before = jax.block_until_ready(self._state)  # Otherwise the batches of all rounds would pile up.
            self._state, loss = _descend(self._objective, before, batches, rates, judged_rows, self._averaging)
            return None if loss is None else float(loss)

    def layers(self) -> list[Layer]:
        """The networks so far, as float64 NumPy arrays and without the padding."""
        found = jax.device_get(self._state.averaged or self._state.layers)
        first, *rest = jax.tree.map(lambda array: array.astype(np.float64), found)
        return [Layer(first.weights[:, : self._width], first.biases), *rest]

    def _take(self, index: np.ndarray) -> Any:
        return jax.tree.map(lambda column: column[index], self._rows)


@functools.partial(jax.jit, static_argnames="averaging")
def _descend(
    objective: Objective, state: _AdamState, batches: Any, rates: Array, judged: Any, averaging: float | None
) -> tuple[_AdamState, Array | None]:
    import optax

    def step(state: _AdamState, given: tuple[Any, Array]) -> tuple[_AdamState, None]:
        batch, rate = given
        gradient = jax.grad(lambda layers: objective.losses(layers, batch).sum())(state.layers)
        moves, moments = optax.scale_by_adam(b2=0.99).update(gradient, state.moments)
        layers = objective.stepped(state.layers, moves, rate)
        averaged = optax.incremental_update(layers, state.averaged, averaging) if averaging else None
        return _AdamState(layers, averaged, moments), None

    state, _ = jax.lax.scan(step, state, (batches, rates))
    return state, None if judged is None else objective.losses(state.averaged or state.layers, judged).mean()
