"""Running streams of any lengths and delays side by side, on the host's CPU in float64."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from cops_jax._base import resized, stack
from cops_jax._core.level_sets import Sets
from cops_jax._core.online import Running, State, Ticket, Turn, lines_among, side_by_side, with_bins

_WIDTH = 32  # streams in one `vmap`
_FEWEST_STREAMS = 12  # Fewer are quicker one by one.
_TURNS = 1024  # in one call, so that one program serves every length
_IDLE_TURNS = 100_000  # that cost as much as compiling a second program


class Stream(NamedTuple):
    """Where a stream stands, in NumPy's arrays."""

    state: State
    tickets: Ticket  # [waiting]: of the latest rows, whose y have not been handed in


class Stretch(NamedTuple):
    """Rows of a stream: first those that have a ticket, and then those that are to get their sets."""

    bin: np.ndarray  # NaN for a row that has none
    y: np.ndarray
    forecast: np.ndarray
    known: np.ndarray  # how many of these rows' y are known when a row's set is made
    horizon: np.ndarray


class _Timetable(NamedTuple):
    turns: Turn
    horizons: np.ndarray


def run(streams: Sequence[Stream], stretches: Sequence[Stretch]) -> Iterator[tuple[int, Sets, Stream]]:
    """For each stream, in any order: its place, the sets of its new rows, and where it then stands."""
    if not streams:
        return
    most_bins = max(int(np.nanmax(stretch.bin, initial=0)) + 1 for stretch in stretches)
    n_bins = max(most_bins, *(stream.state.partition.n_bins for stream in streams))
    most_waiting = max(int((np.arange(len(stretch.y)) - stretch.known).max()) + 1 for stretch in stretches)
    ring = 1 << (most_waiting - 1).bit_length()

    lengths = [len(stretch.y) - len(stream.tickets._bin) for stream, stretch in zip(streams, stretches, strict=True)]
    for batch, width in _batches(np.array(lengths)):
        timetables = [_timetable(stretches[place], len(streams[place].tickets._bin), ring) for place in batch]
        starts = [_started(streams[place], n_bins, ring) for place in batch]
        spare = width - len(batch)
        sets, ends = _take_turns(starts + starts[:1] * spare, timetables + timetables[:1] * spare)
        for lane, (place, timetable) in enumerate(zip(batch, timetables, strict=True)):
            end = jax.tree.map(lambda leaf, lane=lane: leaf[lane, ...], ends)
            waiting = np.arange(stretches[place].known[-1], len(stretches[place].y))
            tickets = jax.tree.map(lambda leaf, waiting=waiting: leaf[waiting % ring], end.tickets)
            yield place, sets[lane][np.flatnonzero(timetable.turns.place < ring)], Stream(end.state, tickets)


def _started(stream: Stream, n_bins: int, ring: int) -> Running:
    state = with_bins(stream.state, n_bins)
    return Running(state, resized(stream.tickets, ring), lines_among(state, stream.tickets))


def _batches(lengths: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Streams of like lengths, and the width of their `vmap`. One that would keep all others idle runs alone."""
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        batch = order[:_WIDTH]
        busy = lengths[batch].sum()
        idle = _WIDTH * lengths[batch[0]] - busy
        width = 1 if len(lengths) < _FEWEST_STREAMS or idle > max(busy, _IDLE_TURNS) else _WIDTH
        yield order[:width], width
        order = order[width:]


def _timetable(stretch: Stretch, waiting: int, ring: int) -> _Timetable:
    """A turn issues one set at most, and then takes in one y at most. The first only takes in."""
    rows = np.arange(waiting, len(stretch.y))
    known = np.append(0, stretch.known[rows])
    arrivals = np.diff(known)  # just before each row's set
    turn_of_set = np.append(0, np.cumsum(np.maximum(arrivals, 1)))
    turn_of_y = np.arange(known[-1]) + np.repeat(turn_of_set[:-1] - known[:-1], arrivals)

    def at(turns: np.ndarray, values: np.ndarray, blank: float) -> np.ndarray:
        column = np.full(turn_of_set[-1] + 1, blank, values.dtype)
        column[turns] = values
        return column

    turns = Turn(
        x=at(turn_of_set[1:], stretch.bin[rows], np.nan)[:, None],
        forecast=at(turn_of_set[1:], stretch.forecast[rows], 0),
        place=at(turn_of_set[1:], (rows % ring).astype(np.int32), ring),
        y=at(turn_of_y, stretch.y[: known[-1]], np.nan),
        rounding=np.zeros(turn_of_set[-1] + 1),
        arriving=at(turn_of_y, np.arange(known[-1], dtype=np.int32) % ring, ring),
    )
    horizons = at(turn_of_set, stretch.horizon[np.append(max(waiting - 1, 0), rows)], 0)
    return _Timetable(turns, np.maximum.accumulate(horizons))


def _take_turns(starts: list[Running], timetables: list[_Timetable]) -> tuple[Sets, Running]:
    """The sets [streams, turns] and the ends [streams]. A stream that is done takes turns that change nothing."""
    running = stack(starts)
    ring = running.tickets._bin.shape[1]
    idle = _Timetable(Turn(x=np.nan, forecast=0, place=ring, y=np.nan, rounding=0, arriving=ring), np.array(1))
    longest = max(len(timetable.horizons) for timetable in timetables)
    found = []
    for first in range(0, longest, _TURNS):
        parts = [
            jax.tree.map(lambda column, fill, first=first: resized(column[first:], _TURNS, fill), timetable, idle)
            for timetable in timetables
        ]
        turns, horizons = stack(parts)
        running, sets = side_by_side(running, turns, horizons, np.int32(min(longest - first, _TURNS)))
        found.append(sets)
    sets = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *jax.device_get(found))
    return sets, jax.device_get(running)
