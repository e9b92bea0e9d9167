"""Small dense networks, one for each fold, side by side in one set of arrays."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cops_jax._base.inputs import AnyArray


class Layer(NamedTuple):
    """Of all folds' networks, in NumPy or JAX."""

    weights: AnyArray  # [folds, inputs, outputs]
    biases: AnyArray  # [folds, 1, outputs]


def forward(layers: list[Layer], x: Any) -> Any:
    """[folds, rows, outputs], in NumPy or JAX. The activation has GELU's shape and needs no exponential."""
    for weights, biases in layers[:-1]:
        x = x @ weights + biases
        x = x * (0.5 + 0.5 * x / (1 + x * x) ** 0.5)
    weights, biases = layers[-1]
    return x @ weights + biases


def first_layers(sizes: Sequence[int], padding: int, n_folds: int, random: np.random.Generator) -> list[Layer]:
    """Random layers. The first takes `padding` more inputs, which are 0, so that many widths share one compile."""
    layers = []
    for depth, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
        weights = random.normal(0, max(inputs, 1) ** -0.5, (n_folds, inputs + padding * (depth == 0), outputs))
        biases = random.normal(0, 0.5 * (depth == 0), (n_folds, 1, outputs))
        layers.append(Layer(weights.astype(np.float32), biases.astype(np.float32)))
    return layers


def trained_layers(layers: list[Layer], width: int) -> list[Layer]:
    """As float64 NumPy arrays, without the padding."""
    first, *rest = (Layer(*(np.asarray(array, np.float64) for array in layer)) for layer in layers)
    return [Layer(first.weights[:, :width], first.biases), *rest]
