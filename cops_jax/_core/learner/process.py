"""A Gaussian process with a length for each input: Matern's 3/2 kernel, plus a line.

Its hyperparameters are fitted on batches of neighbours. Beyond a few thousand rows, the rows are halved again and again
along their widest direction, and each block gets an exact process of its own. So time is linear in the rows.
With P the inverse of a block's covariance and w = P y, the leave-one-out mean of row i is y_i - w_i / P_ii.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import (
    AnyArray,
    Bool,
    Float,
    Int,
    dot,
    heavy_program,
    namespace_of,
    scan,
    take,
    unbatched_on_a_cpu,
)

_MOST_AT_ONCE = 4096  # rows of a process that needs no blocks
_MOST_IN_A_BLOCK = 2048
_BATCH = 512
_STEPS = 50
_JITTER = 2e-4  # of the amplitude. With less, float32 cannot factorise the covariance.
_PULL = 0.15  # of the prior on each log inverse length
_LIKELY_LOG_INVERSE_LENGTH = -2.5


class Hyperparameters(NamedTuple):
    """The logarithms of the kernel's parameters."""

    inverse_lengths: Array  # [D]
    amplitude: Array
    slope: Array  # the variance of the line's
    noise: Array

    def scaled(self, inputs: Float[AnyArray, "q D"]) -> Float[AnyArray, "q D"]:
        return inputs * namespace_of(inputs).exp(self.inverse_lengths)[None]

    def covariance(self, square_distances: AnyArray, products: AnyArray) -> AnyArray:
        xp = namespace_of(square_distances)
        distances = xp.sqrt(3 * xp.maximum(square_distances, 1e-8))
        return xp.exp(self.amplitude) * (1 + distances) * xp.exp(-distances) + xp.exp(self.slope) * products

    def noise_beside(self, variances: AnyArray) -> AnyArray:
        """The variance of the noise, among rows whose signal has these."""
        return namespace_of(variances).exp(self.noise) + _JITTER * variances.mean()

    def square_distances(self, inputs: Float[Array, "n D"]) -> Float[Array, "n n"]:
        scaled = self.scaled(inputs)
        scaled -= scaled.mean(axis=0, keepdims=True)  # The smaller the squares, the less their difference is rounded.
        squares = jnp.square(scaled).sum(axis=1)
        return squares[:, None] + squares[None] - 2 * dot(scaled, scaled.T)

    def gram(self, inputs: Float[Array, "n D"], is_real: Bool[Array, " n"]) -> Float[Array, "n n"]:
        """The covariance of some rows' y. A row that is not real is independent of all others."""
        identity = jnp.eye(len(inputs), dtype=inputs.dtype)
        signal = self.covariance(self.square_distances(inputs), dot(inputs, inputs.T))
        noise = self.noise_beside(jnp.diagonal(signal))
        return jnp.where(is_real[:, None] & is_real[None], signal + noise * identity, identity)


class ProcessForecast(NamedTuple):
    mean: Array
    remoteness: Array  # the logarithm of the distance to the nearest other row


class Process(NamedTuple):
    """A fitted process. Its blocks are the leaves of a binary tree, whose nodes are numbered level by level."""

    hyperparameters: Hyperparameters
    directions: AnyArray  # [blocks - 1, D]: along which each node cuts
    cuts: AnyArray  # [blocks - 1]
    inputs: AnyArray  # [blocks, rows, D]
    dual: AnyArray  # [blocks, rows]: w, which is 0 for a row that is not real

    def block_of(self, inputs: Float[AnyArray, "q D"]) -> Int[AnyArray, " q"]:
        node = namespace_of(inputs).zeros(len(inputs), np.int32)
        for _ in range(len(self.cuts).bit_length()):
            is_right = (self.directions[node] * inputs).sum(axis=1) > self.cuts[node]
            node = 2 * node + 1 + is_right.astype(np.int32)
        return node - len(self.cuts)

    def __call__(self, inputs: Float[Array, "q D"]) -> ProcessForecast:
        block = self.block_of(inputs)
        rows = take(self.inputs, block) if len(self.cuts) else self.inputs
        dual = take(self.dual, block) if len(self.cuts) else self.dual
        scales = jnp.exp(self.hyperparameters.inverse_lengths)[None, None]
        square_distances = jnp.square((rows - inputs[:, None]) * scales).sum(axis=2)
        covariance = self.hyperparameters.covariance(square_distances, (rows * inputs[:, None]).sum(axis=2))
        return ProcessForecast((covariance * dual).sum(axis=1), _remoteness(square_distances, dual != 0))


