"""Issuing a set, and learning from its y.

The set depends on the bin's debt D:

    under 20         the density's level set that leaves out about alpha (1 - D / 20)
    from 20 to 30    the hull of the remembered errors, widened on each side by its length times (D - 20) / (30 - D)
    30 or more       the whole line, unless enough whole lines are already out

That is at a horizon of 1, and `pace.py` has what changes at longer ones. A miss is judged by the set as it was issued.
So the promise rests on the last line alone.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, Int, heavy_program, take_rows
from cops_jax._core.level_sets import Sets, trusted_sets
from cops_jax._core.online.density import Extremes, Step, level_set, similarity
from cops_jax._core.online.errors import ExpectedError
from cops_jax._core.online.pace import WARNING_DEBT, Pace
from cops_jax._core.online.state import LIMIT, State, Ticket

_FEWEST_ERRORS = 4  # for a scale
_FARTHEST_Z = 1e6
_FARTHEST_SCALE = 5.0  # in logs
_RECENT_RATE = 0.03
_BURST_GAIN = 0.25  # how strongly a burst of misses in any bin widens the sets
_MOST_STEPS = 2**31 - 1
_NO_BIN = 2**31 - 1  # It stays none if bins are added while the ticket is out.


def _as_step(y: Array, forecast: Array, expected: ExpectedError) -> Step:
    z = jnp.clip((y - forecast - expected.bias) / expected.scale, -_FARTHEST_Z, _FARTHEST_Z)
    return Step(z, y, forecast, jnp.log(expected.scale), jnp.clip(expected.bias_terms[0], -3, 3))


def _largest(dtype: jnp.dtype) -> float:
    """Values up to this size are learned from, so that no sum or ratio of them overflows."""
    return float(jnp.finfo(dtype).max) * 1e-6


@heavy_program
def issue(
    state: State, x: Float[Array, " d"], forecast: Float[Array, ""], lines: Int[Array, " n_bins"]
) -> tuple[Sets, Ticket]:
    """One step's set, while so many whole `lines` are out. Whatever is not sound gives the whole line."""
    n_bins = state.partition.n_bins
    own_bin = state.partition._bins(x[None])[0]
    is_sound = (own_bin < n_bins) & (jnp.abs(forecast) <= _largest(forecast.dtype))
    bin = jnp.minimum(own_bin, n_bins - 1)
    centre = jnp.where(is_sound, forecast, 0)
    pace = Pace.of(state.horizon, forecast.dtype)
    expected = state._errors.expected(bin, centre)
    debt = take_rows(state._debt, bin)
    sets = _bounded_set(state, bin, centre, expected, debt.value(forecast.dtype), pace)

    used = sets.lower < jnp.inf
    is_finite = used[0] & (~used | (jnp.isfinite(sets.lower) & jnp.isfinite(sets.upper))).all()
    has_enough = state._memory.filled[-1].astype(forecast.dtype) >= jnp.minimum(
        1 / state.alpha, state._memory.steps.shape[2]
    )
    is_at_limit = debt.is_at_limit(lines[bin], state.alpha)
    is_bounded = is_sound & is_finite & has_enough & (state.alpha > 0) & (state.alpha < 1) & ~is_at_limit
    line = _interval(state._support.bounds[0], state._support.bounds[1], len(used))
    sets = jax.tree.map(lambda bounded, whole: jnp.where(is_bounded, bounded, whole), state._support.cut(sets), line)
    kept_bin = jnp.where(own_bin < n_bins, own_bin, _NO_BIN)
    return sets, Ticket(kept_bin, sets.lower, sets.upper, forecast, expected, state._errors.seen >= _FEWEST_ERRORS)


def _bounded_set(state: State, bin: Array, forecast: Array, expected: ExpectedError, debt: Array, pace: Pace) -> Sets:
    past, held = state._memory.recall(bin)
    centre = forecast + expected.bias
    limits = Extremes.of(past.y, held)
    # Far ahead, a scale says less. z = error / (its own scale^t this scale^(1 - t)), for t = 1 / slowness.
    apart = jnp.clip(past.log_scale - jnp.log(expected.scale), -_FARTHEST_SCALE, _FARTHEST_SCALE)
    carried = past.z * jnp.exp((1 - 1 / pace.slowness) * apart) * pace.widening(state._errors.seen)
    # A step that ended on a limit would end on it again.
    z_low = (limits.low - centre) / expected.scale
    z_high = (limits.high - centre) / expected.scale
    z = jnp.where(past.y == limits.low, z_low, jnp.where(past.y == limits.high, z_high, carried))
    z = jnp.clip(z, z_low, z_high)

    weights = similarity(past, held, _as_step(centre, forecast, expected), pace.slowness)
    dense = level_set(z.ravel(), weights.ravel(), _share_left_out(state, bin, debt, pace), state._max_intervals)
    dense = _without_narrow_gaps(dense, pace.least_gap)
    is_in_debt = debt >= WARNING_DEBT
    hull = _widened_hull(dense, carried, held, debt, pace.reach)
    chosen = jax.tree.map(lambda wide, usual: jnp.where(is_in_debt, wide, usual), hull, dense)

    # A y may have been rounded onto a limit, so a set reaches a little past it.
    margin = expected.scale / 1000
    floor = jnp.where(is_in_debt, -jnp.inf, jnp.nextafter(limits.low - margin, -jnp.inf))
    ceiling = jnp.where(is_in_debt, jnp.inf, jnp.nextafter(limits.high + margin, jnp.inf))
    lower = jnp.nextafter(centre + expected.scale * chosen.lower, -jnp.inf)
    upper = jnp.nextafter(centre + expected.scale * chosen.upper, jnp.inf)
    used = chosen.lower < jnp.inf
    lower = jnp.where(used, jnp.clip(lower, floor, ceiling), jnp.inf)
    return trusted_sets(lower, jnp.where(used, jnp.clip(upper, floor, ceiling), -jnp.inf), chosen.merged)


