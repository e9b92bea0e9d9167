"""Small mixture networks, of several kinds and for five folds, which train side by side.

Row i is in the fold i % 5, and only the first `count` rows are real.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import AnyArray, Float, Int, dot, namespace_of, scan, take

FOLDS = 5
COMPONENTS = 4

_BATCH = 128
_STEPS_PER_ROUND = 25  # After each round, the held-out rows judge the networks.
_MOST_JUDGES = 512  # rows of each fold
_AVERAGING = 0.08  # the share that each step has in the running mean of the weights
_FARTHEST_FOR_MEANS = 10  # in standard scores


class Students(NamedTuple):
    """Mixtures of Student's t with 7 degrees of freedom, along the last axis."""

    weights: AnyArray
    means: AnyArray
    scales: AnyArray

    @property
    def mean(self) -> AnyArray:
        return (self.weights * self.means).sum(axis=-1)

    def at(self, y: Array) -> Array:
        """The density at y, which broadcasts against all axes but the last."""
        u = (y[..., None] - self.means) / self.scales
        return 0.38499 * (self.weights / self.scales / (1 + u * u / 7) ** 4).sum(axis=-1)


class NetworkWeights(NamedTuple):
    """Two hidden layers. The last gives each component's logit, mean and log scale, and a shift of all means."""

    first: Array  # [columns, inputs of each, width]
    first_bias: Array
    second: Array
    second_bias: Array
    last: Array
    last_bias: Array

    def __call__(self, inputs: Float[AnyArray, "q d e"], floor: AnyArray) -> Students:
        """Each row's mixture, with scales no less than the floor. It works in NumPy too."""
        xp = namespace_of(inputs, self.first)
        product: Any = np.matmul if xp is np else dot
        hidden = product(inputs.reshape(len(inputs), -1), self.first.reshape(-1, len(self.first_bias)))
        hidden = product(_activation(hidden + self.first_bias[None]), self.second)
        outputs = product(_activation(hidden + self.second_bias[None]), self.last) + self.last_bias[None]
        logits, means, log_scales = xp.split(outputs[:, :-1], 3, axis=1)
        return Students(_softmax(logits), means + outputs[:, -1:], floor + xp.exp(log_scales.clip(-8, 4)))


def _softmax(logits: Float[AnyArray, "q k"]) -> Any:
    if isinstance(logits, Array):
        return jax.nn.softmax(logits)
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def _activation(values: AnyArray) -> AnyArray:
    """Like SiLU, but with no exponential."""
    square = 1 + values * values
    return values * (0.5 + 0.5 * values * (lax.rsqrt(square) if isinstance(square, Array) else 1 / np.sqrt(square)))


def for_means(y: AnyArray) -> AnyArray:
    """Standard scores for a squared error, in which one outlier must not outweigh all other rows."""
    return y.clip(-_FARTHEST_FOR_MEANS, _FARTHEST_FOR_MEANS)


class NetworkKinds(NamedTuple):
    """What sets each kind of network apart."""

    gates: Array  # [kinds, columns, inputs of each]: 1 for an input that it sees
    fits_mean: Array  # [kinds]: whether its loss is the mean's squared error, and not the likelihood
    lasso: Array  # [kinds]: how hard whole columns are pushed out


class Ensemble(NamedTuple):
    """The trained networks. Their arrays have the leading axes [kinds, folds]."""

    weights: NetworkWeights
    floor: Array

    def __call__(self, inputs: Float[Array, "q d e"]) -> Students:
        """[kinds, q, folds * components] The even mixture of each kind's networks."""

        def of_kind(weights: NetworkWeights) -> Students:
            found = jax.vmap(lambda own: own(inputs, self.floor), out_axes=1)(weights)
            return jax.tree.map(
                lambda part: part.reshape(len(inputs), -1), found._replace(weights=found.weights / FOLDS)
            )

        return jax.vmap(of_kind)(self.weights)

    def held_out(self, inputs: Float[Array, "n d e"]) -> Students:
        """[kinds, n, components] Each training row's mixture, by the network that did not see it."""
        by_fold = inputs.reshape(-1, FOLDS, *inputs.shape[1:])

        def of_kind(weights: NetworkWeights) -> Students:
            found = jax.vmap(lambda own, rows: own(rows, self.floor), (0, 1), 1)(weights, by_fold)
            return jax.tree.map(lambda part: part.reshape(len(inputs), -1), found)

        return jax.vmap(of_kind)(self.weights)


class _Descending(NamedTuple):
    weights: NetworkWeights
    averaged: NetworkWeights
    moments: Any


class _Training(NamedTuple):
    descending: _Descending
    best: NetworkWeights
    least_loss: Array