def _remoteness(square_distances: Float[Array, "q n"], is_other: Array) -> Float[Array, " q"]:
    return jnp.log(jnp.where(is_other, square_distances, 1e4).min(axis=1).clip(0) + 1e-3)


def train_process(
    inputs: Float[Array, "n D"], y: Float[Array, " n"], count: Int[Array, ""]
) -> tuple[Process, ProcessForecast]:
    """The process of the first `count` rows, and each row's forecast from the others."""
    hyperparameters = fit_hyperparameters(inputs, y, count)
    directions, cuts, rows = _blocks(hyperparameters, inputs, count)

    def of_block(own: Int[Array, " b"]) -> tuple[Array, ProcessForecast]:
        is_real = own < count
        own_inputs = take(inputs, own)
        own_y = jnp.where(is_real, take(y, own), 0)
        root = _inverse_root(hyperparameters.gram(own_inputs, is_real))
        dual = jnp.nan_to_num(dot(dot(root, own_y), root))
        mean = jnp.nan_to_num(own_y - dual / jnp.square(root).sum(axis=0))
        is_other = is_real[None] & (own[:, None] != own[None])
        return dual, ProcessForecast(mean, _remoteness(hyperparameters.square_distances(own_inputs), is_other))

    dual, found = lax.map(of_block, rows)
    in_order = jax.tree.map(lambda part: jnp.zeros_like(y).at[rows].set(part, mode="drop"), found)
    return Process(hyperparameters, directions, cuts, take(inputs, rows), dual), in_order


@unbatched_on_a_cpu
def _inverse_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """W, for which W^T W is the inverse."""
    with jax.default_matmul_precision("highest"):
        root = lax.linalg.cholesky(covariance, symmetrize_input=False)
        return lax.linalg.triangular_solve(root, jnp.eye(len(root), dtype=root.dtype), left_side=True, lower=True)


