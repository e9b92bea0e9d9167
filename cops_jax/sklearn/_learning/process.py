"""The learner's Gaussian process. Its kernel is fitted on a device, and it is conditioned in float64 on the host.

With P the inverse of a block's covariance and w = P y, the rows F of one fold get the mean y_F - (P_FF)^-1 w_F from
the other folds.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from cops_jax._core.learner import Hyperparameters, Process, fit_hyperparameters, for_means, halvings
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.inputs import Inputs, padded, padded_width, robust_units, training_on

_PLACES = (256, 4096, 25_600)  # for the rows that fit the kernel
_LEAST_WEIGHT = 1e-9
ROWS_AT_ONCE = 256


def covariance(kernel: Hyperparameters, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The covariance of the signal between two sets of encoded rows."""
    scaled = kernel.scaled(right)
    squares = np.square(scaled).sum(axis=1)
    found = np.empty((len(left), len(right)))
    for start in range(0, len(left), 32):  # So few rows stay in the cache.
        rows = slice(start, start + 32)
        own = kernel.scaled(left[rows])
        square_distances = np.square(own).sum(axis=1)[:, None] + squares - 2 * own @ scaled.T
        found[rows] = kernel.covariance(square_distances, left[rows] @ right.T)
    return found


def variances(kernel: Hyperparameters, rows: np.ndarray) -> np.ndarray:
    """The variance of the signal at each encoded row."""
    return kernel.covariance(np.zeros(len(rows)), np.square(rows).sum(axis=1))


def flat(encoded: np.ndarray) -> np.ndarray:
    return encoded.reshape(len(encoded), encoded.shape[1] * encoded.shape[2])


@dataclasses.dataclass(frozen=True)
class ProcessMean:
    """A process of (y - middle) / unit, given all training rows."""

    inputs: Inputs
    process: Process
    middle: float
    unit: float

    def predict(self, x: np.ndarray) -> np.ndarray:
        encoded = flat(self.inputs(x))
        blocks = self.process.block_of(encoded)
        found = np.empty(len(x))
        for block in np.unique(blocks):
            own = np.flatnonzero(blocks == block)
            seen = self.process.inputs[block].astype(np.float64)
            for rows in np.split(own, range(ROWS_AT_ONCE, len(own), ROWS_AT_ONCE)):
                found[rows] = covariance(self.process.hyperparameters, encoded[rows], seen) @ self.process.dual[block]
        return self.middle + self.unit * found


class TrainedProcess(NamedTuple):
    mean: ProcessMean
    held_out: np.ndarray  # each row's y, as the other folds predict it
    precisions: list[np.ndarray] | None  # P_FF of each fold, if there is one block


def train_process(inputs: Inputs, examples: Examples, folds: np.ndarray, seed: int, device: Any) -> TrainedProcess:
    """Fit the kernel and condition on the rows. A row's noise is in inverse proportion to its weight."""
    middle, unit = robust_units(examples.y)
    z = for_means((examples.y - middle) / unit)
    encoded = inputs(examples.x).astype(np.float32)
    weights = np.ones(len(z)) if examples.sample_weight is None else examples.sample_weight
    kernel = _fit_kernel(encoded, z, weights, seed, device)
    encoded = flat(encoded)
    directions, cuts, blocks = _halved(kernel, encoded)

    dual = np.zeros((len(blocks), max(map(len, blocks))))
    held_out = np.empty(len(z))
    for own_dual, rows in zip(dual, blocks, strict=True):
        own = encoded[rows].astype(np.float64)
        noise = kernel.noise_beside(variances(kernel, own)) / np.maximum(weights[rows], _LEAST_WEIGHT)
        # SciPy's solvers would need fewer steps, but its threads and NumPy's take turns badly.
        precision = np.linalg.inv(covariance(kernel, own, own) + np.diag(noise))
        w = precision @ z[rows]
        own_dual[: len(rows)] = w
        by_fold = [np.flatnonzero(folds[rows] == fold) for fold in np.unique(folds[rows])]
        precisions = [precision[np.ix_(places, places)] for places in by_fold]
        for places, of_fold in zip(by_fold, precisions, strict=True):
            held_out[rows[places]] = z[rows[places]] - np.linalg.solve(of_fold, w[places])
    process = Process(kernel, directions, cuts, encoded[[np.resize(rows, dual.shape[1]) for rows in blocks]], dual)
    mean = ProcessMean(inputs, process, middle, unit)
    return TrainedProcess(mean, middle + unit * held_out, precisions if len(blocks) == 1 else None)


def _fit_kernel(encoded: np.ndarray, z: np.ndarray, weights: np.ndarray, seed: int, device: Any) -> Hyperparameters:
    """The kernel, in float64. A row with a weight under 1 takes part with that chance."""
    rows, columns, channels = encoded.shape
    kept = np.flatnonzero(np.random.default_rng(seed).random(rows) < weights)[: _PLACES[-1]]
    places = next(size for size in _PLACES if size >= len(kept))
    table = flat(padded(encoded[kept], places, padded_width(columns)))
    with training_on(device):
        kernel = jax.device_get(fit_hyperparameters(table, padded(z[kept], places), np.int32(len(kept))))
    kernel = jax.tree.map(lambda array: array.astype(np.float64), kernel)
    return kernel._replace(inverse_lengths=kernel.inverse_lengths[: columns * channels])


def _halved(kernel: Hyperparameters, encoded: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The directions and cuts of a `Process`, and each block's rows. The core's way would take seconds to compile."""
    nodes = 2 ** halvings(len(encoded)) - 1
    directions = np.empty((nodes, encoded.shape[1]))
    cuts = np.empty(nodes)
    tree = [np.arange(len(encoded))]
    for node in range(nodes):
        points = kernel.scaled(encoded[tree[node]])
        points -= points.mean(axis=0)
        widest = np.linalg.eigh(points.T @ points).eigenvectors[:, -1]
        directions[node] = kernel.scaled(widest[None])[0]
        along = encoded[tree[node]] @ directions[node]
        # A cut just past the median is on no row, so rounding cannot send a new row that ties with one either way.
        cuts[node] = np.median(along) + 1e-3 * along.std() + 1e-9
        tree += np.array_split(tree[node][np.argsort(along, kind="stable")], 2)
    return directions, cuts, tree[nodes:]
