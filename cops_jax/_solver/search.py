"""Search the y axis for a batch of sets, dropping a stretch only on proof that it holds no member.

Each set is searched a window at a time, from left to right, skipping where rows are too few. A window
is 32 frames, and a frame is 8 cells of half a bandwidth. An undecided cell becomes a frame of its
own at the next level. The frames of all sets are judged together, level by level. If a level has more
undecided cells than frames, the rest of the window waits for the next round, so no capacity decides a
result. Cells lie on one lattice, which keeps nested sets nested after rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._loops import count, map_tiles, take
from cops_jax._segments import scatter
from cops_jax._sets import Sets
from cops_jax._solver import bits
from cops_jax._solver.outline import Outline
from cops_jax._solver.verdict import Contest

_FRAMES = 32
_COARSE = 0.5  # the widest cell, in bandwidths
_ZOOM = 3  # log2 of the cells in a frame


def _levels(dtype: Any) -> int:
    """Enough that the bulge over the finest cell is far below the slack."""
    return 7 if dtype == jnp.float64 else 5


def _span(dtype: Any) -> int:
    """The length of a window in ticks, which are cells of the finest level."""
    return _FRAMES << _ZOOM * _levels(dtype)


class _Window(NamedTuple):
    step: Array  # the width of a coarse cell
    base: Array  # the window starts at base * step
    behind: Array  # where the window before it ended
    low: Array
    high: Array
    done: Array  # ticks that are already in the outline
    target: Array  # where the next window can start

    def position(self, tick: Array) -> Array:
        """The y of a tick."""
        dtype = self.step.dtype
        cells = tick.astype(dtype) * 2.0 ** (-_ZOOM * (_levels(dtype) - 1))
        # Far from zero the lattice would skip floats, so there the ticks count from the window's start.
        on_lattice = jnp.abs(self.base) * float(jnp.finfo(dtype).eps) < 2**-8
        y = jnp.where(on_lattice, (self.base + cells) * self.step, self.low + cells * self.step)
        return jnp.where(tick == 0, self.low, jnp.where(tick >= _span(dtype), self.high, y.clip(self.low, self.high)))

    def following(self) -> "_Window":
        start = jnp.maximum(self.high, self.target)
        base = jnp.floor(start / self.step + 0.01)
        low = jnp.maximum(self.high, jnp.minimum(base * self.step, start))
        high = (base + _FRAMES * bits.WIDTH) * self.step
        high = jnp.maximum(jnp.where(jnp.isinf(high), start, high), jnp.nextafter(start, jnp.inf))
        return _Window(self.step, base, self.high, low, high, jnp.zeros_like(self.done), self.target)


class _Verdicts(NamedTuple):
    start: Array  # [frames]: each frame's first tick
    keep: Array  # [frames]: words of cells
    drop: Array


def search(contest: Callable[[Any], Contest], lanes: Any, outlines: Outline, wanted: Array, whole: Array) -> Sets:
    """Each lane's set: that of `contest(lane)` if `wanted`, all y if `whole`, and else its outline.

    All arguments but the first share a leading axis.
    """
    dtype = outlines.first.dtype
    span = _span(dtype)

    def begin(lane: Any, low: Array) -> tuple[_Window, Array]:
        own = contest(lane)
        window = _Window(_COARSE * own.density.h, low, low, low, low, jnp.int32(span), own.next_possible(low))
        return window, own.open_ended

    windows, open_ended = jax.vmap(begin)(lanes, outlines.bounds[:, 0])

    def unfinished(windows: _Window) -> Array:
        start = jnp.maximum(windows.high, windows.target)
        return wanted & ((windows.done < span) | ((start <= outlines.bounds[:, 1]) & (start < jnp.inf)))

    def prepare(lane: Any, window: _Window, busy: Array) -> Any:
        """Move on to the next window if this one is done, and find the frames worth judging."""
        moves, following = busy & (window.done == span), window.following()
        window = jax.tree.map(lambda new, old: jnp.where(moves, new, old), following, window)
        ticks = np.arange(_FRAMES + 1, dtype=np.int32) * (span // _FRAMES)
        ends = window.position(ticks)
        possible = jax.vmap(contest(lane).next_possible)(ends)
        active = busy & (possible[:-1] <= ends[1:]) & (ticks[1:] > window.done)
        return window._replace(target=possible[-1]), ticks[:-1], active

    def advance(state: tuple[_Window, Outline]) -> tuple[_Window, Outline]:
        windows, outlines = state
        windows, start, active = jax.vmap(prepare)(lanes, windows, unfinished(windows))
        verdicts, limit = _refine(contest, lanes, windows, start, active, open_ended)
        return windows._replace(done=limit), jax.vmap(_collect)(windows, verdicts, limit, open_ended, outlines)

    windows, outlines = lax.while_loop(lambda state: unfinished(state[0]).any(), advance, (windows, outlines))
    endless = whole | (wanted & open_ended)
    return jax.vmap(lambda outline, y, on: outline.add(y, jnp.inf, on).finish())(outlines, windows.high, endless)


def _refine(
    contest: Callable[[Any], Contest], lanes: Any, windows: _Window, start: Array, active: Array, open_ended: Array
) -> tuple[_Verdicts, Array]:
    """The verdicts [lanes, levels, frames], and the tick up to which they leave nothing undecided."""
    dtype, slots = windows.step.dtype, start.size
    span = _span(dtype)

    def level(state: tuple[Array, Array, Array], shift: Array) -> tuple[tuple[Array, Array, Array], _Verdicts]:
        start, active, limit = state

        def judge(slot: Array) -> tuple[Array, ...]:
            lane, window = jax.tree.map(lambda leaf: take(leaf, slot // _FRAMES), (lanes, windows))
            ticks = take(start.ravel(), slot) + (np.arange(bits.WIDTH + 1, dtype=np.int32) << shift)
            return tuple(map(bits.pack, contest(lane).judge(window.position(ticks), shift == 0)))

        # Only active frames are judged, packed together whichever lane they come from.
        place = jnp.where(active.ravel(), jnp.cumsum(active.ravel(), dtype=jnp.int32) - 1, slots)
        queue = scatter("set", 0, place, jnp.arange(slots, dtype=jnp.int32), slots)
        judged = map_tiles(judge, queue, tile=32 if slots <= 512 else 256, used=count(active))
        keep, drop = (take(words, place).reshape(active.shape) for words in judged)
        undecided = bits.from_place(~(keep | drop), (windows.done[:, None] - start) >> shift) & bits.fill(active)

        frame, cell, found = jax.vmap(lambda words: bits.first_flags(words, _FRAMES + 1))(undecided)
        ticks = jnp.where(found, jax.vmap(take)(start, frame) + (cell << shift), span)
        limit = jnp.minimum(limit, ticks[:, -1])
        # A coarse frame that was skipped is like the far tails.
        skipped = bits.fill(shift == _ZOOM * (_levels(dtype) - 1))
        keep = jnp.where(active, keep, skipped & bits.fill(open_ended)[:, None])
        drop = jnp.where(active, drop, skipped & bits.fill(~open_ended)[:, None])
        return (ticks[:, :-1], ticks[:, :-1] < limit[:, None], limit), _Verdicts(start, keep, drop)

    (*_, limit), verdicts = lax.scan(level, (start, active, jnp.full_like(windows.done, span)), _shifts(dtype))
    return jax.tree.map(lambda table: table.swapaxes(0, 1), verdicts), limit


def _shifts(dtype: Any) -> Array:
    """For each level, log2 of the ticks in a cell."""
    return jnp.asarray(_ZOOM * np.arange(_levels(dtype))[::-1], jnp.int32)


def _collect(window: _Window, verdicts: _Verdicts, limit: Array, open_ended: Array, outline: Outline) -> Outline:
    """Add the runs of kept cells between the ticks `window.done` and `limit`."""
    shift = _shifts(window.step.dtype)[:, None]

    def next_tick(words: Array, tick: Array) -> Array:
        cell = bits.lowest(bits.from_place(words, (tick - verdicts.start) >> shift))
        return jnp.where(cell < bits.WIDTH, verdicts.start + (cell << shift), limit).min().clip(tick, limit)

    def add_run(state: tuple[Array, Outline]) -> tuple[Array, Outline]:
        first = next_tick(verdicts.keep, state[0])
        last = next_tick(verdicts.drop, first)
        # An open-ended set also holds the stretch that was skipped on the way to this window.
        low = jnp.where(open_ended & (first == 0), window.behind, window.position(first))
        return last, state[1].add(low, window.position(last), first < limit)

    return lax.while_loop(lambda state: state[0] < limit, add_run, (window.done, outline))[1]
