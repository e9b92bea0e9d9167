"""Scores that smooth over x: the joint density p(x, y) and the conditional one p(y | x).

Their densities use all rows. Only the ranking is within a bin, with that bin's bandwidth in y.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._kernels import GAUSSIAN
from cops_jax._loops import count, map_blocks, map_tiles, take, when
from cops_jax._pytree import pytree
from cops_jax._ranks import mark_isolated, slack
from cops_jax._scores.base import Lane, Request, Setting, compare
from cops_jax._scores.kernel_sum import SumRanking, levels, underflow_guard
from cops_jax._segments import group, kth_smallest, offsets, sizes
from cops_jax._sets import Sets
from cops_jax._solver.outline import Outline
from cops_jax._solver.rivals import Rivals, Terms, shortlist
from cops_jax._solver.search import search
from cops_jax._solver.verdict import Contest
from cops_jax._sums.density import Density
from cops_jax._sums.weighted import Cloud, View

_RowTerms = Callable[[Lane, Array], Terms]


def _tile(setting: Setting, most: int) -> int:
    """How many queries to take at once, when each may hold one number per row."""
    return min(max(2**24 // len(setting.y), 8), most)


def _view(setting: Setting, cloud: Cloud, x: Array) -> View:
    assert setting.x_h is not None
    return View.of(cloud, x, setting.x_h, setting.kernel)


def _density(setting: Setting, cloud: Cloud, lane: Lane) -> Density:
    return _view(setting, cloud, lane.x).density(take(setting.h, lane.bin))


def _rows_x(setting: Setting, rows: Array) -> Array:
    assert setting.x is not None
    return take(setting.x, rows).T


def _each_row(setting: Setting, compute: Callable[[View, Array, Array], Array]) -> tuple[Cloud, Array]:
    """The cloud, and `compute(view, h, y)` at each row."""
    assert setting.x is not None
    cloud = Cloud.build(setting.x, setting.y, setting.bin < len(setting.h))
    # Rows in order of y visit much the same sources, which keeps a tile's loop short.
    order = jnp.argsort(setting.y)

    def at(x: Array, y: Array, segment: Array) -> Array:
        return compute(_view(setting, cloud, x), take(setting.h, segment), y)

    found = map_tiles(at, *(take(a, order) for a in (setting.x, setting.y, setting.bin)), tile=_tile(setting, 256))
    return cloud, jnp.zeros_like(found).at[order].set(found)


def _counts(
    setting: Setting, cloud: Cloud, lanes: Lane, y: Array, terms: _RowTerms, scores: Array | None
) -> tuple[Array, Array]:
    """Rank candidates against all rows of their bin. `scores` are given if they mark isolated rows."""
    n_bins = len(setting.h)
    start = offsets(sizes(setting.rank_bins, n_bins))
    members = group(setting.rank_bins, setting.rank_bins < n_bins, start)

    def rank(query: Array, candidate: Array) -> Array:
        lane = jax.tree.map(lambda leaf: take(leaf, query), lanes)
        view, density = _view(setting, cloud, lane.x), _density(setting, cloud, lane)
        total = density(candidate, lean=1)
        gap = None
        if scores is not None:
            gap = when(total < 2, lambda: view.gap(candidate, density.h), jnp.zeros_like(total))

        def votes(rivals: Terms, i: Array, real: Array) -> Array:
            rows = take(members, i)
            same = (rivals.position == candidate) & (_rows_x(setting, rows) == lane.x[:, None]).all(axis=0)
            guard = None if scores is None or gap is None else underflow_guard(density, take(scores, rows), gap)
            return count(compare(density, rivals, candidate, total, same, guard) & real[None], axis=1)

        first, stop = take(start, lane.bin), take(start, lane.bin + 1)
        return Rivals(lambda i: terms(lane, take(members, i)), first, stop, 128).fold(votes, (2,))

    queries, y = jnp.broadcast_arrays(jnp.arange(len(lanes.bin), dtype=jnp.int32)[:, None], y)
    found = map_tiles(rank, queries.ravel(), y.ravel(), tile=_tile(setting, 512)).reshape(*y.shape, 2)
    return found[..., 0], found[..., 1]


@pytree
class JointScore:
    """Section 3.1's score, with each row's leave-one-out sum."""

    cloud: Cloud
    scores: Array  # [n]

    @classmethod
    def fit(cls, setting: Setting) -> "JointScore":
        def score(view: View, h: Array, y: Array) -> Array:
            found = view.density(h)(y, lean=-1) - 1
            return mark_isolated(found, lambda: view.gap(y, h, skip_own=True)) if view.kernel is GAUSSIAN else found

        return cls(*_each_row(setting, score))

    def _terms(self, setting: Setting, lane: Lane, rows: Array) -> Terms:
        weight = _view(setting, self.cloud, lane.x).weights(_rows_x(setting, rows))
        return Terms(take(setting.y, rows), levels(setting.kernel, take(self.scores, rows)), weight)

    def counts(self, setting: Setting, lanes: Lane, y: Array) -> tuple[Array, Array]:
        marked = self.scores if setting.kernel is GAUSSIAN else None
        return _counts(setting, self.cloud, lanes, y, functools.partial(self._terms, setting), marked)

    def sets(self, setting: Setting, lanes: Lane, request: Request) -> Sets:
        def around_rows(lane: Lane, radius: Array, outline: Outline, wanted: Array) -> Outline:
            def hull() -> Outline:
                room = radius**2 - _view(setting, self.cloud, lane.x).square_distances()
                reach = jnp.where(room >= 0, take(setting.h, lane.bin) * jnp.sqrt(room), -jnp.inf)
                low, high = (self.cloud.y - reach).min(), (self.cloud.y + reach).max()
                return outline.add(jnp.nextafter(low, -jnp.inf), jnp.nextafter(high, jnp.inf), wanted)

            return when(wanted, hull, outline)

        solve = functools.partial(
            SumRanking.build(setting, self.scores, request).solve,
            density=functools.partial(_density, setting, self.cloud),
            terms=functools.partial(self._terms, setting),
            around_rows=around_rows,
        )
        return map_blocks(solve, lanes, block=_tile(setting, 128))


@pytree
class ConditionalScore:
    """The score N / D, where N is the joint kernel sum and D that of x alone.

    A candidate at weight w from row i makes its score (N_i + w K_i(y)) / (D_i + w), and has the
    score (S(y) + 1) / (D + 1) itself.
    """

    cloud: Cloud
    sums: Array  # [n, 2]: N_i and D_i, the row itself included

    @classmethod
    def fit(cls, setting: Setting) -> "ConditionalScore":
        return cls(*_each_row(setting, lambda view, h, y: jnp.stack([view.density(h)(y, lean=-1), view.mass()])))

    def crowding(self, setting: Setting, k: Array) -> Array:
        """[n] At each row's x, the k-th score over that of a y far from all rows. Under 1, the set is unbounded."""
        joint, marginal = self.sums.T
        return take(kth_smallest(joint / marginal, setting.rank_bins, k), setting.rank_bins) * marginal

    def _weigh(self, setting: Setting, lanes: Lane) -> Lane:
        return lanes._replace(mass=map_tiles(lambda x: _view(setting, self.cloud, x).mass() + 1, lanes.x, tile=256))

    def _terms(self, setting: Setting, lane: Lane, rows: Array) -> Terms:
        joint, marginal = take(self.sums, rows).T
        weight = _view(setting, self.cloud, lane.x).weights(_rows_x(setting, rows))
        ratio = lane.mass / (marginal + weight)
        return Terms(take(setting.y, rows), ratio * joint - 1, ratio * weight, jnp.maximum(ratio - 1, 0) * weight)

    def counts(self, setting: Setting, lanes: Lane, y: Array) -> tuple[Array, Array]:
        return _counts(
            setting, self.cloud, self._weigh(setting, lanes), y, functools.partial(self._terms, setting), None
        )

    def sets(self, setting: Setting, lanes: Lane, request: Request) -> Sets:
        # A score is monotone in w and in K, so its extremes are at the corners of their ranges.
        joint, marginal = self.sums.T
        corners = jnp.stack([joint / marginal, *((joint + k) / (marginal + 1) for k in (setting.kernel.lowest, 1))])
        bracket = corners.min(axis=0), corners.max(axis=0)
        floor, ceiling = jax.vmap(lambda end: kth_smallest(end, setting.rank_bins, request.k))(jnp.stack(bracket))
        doubtful = shortlist(lambda *ends: ends, bracket, setting.rank_bins, request.k, floor, ceiling)

        def contest(lane: Lane) -> Contest:
            rivals = doubtful.rivals(lane.bin, functools.partial(self._terms, setting, lane))
            needed, lowest = take(doubtful.needed, lane.bin), take(floor, lane.bin) * lane.mass - 1
            nothing = slack(jnp.zeros_like(lowest))
            far = rivals.fold(lambda terms, _, real: count(real & (terms.level <= nothing)), ())
            return Contest(_density(setting, self.cloud, lane), rivals, needed, lowest, far >= needed)

        def solve(block: Lane) -> Sets:
            whole = take(request.k, block.bin) == 0
            outlines = jax.vmap(lambda _: Outline.empty(request.bounds, request.max_intervals))(whole)
            return search(contest, block, outlines, ~whole, whole)

        return map_blocks(solve, self._weigh(setting, lanes), block=128)
