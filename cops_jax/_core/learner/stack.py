"""The whole learner, in two rounds.

First, networks and a Gaussian process learn y. Their held-out means are blended into a *centre*. Then more networks
learn the residual, with hints from the first round. The density mixes those of both rounds, in the shares that make
held-out rows most likely. All of it works in float32 and in standard scores of y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import (
    Bool,
    Float,
    Int,
    count,
    current_plan,
    dot,
    fori_loop,
    full_program,
    heavy_program,
    map_tiles,
    take,
)
from cops_jax._core.learner.encoding import RAMPS, Encoding, with_ramps
from cops_jax._core.learner.networks import FOLDS, Ensemble, NetworkKinds, Students, for_means, train_ensemble
from cops_jax._core.learner.process import Process, ProcessForecast, train_process

FITS_MEAN = np.array([True, True, False, False])  # for each kind of the first round
_IS_ROUGH = np.array([False, True, False, True])
_LASSO = np.array([0.2, 0.6, 0.8, 0.3], np.float32)
_SECOND_LASSO = np.array([0.8, 0.4], np.float32)  # The first kind sees all columns, and the second only the hints.

_FARTHEST = 1e4  # in standard scores
_FINEST_SCALE = 5e-4
_BROAD_SHARE = 1e-3  # of a wide component that every row has, whatever went wrong

_NODES = 112
_MARKS = np.array([-3.5, -1.8, -0.6, 0.6, 1.8, 3.5], np.float32)  # of each component, in its scales
_TAIL = 0.03 * 3 ** np.arange(10, dtype=np.float32)  # in spans of the inner nodes


class Learner(NamedTuple):
    """All that was learned."""

    middle: Array  # of y, in its own precision
    unit: Array
    encoding: Encoding
    first: Ensemble
    process: Process
    blend: Array  # [kinds + 1]: the weights of the networks' means and the process's in the centre
    hint_encoding: Encoding
    residual_unit: Array
    second: Ensemble
    shares: Array  # [4]: of the first round's densities, and then of the second's


def _means(first: Students, process: ProcessForecast) -> Float[Array, "learners q"]:
    return jnp.concatenate([first.mean, process.mean[None]])


def _hints(first: Students, process: ProcessForecast, blend: Array) -> Float[Array, "q 4"]:
    """The centre, and three signs of how far it errs."""
    means = _means(first, process)
    centre = dot(blend, means)
    log_scale = (first.weights * jnp.log(first.scales)).sum(axis=2)[~FITS_MEAN].mean(axis=0)
    disagreement = jnp.log(jnp.abs(means - centre[None]).mean(axis=0) + _FINEST_SCALE)
    return jnp.stack([centre, log_scale, process.remoteness, disagreement], axis=1)


def _densities(first: Students, second: Students, centre: Array, residual_unit: Array) -> Students:
    """[4, q, components] The mixtures that were trained by their likelihood, all in standard scores of y."""
    of_y = Students(second.weights, centre[None, :, None] + residual_unit * second.means, residual_unit * second.scales)
    return jax.tree.map(lambda early, late: jnp.concatenate([early[~FITS_MEAN], late]), first, of_y)


def steps_for(rows: int) -> int:
    """How long the first round trains."""
    return int(np.clip(rows // 4, 600, 4000))


@heavy_program
def train_first_round(
    key: Array,
    encoded: Float[Array, "n d e"],
    is_used: Float[Array, " d"],
    z: Float[Array, " n"],
    n_kept: Int[Array, ""],
    floor: Float[Array, ""],
    *,
    steps: int,
) -> Ensemble:
    """Networks for the mean of z and for its density, each smooth and rough. They read `with_ramps(encoded)`."""
    sees = np.hstack([np.ones((len(_IS_ROUGH), encoded.shape[2])), np.outer(_IS_ROUGH, np.ones(RAMPS))])
    gates = is_used[None, :, None] * sees.astype(np.float32)[:, None]
    kinds = NetworkKinds(gates, jnp.asarray(FITS_MEAN), jnp.asarray(_LASSO))
    return train_ensemble(
        key, lambda some: with_ramps(take(encoded, some)), z, n_kept, kinds, floor, width=48, steps=steps, rate=0.02
    )


@heavy_program
def train_second_round(
    key: Array,
    encoded: Float[Array, "n more e"],
    is_used: Float[Array, " d"],
    residuals: Float[Array, " n"],
    n_kept: Int[Array, ""],
    floor: Float[Array, ""],
    *,
    steps: int,
) -> Ensemble:
    """Networks for the density of the residuals. After its d columns, `encoded` holds the hints."""
    columns = jnp.stack([is_used, jnp.zeros_like(is_used)])
    seen = jnp.pad(columns, [(0, 0), (0, encoded.shape[1] - len(is_used))], constant_values=1)
    gates = seen[:, :, None].repeat(encoded.shape[2], axis=2)
    kinds = NetworkKinds(gates, jnp.zeros(2, bool), jnp.asarray(_SECOND_LASSO))
    return train_ensemble(
        key, lambda some: take(encoded, some), residuals, n_kept, kinds, floor, width=24, steps=steps, rate=0.012
    )


@heavy_program
def train_closely(
    key: Array,
    encoded: Float[Array, "n d e"],
    is_used: Float[Array, " d"],
    z: Float[Array, " n"],
    n_kept: Int[Array, ""],
    floor: Float[Array, ""],
    *,
    steps: int,
) -> Ensemble:
    """Networks for the mean of a z that has hardly any noise, and so needs hardly any penalty."""
    gates = is_used[None, :, None].repeat(encoded.shape[2], axis=2)
    kinds = NetworkKinds(gates, jnp.ones(1, bool), jnp.full(1, 0.02, jnp.float32))
    return train_ensemble(
        key, lambda some: take(encoded, some), z, n_kept, kinds, floor, width=48, steps=steps, rate=0.01, decay=0.03
    )


@full_program
def train_learner(key: Array, x: Float[Array, "n d"], y: Float[Array, " n"], kept: Bool[Array, " n"]) -> Learner:
    """Learn from the kept rows whose y is finite."""
    for_order, for_first, for_second = jax.random.split(key, 3)
    kept &= jnp.isfinite(y)
    n_kept = count(kept)
    rows = _shuffled(for_order, kept)
    is_real = jnp.arange(len(rows), dtype=jnp.int32) < n_kept
    x = take(x, rows)
    middle, unit, floor = _scale_of(take(y, rows), is_real)
    z = jnp.where(is_real, ((take(y, rows) - middle) / unit).clip(-_FARTHEST, _FARTHEST), 0).astype(jnp.float32)
    encoding = Encoding.of(x, is_real)
    encoded = jnp.where(is_real[:, None, None], map_tiles(encoding.__call__, x), 0)

    first = train_first_round(for_first, encoded, encoding.is_used, z, n_kept, floor, steps=steps_for(len(rows)))
    by_first = first.held_out(with_ramps(encoded))
    flat = encoded.reshape(len(rows), -1)
    process, by_process = train_process(flat, for_means(z), n_kept)
    blend = _blend(_means(by_first, by_process) - for_means(z)[None], is_real)

    hints = _hints(by_first, by_process, blend)
    hint_encoding = Encoding.of(hints, is_real)
    inputs = jnp.concatenate([encoded, hint_encoding(hints)], axis=1)
    residuals = jnp.where(is_real, z - hints[:, 0], 0)
    residual_unit = _typical_size(residuals, is_real) + floor
    second = train_second_round(
        for_second,
        inputs,
        encoding.is_used,
        residuals / residual_unit,
        n_kept,
        floor / residual_unit,
        steps=steps_for(len(rows)) // 2,
    )
    densities = _densities(by_first, second.held_out(inputs), hints[:, 0], residual_unit)
    shares = _likeliest_shares(densities.at(z[None]), is_real)
    return Learner(middle, unit, encoding, first, process, blend, hint_encoding, residual_unit, second, shares)


def _shuffled(key: Array, kept: Bool[Array, " n"]) -> Int[Array, " N"]:
    """The kept rows in a random order, and then the others, up to a whole number for each fold."""
    lots = jnp.where(kept, jax.random.uniform(key, kept.shape, jnp.float32), 2)
    _, rows = lax.sort((lots, jnp.arange(len(kept), dtype=jnp.int32)), num_keys=1, is_stable=False)
    return jnp.pad(rows, (0, -len(rows) % FOLDS))


def _scale_of(y: Float[Array, " n"], is_real: Bool[Array, " n"]) -> tuple[Array, Array, Array]:
    """The median of y, its typical distance from that, and in those units the least scale of a component.

    That is half of the step to which y seems rounded. A narrower component would only find the rounding.
    """
    n_real = count(is_real)
    ascending = jnp.sort(jnp.where(is_real, y, jnp.inf), stable=False)
    middle = jnp.where(n_real > 0, take(ascending, n_real // 2), 0)
    unit = 1.25 * _typical_size(y - middle, is_real)
    unit = jnp.where(unit > 0, unit, 1e-3 * jnp.where(middle == 0, 1, jnp.abs(middle)))
    gaps = jnp.diff(ascending)
    is_gap = (gaps > 0) & (gaps < jnp.inf)
    step = take(jnp.sort(jnp.where(is_gap, gaps, jnp.inf), stable=False), count(is_gap) // 4)
    return middle, unit, (step / unit / 2).clip(_FINEST_SCALE, 0.5).astype(jnp.float32)


def _typical_size(values: Float[Array, " n"], is_real: Bool[Array, " n"]) -> Float[Array, ""]:
    """The mean size, in which an outlier counts as ten times the 90th percentile of those that are not 0."""
    sizes = jnp.where(is_real, jnp.abs(values), 0)
    tenth_largest = take(jnp.sort(-sizes, stable=False), count(sizes > 0) // 10)
    return (jnp.minimum(sizes, -10 * tenth_largest) / jnp.maximum(count(is_real), 1).astype(values.dtype)).sum()


def _blend(errors: Float[Array, "learners n"], is_real: Bool[Array, " n"]) -> Float[Array, " learners"]:
    """Weights that are positive, add up to 1 and give the least squared error, by exponentiated gradient steps."""
    errors = jnp.where(is_real[None], errors, 0)
    # A row on which all learners fail counts by the size of its error, and not by its square.
    size = jnp.abs(errors).mean(axis=0)
    errors *= lax.rsqrt(jnp.maximum(size, 3 * size.mean(where=is_real)) + 1e-12)[None]
    covariance = dot(errors, errors.T) + 1e-20

    def step(_: Array, weights: Array) -> Array:
        gradient = dot(covariance, weights)
        return jax.nn.softmax(jnp.log(weights + 1e-12) - gradient / dot(weights, gradient) / 2)

    even = jnp.full(len(errors), 1 / len(errors), jnp.float32)
    weights = fori_loop(0, 200, step, even)
    return jnp.where(jnp.isfinite(weights).all(), weights, even)


def _likeliest_shares(densities: Float[Array, "sources n"], is_real: Bool[Array, " n"]) -> Float[Array, " sources"]:
    """The shares under which the rows are most likely, by the EM algorithm."""
    densities = jnp.where(is_real[None] & jnp.isfinite(densities), densities + 1e-9, 1)

    def step(_: Array, shares: Array) -> Array:
        return shares * (densities / dot(shares, densities)[None]).mean(axis=1, where=is_real[None] | ~is_real.any())

    return fori_loop(0, 60, step, jnp.full(len(densities), 1 / len(densities), jnp.float32))


@full_program
def learner_curves(learner: Learner, x: Float[Array, "q d"]) -> tuple[Float[Array, "q G"], Float[Array, "q G"]]:
    """Each row's nodes in y, and its density there in standard scores."""

    def of_rows(x: Array) -> tuple[Array, Array]:
        encoded = learner.encoding(x)
        by_first = learner.first(with_ramps(encoded))
        hints = _hints(by_first, learner.process(encoded.reshape(len(x), -1)), learner.blend)
        by_second = learner.second(jnp.concatenate([encoded, learner.hint_encoding(hints)], axis=1))
        found = _densities(by_first, by_second, hints[:, 0], learner.residual_unit)
        found = found._replace(weights=found.weights * learner.shares[:, None, None])
        nodes, values = jax.vmap(_curve, 1)(found)
        return lax.cummax(learner.middle + learner.unit * nodes.astype(learner.unit.dtype), axis=1), values

    return map_tiles(of_rows, x, tile=max(current_plan().pairs // learner.process.dual.shape[1], 64))


def _curve(mixture: Students) -> tuple[Float[Array, " G"], Float[Array, " G"]]:
    """Nodes that are dense wherever a component is, if only a light one; and the density at them."""
    is_sound = jnp.isfinite(jnp.stack(mixture)).all(axis=0)
    weights, means, scales = (
        jnp.where(is_sound, part, spare).ravel() for part, spare in zip(mixture, (0, 0, 1), strict=True)
    )
    marks = (means[:, None] + scales[:, None] * _MARKS[None]).ravel()
    marks, counts = lax.sort((marks, (jnp.sqrt(weights) + 1e-5).repeat(len(_MARKS))), num_keys=1, is_stable=False)
    reached = jnp.cumsum(counts) - counts / 2
    inner = jnp.interp((np.arange(_NODES, dtype=np.float32) + 0.5) / _NODES * reached[-1], reached, marks)
    tail = (inner[-1] - inner[0]) * _TAIL
    nodes = jnp.concatenate([inner[0] - tail[::-1], inner, inner[-1] + tail])
    middle = inner[_NODES // 2]
    reach = inner[-1] - inner[0]
    broad = _BROAD_SHARE / (np.pi * reach * (1 + jnp.square((nodes - middle) / reach)))
    return nodes, Students(weights[None], means[None], scales[None]).at(nodes) + broad
