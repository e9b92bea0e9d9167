"""Find a batch of sets by adaptive refinement of the y axis, dropping a stretch only on proof that it has no member.

A set is searched a window at a time, from left to right, skipping where rows are too few. A window starts as a row
of panels. A panel is 8 cells, and each undecided cell becomes a panel of the next level. The window is held as a
list of runs of cells in one state. If that list overflows, the rest of the window waits for the next round, so no
capacity decides a result. All cells lie on one lattice, which keeps nested sets nested after rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import Bool, Float, Int, anywhere, current_plan, take, update_where
from cops_jax._level_sets.enclosure import IN, OUT, UNDECIDED, RankTest
from cops_jax._level_sets.gaps import Gaps
from cops_jax._level_sets.sets import Sets

NODES = 9  # the ends of a panel's cells

_COARSE = 0.5  # the widest cell, in bandwidths
_ZOOM = 3  # log2 of the cells in a panel


def _panel(dtype: Any) -> int:
    """The widest panel in cells of the finest level, over which the bulge is far below the slack."""
    return 1 << _ZOOM * (7 if dtype == jnp.float64 else 5)


def _span(dtype: Any) -> int:
    """The length of a window in cells of the finest level. Places in a window are counted in those."""
    return current_plan().panels * _panel(dtype)


class _Window(NamedTuple):
    step: Array  # the width of a coarse cell
    base: Array  # the window starts at base * step
    low: Array
    high: Array
    done: Array  # the place up to which the set is known
    resume: Array  # the y from which the search goes on after this window

    def position(self, place: Any) -> Array:
        """The y of each place."""
        dtype = self.step.dtype
        cells = place.astype(dtype) * ((NODES - 1) / _panel(dtype))
        # Far from zero the lattice would skip floats, so there the places count from the window's start.
        on_lattice = jnp.abs(self.base) * float(jnp.finfo(dtype).eps) < 2**-8
        y = jnp.where(on_lattice, (self.base + cells) * self.step, self.low + cells * self.step)
        y = jnp.where(place == 0, self.low, lax.clamp(self.low, y, self.high))
        return jnp.where(place >= _span(dtype), self.high, y)

    def following(self) -> "_Window":
        base = jnp.floor(self.resume / self.step + 0.01)
        low = jnp.maximum(self.high, jnp.minimum(base * self.step, self.resume))
        high = (base + current_plan().panels * (NODES - 1)) * self.step
        high = jnp.maximum(jnp.where(jnp.isinf(high), self.resume, high), jnp.nextafter(self.resume, jnp.inf))
        return _Window(self.step, base, low, high, jnp.zeros_like(self.done), self.resume)


def _run(place: Any, state: Array) -> Array:
    """A run's first place and its state as one integer, which XLA sorts three times faster than a pair."""
    return (place << 2) + state