def train_ensemble(
    key: Array,
    inputs_of: Callable[[Int[Array, " b"]], Float[Array, "b d e"]],
    y: Float[Array, " n"],
    count: Int[Array, ""],
    kinds: NetworkKinds,
    floor: Array,
    *,
    width: int,
    steps: int,
    rate: float,
    decay: float = 0.1,
) -> Ensemble:
    """Train each kind on each fold's complement, by AdamW. A kind keeps the round in which its folds did best."""
    import optax  # Imported late: it is slow to load.

    rounds = steps // _STEPS_PER_ROUND
    per_fold = jnp.maximum(count // FOLDS, 1)
    folds = jnp.arange(FOLDS, dtype=jnp.int32)
    judges = folds[:, None] + FOLDS * (jnp.arange(min(len(y) // FOLDS, _MOST_JUDGES), dtype=jnp.int32) % per_fold)[None]
    judges_inputs = jax.vmap(inputs_of)(judges)
    adam = optax.scale_by_adam(b2=0.97)
    progress = np.arange(rounds * _STEPS_PER_ROUND, dtype=np.float32).reshape(rounds, -1) / steps
    rates = rate * np.minimum(30 * progress + 0.05, 1) * (1 - progress)
    for_start, for_batches = jax.random.split(key)

    def batches(key: Array) -> Int[Array, "steps folds b"]:
        """For each fold, rows of the others. All kinds share them."""
        drawn = jax.random.randint(key, (_STEPS_PER_ROUND, FOLDS, _BATCH), 0, per_fold * (FOLDS - 1), jnp.int32)
        return drawn // (FOLDS - 1) * FOLDS + (folds[None, :, None] + 1 + drawn % (FOLDS - 1)) % FOLDS

    def of_kind(key: Array, kind: NetworkKinds) -> NetworkWeights:
        def loss(weights: NetworkWeights, inputs: Array, y: Array) -> Array:
            mixture = weights(inputs, floor)
            of_mean = jnp.log(jnp.square(mixture.mean - for_means(y)).mean() + 1e-7) / 2
            return jnp.where(kind.fits_mean, of_mean, -jnp.log(mixture.at(y) + 1e-5).mean())

        def step(state: _Descending, given: tuple[Array, Array]) -> tuple[_Descending, None]:
            rows, rate = given
            gradient = jax.vmap(jax.grad(loss))(state.weights, jax.vmap(inputs_of)(rows), take(y, rows))
            with jax.numpy_dtype_promotion("standard"):  # which optax needs
                change, moments = adam.update(gradient, state.moments)
            weights = _stepped(state.weights, change, rate, decay, kind)
            return _Descending(weights, optax.incremental_update(weights, state.averaged, _AVERAGING), moments), None

        def one_round(so_far: _Training, given: tuple[Array, Array]) -> tuple[_Training, None]:
            key, rates = given
            state, _ = scan(step, so_far.descending, (batches(key), rates))
            judged = jax.vmap(loss)(state.averaged, judges_inputs, take(y, judges)).mean()
            is_best = judged < so_far.least_loss  # NaN never is.
            best = jax.tree.map(lambda new, old: jnp.where(is_best, new, old), state.averaged, so_far.best)
            return _Training(state, best, jnp.where(is_best, judged, so_far.least_loss)), None

        start = _first_weights(key, kind.gates, width)
        first = _Training(_Descending(start, start, adam.init(start)), start, jnp.float32(np.inf))
        return scan(one_round, first, (jax.random.split(for_batches, rounds), rates))[0].best

    return Ensemble(jax.vmap(of_kind)(jax.random.split(for_start, len(kinds.gates)), kinds), floor)


def _first_weights(key: Array, gates: Float[Array, "d e"], width: int) -> NetworkWeights:
    """Random weights for each fold, under which the components begin apart."""
    outputs = 3 * COMPONENTS + 1
    sizes = np.cumsum([gates.size, 1, width])
    noise = jax.random.uniform(key, (FOLDS, sizes[-1] + outputs, width), jnp.float32, -1.73, 1.73)
    first, first_bias, second, last = jnp.split(noise, sizes, axis=1)
    last_bias = np.concatenate([np.zeros(COMPONENTS), np.linspace(-1, 1, COMPONENTS), np.full(COMPONENTS, -0.3), [0]])
    return NetworkWeights(
        first=first.reshape(FOLDS, *gates.shape, width) * (gates * lax.rsqrt(gates.sum() + 1))[None, :, :, None],
        first_bias=first_bias[:, 0] / 2,
        second=second / width**0.5,
        second_bias=jnp.zeros((FOLDS, width), jnp.float32),
        last=last.transpose(0, 2, 1) / 100,
        last_bias=jnp.tile(last_bias.astype(np.float32), (FOLDS, 1)),
    )


def _stepped(
    weights: NetworkWeights, change: NetworkWeights, rate: Array, decay: float, kind: NetworkKinds
) -> NetworkWeights:
    """One step of all folds: Adam's change, weight decay, and the group lasso's shrinking of each column."""
    kept = 1 - rate * decay
    decayed = weights._replace(first=weights.first * kept, second=weights.second * kept, last=weights.last * kept)
    moved = jax.tree.map(lambda weight, change: weight - rate * change, decayed, change)
    first = moved.first * kind.gates[None, :, :, None]
    sizes = jnp.sqrt(jnp.square(first).sum(axis=(2, 3), keepdims=True) + 1e-12)
    return moved._replace(first=first * jnp.maximum(1 - rate * kind.lasso / sizes, 0))