def _share_left_out(state: State, bin: Array, debt: Array, pace: Pace) -> Array:
    steps = state.steps.astype(debt.dtype)
    share_of_steps = (steps[bin] + 1) / (steps.sum() + 1)
    after_burst = jnp.exp(-_BURST_GAIN / pace.slowness * (state._recent_misses / state.alpha - 1))
    share = state.alpha * pace.share_of_alpha(debt, share_of_steps) * after_burst
    return jnp.clip(share, 1e-4 * state.alpha, (1 + state.alpha) / 2)


def _widened_hull(dense: Sets, z: Array, held: Array, debt: Array, reach: Array) -> Sets:
    """The set of a bin in debt. It lies within `reach` lengths of the density's."""
    low = dense.lower[0]
    high = dense.upper.max()
    lowest = jnp.minimum(jnp.where(held > 0, z, jnp.inf).min(), low)
    highest = jnp.maximum(jnp.where(held > 0, z, -jnp.inf).max(), high)
    room = (highest - lowest) * (debt - WARNING_DEBT) / jnp.maximum(LIMIT - debt, 0)
    most = reach * (high - low)
    return _interval(jnp.fmax(lowest - room, low - most), jnp.fmin(highest + room, high + most), len(dense.lower))


def _without_narrow_gaps(sets: Sets, least: Array) -> Sets:
    """Stretch each piece over a gap that is under this share of the hull. The support's cut then joins them."""
    following = jnp.append(sets.lower[1:], jnp.inf)
    is_narrow = following - sets.upper < least * (sets.upper.max() - sets.lower[0])
    return trusted_sets(sets.lower, jnp.where(is_narrow, following, sets.upper), sets.merged)


def _interval(low: Array, high: Array, slots: int) -> Sets:
    is_first = np.arange(slots) == 0
    return trusted_sets(jnp.where(is_first, low, jnp.inf), jnp.where(is_first, high, -jnp.inf), jnp.bool_(False))


@heavy_program
def resolve(state: State, ticket: Ticket, y: Float[Array, ""], rounding: Float[Array, ""]) -> State:
    """The state after one step's feedback. `rounding` has the sign of the true y less this float."""
    n_bins = state.partition.n_bins
    counts = ~jnp.isnan(y) & (ticket._bin < n_bins)
    bin = jnp.minimum(ticket._bin, n_bins - 1)
    pace = Pace.of(state.horizon, y.dtype)
    above = (ticket._lower < y) | ((ticket._lower == y) & (rounding >= 0))
    below = (y < ticket._upper) | ((ticket._upper == y) & (rounding <= 0))
    missed = ~(above & below).any()
    debt = take_rows(state._debt, bin).after(missed, state.alpha, pace.credit)
    recent_misses = state._recent_misses + _RECENT_RATE * (missed.astype(y.dtype) - state._recent_misses)

    is_learned = counts & (jnp.abs(y) <= _largest(y.dtype)) & (jnp.abs(ticket._forecast) <= _largest(y.dtype))
    errors = state._errors.learn(bin, y - ticket._forecast, ticket._expected, ticket._was_ready, pace.slowness)
    # At a long horizon, many sets are out before any error is known. Their steps take the scale that is known by now.
    is_remembered = ticket._was_ready | ((state.horizon > 1) & (errors.seen > _FEWEST_ERRORS))
    now = errors.expected(bin, ticket._forecast)
    expected = jax.tree.map(lambda then, now: jnp.where(ticket._was_ready, then, now), ticket._expected, now)
    step = _as_step(y, ticket._forecast, expected)
    support = state._support.after(y, rounding)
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
        _memory=state._memory.add(bin, step, is_learned & is_remembered, pace.share_remembered),
        _support=jax.tree.map(lambda new, old: jnp.where(counts, new, old), support, state._support),
    )