def _unpack(runs: Array) -> tuple[Array, Array]:
    return runs >> 2, runs & 3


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
    span, (lowest, highest) = _span(bounds.dtype), bounds

    def is_busy(windows: _Window) -> Array:
        return (windows.done < span) | ((windows.resume <= highest) & (windows.resume < jnp.inf))

    def begin(query: Any, searched: Array, whole: Array) -> tuple[_Window, Gaps]:
        test = test_of(query)
        resume = jnp.where(searched, jnp.maximum(test.density.onset(), lowest), jnp.inf)
        leading = whole | (searched & test.unbounded & (resume > lowest))
        window = _Window(_COARSE * test.density.h, lowest, lowest, lowest, jnp.int32(span), resume)
        return window, Gaps.of_interval(lowest, jnp.minimum(resume, highest), leading, max_intervals)

    def lay_out(query: Any, window: _Window, busy: Array) -> tuple[_Window, Array, Array]:
        """Move on if this window is done. Returns it, its panels as runs, and whether its far side is IN."""
        moves, test = busy & (window.done == span), test_of(query)
        window = jax.tree.map(lambda new, old: jnp.where(moves, new, old), window.following(), window)
        places = np.arange(0, span + 1, _panel(bounds.dtype), dtype=np.int32)
        ends = window.position(places)
        change = test.next_change(ends)
        state = jnp.where(change[:-1] <= ends[1:], UNDECIDED, test.unbounded.astype(jnp.int32))
        runs = _run(places[:-1], jnp.where(places[1:] > window.done, state, OUT))
        resume = jnp.where(busy, jnp.maximum(change[-1], window.high), window.resume)
        return window._replace(resume=resume), runs, busy & test.unbounded

    def collect(window: _Window, runs: Array, limit: Array, unbounded: Array, gaps: Gaps) -> Gaps:
        """Add the runs that are IN, and for an unbounded set the stretch that is skipped next."""
        places, state = _unpack(runs)
        places = lax.clamp(window.done, jnp.append(places, limit), limit)
        low = window.position(places)
        high = jnp.minimum(jnp.append(low[1:], window.resume), highest)
        skipped = unbounded & (limit == span) & (window.resume > window.high)
        wanted = jnp.append((state == IN) & (places[:-1] < places[1:]), skipped)
        return gaps.add(low, high, wanted & (low <= high))

    def advance(state: tuple[_Window, Gaps]) -> tuple[_Window, Gaps]:
        windows, runs, unbounded = jax.vmap(lay_out)(queries, state[0], is_busy(state[0]))
        runs, limit = _refine(test_of, queries, windows, runs, panels_per_step)
        return windows._replace(done=limit), jax.vmap(collect)(windows, runs, limit, unbounded, state[1])

    first = jax.vmap(begin)(queries, searched, whole)
    _, gaps = lax.while_loop(lambda state: anywhere(is_busy(state[0]).any()), advance, first)
    return jax.vmap(Gaps.as_sets)(gaps)


def _refine(
    test_of: Callable[[Any], RankTest], queries: Any, windows: _Window, runs: Int[Array, "q r"], tile: int
) -> tuple[Int[Array, "q r"], Int[Array, " q"]]:
    """Cut undecided runs until none is left. Returns the runs, and the place up to which they describe the window."""
    n_sets, n_runs = runs.shape
    span, nodes = _span(windows.step.dtype), np.arange(NODES, dtype=np.int32)

    if runs.size > tile:  # Most runs are decided, and a tile costs as much however empty it is.
        tile = min(tile, max(runs.size // 10, 32))

    def cut(level: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        runs, limit, cell = level
        places, state = _unpack(runs.ravel())

        def classify(run: Array) -> Array:
            query, window = jax.tree.map(lambda leaf: take(leaf, lax.div(run, np.int32(n_runs))), (queries, windows))
            ends = take(places, run) + cell * nodes
            return jnp.where(ends[1:] > window.done, test_of(query).classify(window.position(ends), cell == 1), OUT)

        states = update_where(state == UNDECIDED, jax.vmap(classify), jnp.tile(state[:, None], (1, NODES - 1)), tile)
        cells, states = (a.reshape(n_sets, -1) for a in (places[:, None] + cell * nodes[None, :-1], states))
        starts_run = (states == UNDECIDED) | (states != jnp.pad(states[:, :-1], ((0, 0), (1, 0))))
        runs = lax.sort(_run(jnp.where(starts_run, cells, span), jnp.where(starts_run, states, OUT)), is_stable=False)
        limit = jnp.minimum(limit, _unpack(runs[:, n_runs])[0])
        return runs[:, :n_runs], limit, cell >> _ZOOM

    first = runs, jnp.full(n_sets, span, jnp.int32), jnp.int32(_panel(windows.step.dtype) >> _ZOOM)
    return lax.while_loop(lambda level: anywhere((_unpack(level[0])[1] == UNDECIDED).any()), cut, first)[:2]