@heavy_program
def fit_hyperparameters(
    inputs: Float[AnyArray, "n D"], y: Float[AnyArray, " n"], count: Int[AnyArray, ""]
) -> Hyperparameters:
    """Adam on the marginal likelihood of a batch. Its gradient in the covariance is (P - w w^T) / 2."""
    import optax  # Imported late: it is slow to load.

    size = min(len(y), _BATCH)
    is_real = jnp.arange(size, dtype=jnp.int32) < count
    adam = optax.adam(lambda step: 0.25 - 0.22 / _STEPS * step.astype(jnp.float32), b1=0.7, b2=0.9)

    def neighbours(scaled: Float[Array, "n D"], row: Int[Array, ""]) -> Int[Array, " b"]:
        """The rows nearest to this one. Rows drawn at random would lie too far apart to show a short length."""
        places = jnp.arange(len(y), dtype=jnp.int32)
        if size == len(y):
            return places
        square_distances = jnp.square(scaled - take(scaled, row)[None]).sum(axis=1)
        return lax.top_k(jnp.where(places < count, -square_distances, -jnp.inf), size)[1]

    def step(state: tuple[Hyperparameters, Any], number: Array) -> tuple[tuple[Hyperparameters, Any], None]:
        hyperparameters, moments = state
        rows = neighbours(hyperparameters.scaled(inputs), number % jnp.maximum(count, 1))
        gram, pull_back = jax.vjp(lambda own: own.gram(take(inputs, rows), is_real), hyperparameters)
        root = _inverse_root(gram)
        inverse = dot(root.T, root)
        dual = dot(inverse, jnp.where(is_real, take(y, rows), 0))
        (gradient,) = pull_back((inverse - dual[:, None] * dual[None]) / 2)
        pull = _PULL * (hyperparameters.inverse_lengths - _LIKELY_LOG_INVERSE_LENGTH)
        gradient = gradient._replace(inverse_lengths=gradient.inverse_lengths + pull)
        with jax.numpy_dtype_promotion("standard"):  # which optax needs
            change, moments = adam.update(jax.tree.map(jnp.nan_to_num, gradient), moments)
        return (optax.apply_updates(hyperparameters, change), moments), None

    log_used = jnp.log(jnp.maximum((jnp.abs(inputs).max(axis=0) > 1e-4).sum(), 1).astype(jnp.float32))
    inverse_lengths = jnp.broadcast_to(-log_used / 2 - 0.5, inputs.shape[1:])
    start = Hyperparameters(inverse_lengths, jnp.float32(0), -1.5 - log_used, jnp.float32(-2))
    return scan(step, (start, adam.init(start)), jnp.arange(_STEPS, dtype=jnp.int32))[0][0]


def halvings(rows: int) -> int:
    """How often so many rows are halved into blocks."""
    return 0 if rows <= _MOST_AT_ONCE else math.ceil(math.log2(rows / _MOST_IN_A_BLOCK))


def _blocks(
    hyperparameters: Hyperparameters, inputs: Float[Array, "n D"], count: Int[Array, ""]
) -> tuple[Float[Array, "nodes D"], Float[Array, " nodes"], Int[Array, "blocks b"]]:
    """Each node's direction and cut, and each block's rows. Rows that are not real go to both sides alike."""
    n_rows, n_inputs = inputs.shape
    depth = halvings(n_rows)
    rows = jnp.arange(math.ceil(n_rows / 2**depth) << depth, dtype=jnp.int32)[None]
    scales = jnp.exp(hyperparameters.inverse_lengths)

    def halve(own: Int[Array, " b"]) -> tuple[Array, Array, Int[Array, "2 half"]]:
        is_real = own < count
        points = take(inputs, own) * scales[None]
        middle = points.sum(axis=0, where=is_real[:, None]) / jnp.maximum(is_real.sum(), 1).astype(jnp.float32)
        centred = jnp.where(is_real[:, None], points - middle[None], 0)
        scatter = dot(centred.T, centred)
        direction = jnp.diagonal(scatter)
        for _ in range(4):  # the power method
            direction = dot(scatter, direction / (jnp.abs(direction).max() + 1e-30))
        direction /= jnp.abs(direction).max() + 1e-30
        side = jnp.where(jnp.cumsum(~is_real, dtype=jnp.int32) % 2 == 0, jnp.inf, -jnp.inf).astype(jnp.float32)
        along, own = lax.sort((jnp.where(is_real, dot(points, direction), side), own), num_keys=1, is_stable=False)
        # A cut just past the median is on no row, so rounding cannot send a new row that ties with one either way.
        cut = jnp.nan_to_num(along[len(own) // 2 - 1]) + 1e-3 * dot(centred, direction).std()
        return direction * scales, cut, own.reshape(2, -1)

    directions = [jnp.zeros((0, n_inputs), jnp.float32)]
    cuts = [jnp.zeros(0, jnp.float32)]
    for _ in range(depth):
        direction, cut, halves = jax.vmap(halve)(rows)
        directions.append(direction)
        cuts.append(cut)
        rows = halves.reshape(2 * len(rows), -1)
    return jnp.concatenate(directions), jnp.concatenate(cuts), rows
