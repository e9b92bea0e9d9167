"""Find a batch of sets by adaptive refinement of the y axis, dropping a stretch only on proof that it has no member.

A *window* is a row of *panels*. A panel is 8 *strips*, half a bandwidth wide at first, and a strip that is cut becomes
a panel of its own. A *place* in a window counts the finest strips before it. All windows with one bandwidth lie on one
lattice, which keeps nested sets nested after rounding.

A set is searched a window at a time, from left to right, skipping where rows are too few. A window is held as a list of
*runs*: neighbouring strips in one state. Each undecided strip is cut until none is left. If the list overflows, the
rest of the window waits for the next round, so no capacity decides a result.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from cops_jax._base import (
    AnyArray,
    Bool,
    Float,
    Int,
    any_of,
    anywhere,
    current_plan,
    take,
    take_rows,
    update_where,
    while_loop,
)
from cops_jax._core.level_sets.enclosure import IN, OUT, UNDECIDED, RankTest
from cops_jax._core.level_sets.gaps import Union
from cops_jax._core.level_sets.sets import Sets

STRIPS = 8  # of a panel
NODES = STRIPS + 1  # their ends
COARSEST = 0.5  # the widest strip, in bandwidths


def panel_length(dtype: DTypeLike) -> int:
    """The places in the widest panel. Over one place the bulge of S is far below the slack."""
    return STRIPS ** (7 if dtype == jnp.float64 else 5)


def window_length(dtype: DTypeLike) -> int:
    """The places in a window."""
    return current_plan().panels * panel_length(dtype)


class Window(NamedTuple):
    """The stretch of the y axis that is being searched."""

    strip: Array  # the width of the coarsest strip
    origin: Array  # the window starts at origin * strip
    low: Array
    high: Array
    done: Array  # the place up to which the set is known
    resume: Array  # the y from which the search goes on after this window

    def position(self, place: AnyArray) -> Array:
        """The y of each place."""
        dtype = self.strip.dtype
        strips = place.astype(dtype) * (STRIPS / panel_length(dtype))
        # Far from zero the lattice would skip floats, so there the places count from the window's start.
        on_lattice = jnp.abs(self.origin) * float(jnp.finfo(dtype).eps) < 2**-8
        y = jnp.where(on_lattice, (self.origin + strips) * self.strip, self.low + strips * self.strip)
        # However y was rounded, the first and last places are the window's own ends, so no float is left out.
        y = jnp.where(place == 0, self.low, lax.clamp(self.low, y, self.high))
        return jnp.where(place >= window_length(dtype), self.high, y)

    def following(self) -> "Window":
        """The window that holds `resume`. It ends at least one float past that, so the search always moves on."""
        origin = jnp.floor(self.resume / self.strip + 0.01)
        low = jnp.maximum(self.high, jnp.minimum(origin * self.strip, self.resume))
        high = (origin + current_plan().panels * STRIPS) * self.strip
        high = jnp.where(jnp.isinf(high), self.resume, high)
        high = jnp.maximum(high, jnp.nextafter(self.resume, jnp.inf))
        return Window(self.strip, origin, low, high, jnp.zeros_like(self.done), self.resume)


def _pack(place: AnyArray, state: Array) -> Array:
    """A run's first place and its state as one integer, which XLA sorts three times faster than a pair."""
    return (place << 2) + state


def _place(runs: Array) -> Array:
    return runs >> 2


def _state(runs: Array) -> Array:
    return runs & 3


class _Progress(NamedTuple):
    window: Window
    found: Union  # all members before `window.done`


class _Round(NamedTuple):
    """One window of a set, as it starts a round."""

    window: Window
    runs: Array  # [panels]
    unbounded: Array  # whether the stretch that is skipped after the window is IN


class _Refined(NamedTuple):
    runs: Array  # [q, panels]
    limit: Array  # [q]: the place up to which the runs describe the window
    strip: Array  # the width in places of the strips that the next cut makes


def level_sets(
    test_of: Callable[[Any], RankTest],
    queries: Any,
    searched: Bool[Array, " q"],
    whole: Bool[Array, " q"],
    bounds: Float[Array, " 2"],
    *,
    max_intervals: int,
    panels_per_step: int,
) -> Sets:
    """Each query's set within `bounds`: that of `test_of(query)` if `searched`, all y if `whole`, and else empty."""
    search = _WindowSearch(test_of, bounds[0], bounds[1], max_intervals)

    def any_busy(progress: _Progress) -> Array:
        return anywhere(any_of(search.is_busy(progress.window)))

    def advance(progress: _Progress) -> _Progress:
        rounds = jax.vmap(search.lay_out)(queries, progress.window)
        refined = _refine(test_of, queries, rounds, panels_per_step)
        found = jax.vmap(search.collect)(rounds._replace(runs=refined.runs), refined.limit, progress.found)
        return _Progress(rounds.window._replace(done=refined.limit), found)

    progress = while_loop(any_busy, advance, jax.vmap(search.begin)(queries, searched, whole))
    return jax.vmap(Union.as_sets)(progress.found)


