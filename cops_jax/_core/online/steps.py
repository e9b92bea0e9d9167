"""Issuing a set, and learning from its y.

The set depends on the bin's debt D:

    under 20         the density's level set that leaves out about alpha (1 - D / 20)
    from 20 to 30    the hull of the remembered errors, widened on each side by its length times (D - 20) / (30 - D)
    30 or more       the whole line

A miss is judged by the set as it was issued. So the promise rests on the last line alone.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, heavy_program, scan, take_rows
from cops_jax._core.level_sets import Sets, trusted_sets
from cops_jax._core.online.density import Extremes, Step, level_set, similarity
from cops_jax._core.online.errors import ExpectedError
from cops_jax._core.online.state import CREDIT, LIMIT, State, Ticket

_FEWEST_ERRORS = 4  # for a scale
_FARTHEST_Z = 1e6
_RECENT_RATE = 0.03
_BURST_GAIN = 0.25  # how strongly a burst of misses in any bin widens the sets
_MOST_STEPS = 2**31 - 1


def _as_step(y: Array, forecast: Array, expected: ExpectedError) -> Step:
    z = jnp.clip((y - forecast - expected.bias) / expected.scale, -_FARTHEST_Z, _FARTHEST_Z)
    return Step(z, y, forecast, jnp.log(expected.scale), jnp.clip(expected.bias_terms[0], -3, 3))


def _largest(dtype: jnp.dtype) -> float:
    """Values up to this size are learned from, so that no sum or ratio of them overflows."""
    return float(jnp.finfo(dtype).max) * 1e-6


@heavy_program
def issue(state: State, x: Float[Array, " d"], forecast: Float[Array, ""]) -> tuple[Sets, Ticket]:
    """One step's set. Whatever is not sound, or overflows, gives the whole line."""
    n_bins = state.partition.n_bins
    own_bin = state.partition._bins(x[None])[0]
    is_sound = (own_bin < n_bins) & (jnp.abs(forecast) <= _largest(forecast.dtype))
    bin = jnp.minimum(own_bin, n_bins - 1)
    centre = jnp.where(is_sound, forecast, 0)
    expected = state._errors.expected(bin, centre)
    debt = take_rows(state._debt, bin)
    sets = _bounded_set(state, bin, centre, expected, debt.value(forecast.dtype))

    used = sets.lower < jnp.inf
    is_finite = used[0] & (~used | (jnp.isfinite(sets.lower) & jnp.isfinite(sets.upper))).all()
    has_enough = state._memory.filled[-1].astype(forecast.dtype) >= jnp.minimum(
        1 / state.alpha, state._memory.steps.shape[2]
    )
    is_bounded = is_sound & is_finite & has_enough & (state.alpha > 0) & (state.alpha < 1) & ~debt.is_at_limit
    line = _interval(jnp.array(-jnp.inf, forecast.dtype), jnp.array(jnp.inf, forecast.dtype), len(used))
    sets = jax.tree.map(lambda bounded, whole: jnp.where(is_bounded, bounded, whole), sets, line)
    return sets, Ticket(own_bin, sets.lower, sets.upper, forecast, expected, state._errors.seen >= _FEWEST_ERRORS)


def _bounded_set(state: State, bin: Array, forecast: Array, expected: ExpectedError, debt: Array) -> Sets:
    slots = state._max_intervals
    past, held = state._memory.recall(bin)
    centre = forecast + expected.bias
    limits = Extremes.of(past.y, held)
    # A step that ended on a limit would end on it again.
    z_low = (limits.low - centre) / expected.scale
    z_high = (limits.high - centre) / expected.scale
    z = jnp.where(past.y == limits.low, z_low, jnp.where(past.y == limits.high, z_high, past.z))
    z = jnp.clip(z, z_low, z_high)

    after_burst = jnp.exp(-_BURST_GAIN * (state._recent_misses / state.alpha - 1))
    left_out = jnp.clip(state.alpha * (1 - debt / CREDIT) * after_burst, 1e-4 * state.alpha, (1 + state.alpha) / 2)
    weights = similarity(past, held, _as_step(centre, forecast, expected))
    dense = level_set(z.ravel(), weights.ravel(), left_out, slots)

    lowest = jnp.minimum(jnp.where(held > 0, past.z, jnp.inf).min(), dense.lower[0])
    highest = jnp.maximum(jnp.where(held > 0, past.z, -jnp.inf).max(), dense.upper.max())
    room = (highest - lowest) * (debt - CREDIT) / jnp.maximum(LIMIT - debt, 0)
    is_in_debt = debt >= CREDIT
    hull = _interval(lowest - room, highest + room, slots)
    chosen = jax.tree.map(lambda wide, usual: jnp.where(is_in_debt, wide, usual), hull, dense)

    # Only a y that lies strictly inside counts as covered, so a set reaches a little past a limit.
    margin = expected.scale / 1000
    floor = jnp.where(is_in_debt, -jnp.inf, jnp.nextafter(limits.low - margin, -jnp.inf))
    ceiling = jnp.where(is_in_debt, jnp.inf, jnp.nextafter(limits.high + margin, jnp.inf))
    lower = jnp.nextafter(centre + expected.scale * chosen.lower, -jnp.inf)
    upper = jnp.nextafter(centre + expected.scale * chosen.upper, jnp.inf)
    used = chosen.lower < jnp.inf
    lower = jnp.where(used, jnp.clip(lower, floor, ceiling), jnp.inf)
    return trusted_sets(lower, jnp.where(used, jnp.clip(upper, floor, ceiling), -jnp.inf), chosen.merged)


