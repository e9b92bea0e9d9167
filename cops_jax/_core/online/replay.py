"""Many steps in one loop, while a ring holds the tickets that await their y."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import AnyArray, Float, Int, fori_loop, heavy_program, scan, take_rows
from cops_jax._core.level_sets import Sets, trusted_sets
from cops_jax._core.online.state import State, Ticket, blank_tickets, lines_among
from cops_jax._core.online.steps import issue, resolve


class Running(NamedTuple):
    state: State
    tickets: Ticket  # [ring]
    lines: AnyArray  # [bins]: how many of those that await their y are for the whole line


class Turn(NamedTuple):
    """One set is issued, and then one y arrives."""

    x: AnyArray
    forecast: AnyArray
    place: AnyArray  # in the ring, for the set's ticket. Past its end, none is kept.
    y: AnyArray  # NaN if it is missing, or none arrives
    rounding: AnyArray
    arriving: AnyArray  # the place of that y's ticket; or past the ring's end, if none is handed in


def _take(before: Running, turn: Turn) -> tuple[Running, Sets]:
    sets, ticket = issue(before.state, turn.x, turn.forecast, before.lines)
    tickets = jax.tree.map(lambda ring, own: ring.at[turn.place].set(own, mode="drop"), before.tickets, ticket)
    arrived = take_rows(tickets, turn.arriving)
    state = resolve(before.state, arrived, turn.y, turn.rounding)

    def lines_in(ticket: Ticket, place: Array) -> Array:
        counts = lines_among(state, jax.tree.map(lambda leaf: leaf[None], ticket))
        return jnp.where(place < len(tickets._bin), counts, 0)

    lines = before.lines + lines_in(ticket, turn.place) - lines_in(arrived, turn.arriving)
    return Running(state, tickets, lines), sets


@heavy_program
def replay(
    state: State,
    x: Float[Array, "t d"],
    y: Float[Array, " t"],
    rounding: Float[Array, " t"],
    forecast: Float[Array, " t"],
    *,
    horizon: int | None,
) -> tuple[Sets, State]:
    """The set of each step, whose y arrives just before the set of the step `horizon` later; and the final state.

    With no `horizon` it is the state's, which may be traced. The ring then has a place for every step.
    """
    ring = len(y) if horizon is None else horizon
    lag = (jnp.minimum(state.horizon, ring) if horizon is None else horizon) - 1
    steps = jnp.arange(len(y), dtype=jnp.int32)
    earlier = jnp.maximum(steps - lag, 0)
    arrived = jnp.where(steps >= lag, y[earlier], jnp.nan)
    turns = Turn(x, forecast, steps % ring, arrived, rounding[earlier], jnp.where(steps >= lag, earlier % ring, ring))
    tickets = jax.tree.map(lambda one: jnp.zeros((ring, *one.shape[1:]), one.dtype), blank_tickets(state, 1))
    end, sets = scan(_take, Running(state, tickets, jnp.zeros_like(state.steps)), turns)
    if horizon == 1:
        return sets, end.state

    def arrive(step: Array, state: State) -> State:
        return resolve(state, take_rows(end.tickets, step % ring), y[step], rounding[step])

    return sets, fori_loop(len(y) - lag, len(y), arrive, end.state)


@heavy_program
def side_by_side(
    running: Running, turns: Turn, horizons: Int[Array, "streams t"], count: AnyArray
) -> tuple[Running, Sets]:
    """Take the first `count` turns of each stream, each at a horizon of its own. The other sets are left blank."""

    def alone(running: Running, turns: Turn, horizons: Array) -> tuple[Running, Sets]:
        def step(index: Array, before: tuple[Running, Sets]) -> tuple[Running, Sets]:
            running, found = before
            state = dataclasses.replace(running.state, horizon=horizons[index])
            after, sets = _take(running._replace(state=state), jax.tree.map(lambda column: column[index], turns))
            return after, jax.tree.map(lambda all_turns, own: all_turns.at[index].set(own), found, sets)

        ends = jnp.zeros((len(horizons), running.state._max_intervals), turns.y.dtype)
        return fori_loop(np.int32(0), count, step, (running, trusted_sets(ends, ends, jnp.zeros(len(ends), bool))))

    if len(horizons) == 1:  # `vmap` would turn each slice into a gather, which is about an eighth slower.
        only = jax.tree.map(lambda leaf: leaf[0], (running, turns, horizons))
        return jax.tree.map(lambda leaf: leaf[None], alone(*only))
    return jax.vmap(alone)(running, turns, horizons)