@dataclasses.dataclass(frozen=True)
class _WindowSearch:
    """The steps of the search for one set."""

    test_of: Callable[[Any], RankTest]
    lowest: Array
    highest: Array
    max_intervals: int

    @property
    def _end(self) -> int:
        """The last place of a window."""
        return window_length(self.lowest.dtype)

    def is_busy(self, window: Window) -> Array:
        more_to_come = (window.resume <= self.highest) & (window.resume < jnp.inf)
        return (window.done < self._end) | more_to_come

    def begin(self, query: Any, searched: Array, whole: Array) -> _Progress:
        """All that lies before the first row's reach is IN if the set is unbounded, and else OUT."""
        test = self.test_of(query)
        resume = jnp.where(searched, jnp.maximum(test.density.onset(), self.lowest), jnp.inf)
        starts_in = whole | (searched & test.unbounded & (resume > self.lowest))
        empty = Window(COARSEST * test.density.h, self.lowest, self.lowest, self.lowest, jnp.int32(self._end), resume)
        found = Union.of_interval(self.lowest, jnp.minimum(resume, self.highest), starts_in, self.max_intervals)
        return _Progress(empty, found)

    def lay_out(self, query: Any, window: Window) -> _Round:
        """Move on if this window is done, and settle the panels in which S stays too low to matter."""
        test = self.test_of(query)
        busy = self.is_busy(window)
        moves = busy & (window.done == self._end)
        window = jax.tree.map(lambda new, old: jnp.where(moves, new, old), window.following(), window)
        places = np.arange(0, self._end + 1, panel_length(self.lowest.dtype), dtype=np.int32)
        ends = window.position(places)
        change = test.next_change(ends)
        state = jnp.where(change[:-1] <= ends[1:], UNDECIDED, test.unbounded.astype(jnp.int32))
        state = jnp.where(places[1:] > window.done, state, OUT)  # An earlier round collected what is done.
        resume = jnp.where(busy, jnp.maximum(change[-1], window.high), window.resume)
        return _Round(window._replace(resume=resume), _pack(places[:-1], state), busy & test.unbounded)

    def collect(self, refined: _Round, limit: Array, found: Union) -> Union:
        """Add the runs that are IN, and for an unbounded set the stretch that is skipped next."""
        window = refined.window
        places = lax.clamp(window.done, jnp.append(_place(refined.runs), limit), limit)
        low = window.position(places)
        high = jnp.minimum(jnp.append(low[1:], window.resume), self.highest)
        run_is_in = (_state(refined.runs) == IN) & (places[:-1] < places[1:])
        skip_is_in = refined.unbounded & (limit == self._end) & (window.resume > window.high)
        return found.add(low, high, jnp.append(run_is_in, skip_is_in) & (low <= high))


def _refine(test_of: Callable[[Any], RankTest], queries: Any, rounds: _Round, tile: int) -> _Refined:
    """Cut undecided runs until none is left."""
    n_sets, n_runs = rounds.runs.shape
    dtype = rounds.window.strip.dtype
    end = window_length(dtype)
    nodes = np.arange(NODES, dtype=np.int32)

    if rounds.runs.size > tile:  # Most runs are decided, and a tile costs as much however empty it is.
        tile = min(tile, max(rounds.runs.size // 10, 32))

    def cut(before: _Refined) -> _Refined:
        places = _place(before.runs.ravel())
        states = _state(before.runs.ravel())

        def classify(run: Array) -> Int[Array, " strips"]:
            query, window = take_rows((queries, rounds.window), lax.div(run, np.int32(n_runs)))
            ends = take(places, run) + before.strip * nodes
            found = test_of(query).classify(window.position(ends), last_chance=before.strip == 1)
            return jnp.where(ends[1:] > window.done, found, OUT)

        # Every run becomes 8 strips. Those of a decided run inherit its state, and so join up again.
        inherited = jnp.tile(states[:, None], (1, STRIPS))
        strip_states = update_where(states == UNDECIDED, jax.vmap(classify), inherited, tile).reshape(n_sets, -1)
        strip_places = (places[:, None] + before.strip * nodes[None, :-1]).reshape(n_sets, -1)
        runs = _join(strip_places, strip_states, end)
        # What lies past the first run that finds no room is left to the next round.
        limit = jnp.minimum(before.limit, _place(runs[:, n_runs]))
        return _Refined(runs[:, :n_runs], limit, lax.div(before.strip, np.int32(STRIPS)))

    def any_undecided(refined: _Refined) -> Array:
        return anywhere(any_of(_state(refined.runs) == UNDECIDED))

    first = _Refined(rounds.runs, jnp.full(n_sets, end, jnp.int32), jnp.int32(panel_length(dtype) // STRIPS))
    return while_loop(any_undecided, cut, first)


def _join(places: Int[Array, "q s"], states: Int[Array, "q s"], end: int) -> Int[Array, "q s"]:
    """Strips as runs, followed by unused entries. An undecided strip is always a run of its own."""
    previous = jnp.pad(states[:, :-1], ((0, 0), (1, 0)), constant_values=OUT)
    starts_run = (states == UNDECIDED) | (states != previous)
    return lax.sort(_pack(jnp.where(starts_run, places, end), jnp.where(starts_run, states, OUT)), is_stable=False)