def _interval(low: Array, high: Array, slots: int) -> Sets:
    is_first = np.arange(slots) == 0
    return trusted_sets(jnp.where(is_first, low, jnp.inf), jnp.where(is_first, high, -jnp.inf), jnp.bool_(False))


@heavy_program
def resolve(state: State, ticket: Ticket, y: Float[Array, ""]) -> State:
    """The state after one step's feedback."""
    n_bins = state.partition.n_bins
    counts = ~jnp.isnan(y) & (ticket._bin < n_bins)
    bin = jnp.minimum(ticket._bin, n_bins - 1)
    # A y that was rounded onto an end may have lain outside, so that is a miss.
    above = (ticket._lower < y) | (ticket._lower == -jnp.inf)
    below = (y < ticket._upper) | (ticket._upper == jnp.inf)
    missed = ~(above & below).any()
    debt = take_rows(state._debt, bin).after(missed, state.alpha)
    recent_misses = state._recent_misses + _RECENT_RATE * (missed.astype(y.dtype) - state._recent_misses)

    is_learned = counts & (jnp.abs(y) <= _largest(y.dtype)) & (jnp.abs(ticket._forecast) <= _largest(y.dtype))
    errors = state._errors.learn(bin, y - ticket._forecast, ticket._expected, ticket._was_ready)
    step = _as_step(y, ticket._forecast, ticket._expected)
    place = jnp.where(counts, bin, n_bins)  # Past the end, nothing is written.

    def added(totals: Array, more: Array) -> Array:
        return totals.at[place].add((more & (totals[bin] < _MOST_STEPS)).astype(jnp.int32), mode="drop")

    return dataclasses.replace(
        state,
        steps=added(state.steps, counts),
        misses=added(state.misses, missed),
        _debt=jax.tree.map(lambda of_bins, own: of_bins.at[place].set(own, mode="drop"), state._debt, debt),
        _recent_misses=jnp.where(counts, recent_misses, state._recent_misses),
        _errors=jax.tree.map(lambda new, old: jnp.where(is_learned, new, old), errors, state._errors),
        _memory=state._memory.add(bin, step, is_learned & ticket._was_ready),
    )


class _Running(NamedTuple):
    state: State
    tickets: Ticket  # [horizon]: a ring of those that await their y


@heavy_program
def replay(
    state: State, x: Float[Array, "t d"], y: Float[Array, " t"], forecast: Float[Array, " t"], *, horizon: int
) -> tuple[Sets, State]:
    """The set of each step, whose y arrives just before the set of the step `horizon` later; and the final state."""
    # The ring starts with blank tickets, whose y is NaN. Further steps with no x let the last y arrive.
    arriving = jnp.pad(y, (horizon, 0), constant_values=jnp.nan)
    x = jnp.pad(x, ((0, horizon), (0, 0)), constant_values=jnp.nan)
    forecast = jnp.pad(forecast, (0, horizon))
    places = jnp.arange(len(arriving), dtype=jnp.int32) % horizon

    def step(before: _Running, given: tuple[Array, ...]) -> tuple[_Running, Sets]:
        place, x, forecast, arrived = given
        state = resolve(before.state, take_rows(before.tickets, place), arrived)
        sets, ticket = issue(state, x, forecast)
        return _Running(state, jax.tree.map(lambda ring, own: ring.at[place].set(own), before.tickets, ticket)), sets

    _, blank = jax.eval_shape(issue, state, x[0], forecast[0])
    tickets = jax.tree.map(lambda leaf: jnp.zeros((horizon, *leaf.shape), leaf.dtype), blank)
    end, sets = scan(step, _Running(state, tickets), (places, x, forecast, arriving))
    return jax.tree.map(lambda leaf: leaf[: len(y)], sets), end.state
