"""The learned density: its sources, mixed in the shares that make held-out rows most likely."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from cops_jax._core.learner import FITS_MEAN
from cops_jax._host.scales import resolution_of
from cops_jax.sklearn._density.forest_weights import ForestWeights, Neighbourhood
from cops_jax.sklearn._density.mixture import Context, Mixture
from cops_jax.sklearn._density.stacking import faded_shares, kept_sources, likeliest_shares, mixed
from cops_jax.sklearn._learning.learner import LearnerParts
from cops_jax.sklearn._learning.networks import FoldNetworks
from cops_jax.sklearn._learning.standard_scores import beyond_box

# The first is one shape for all residuals. It is always kept, for rows beyond the range of the training rows.
_NEIGHBOURHOODS = (
    Neighbourhood(of_residual=True, leaf=None, bandwidth=1.0),
    Neighbourhood(of_residual=True, leaf=0.7, bandwidth=0.7),
    Neighbourhood(of_residual=False, leaf=0.3, bandwidth=0.3),
)

_FEWEST_ROWS = 100  # to try a density unasked
_FEWEST_ROWS_FOR_NETWORKS = 50
_LARGE = 2000  # rows, from which networks are tried even if forests find no shape
_LEAST_GAIN = 0.04  # in the mean log density over that of normal residuals. With less, a table is plain.
_REACH = 0.1  # as a share of the range: how far beyond it the sources fade out


Source: TypeAlias = Callable[[Context], Mixture]


@dataclasses.dataclass(frozen=True)
class NetworkDensity:
    """Networks of the learner's first round, which describe y; or of its second, which describe y - centre."""

    networks: FoldNetworks
    of_residual: bool

    def __call__(self, context: Context) -> Mixture:
        return self.in_y(Mixture(*self.networks.mixtures(context.inputs())), context)

    def in_y(self, mixture: Mixture, context: Context) -> Mixture:
        return mixture.moved(context.centre * self.of_residual, np.ones(len(context.x)))


class _TrainedSource(NamedTuple):
    source: Source
    held_out: Mixture


@dataclasses.dataclass(frozen=True)
class Stack:
    """A density of y in standard scores."""

    sources: list[Source]
    shares: np.ndarray
    box: np.ndarray  # [2, features + 1]: the range of x and of the centre
    size: float
    resolution: float
    is_portable: bool  # as `Mixture.as_curves` takes it

    @classmethod
    def learn(
        cls, context: Context, learner: LearnerParts, advance: Callable[[], object], insist: bool
    ) -> tuple["Stack", Mixture, bool]:
        """The density; each row's as if it had not been seen; and whether normal residuals do as well.

        If they do, the density has only its first source. The context is that of the learner's first rows.
        """
        y = learner.examples.y[: len(context.x)]
        needed = -np.inf if insist else _normal_log_density(context, y) + _LEAST_GAIN
        found = [_by_forest(learner, context, 0)]
        is_plain = len(y) < _FEWEST_ROWS and not insist
        if not is_plain:
            found += _further_sources(learner, context, found[0], needed, advance)
        densities = _densities(found, y)
        shares = likeliest_shares(densities)
        is_plain = is_plain or np.log(densities @ shares).mean() < needed
        shares = np.ones(1) if is_plain else shares
        kept = kept_sources(shares)
        seen = np.column_stack([context.x, context.centre])
        box = np.stack([seen.min(axis=0), seen.max(axis=0)])
        stack = cls(
            [found[j].source for j in kept], shares[kept], box, context.size, context.resolution, is_portable=True
        )
        return stack, mixed([found[j].held_out for j in kept], stack.shares[None]), bool(is_plain)

    def __call__(self, x: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> Mixture:
        """Each row's density.

        Beyond the training range only the first source knows anything, since it follows the centre.
        """
        context = Context(x, centre, spread, self.size, self.resolution)
        beyond = beyond_box(np.column_stack([x, centre]), self.box)
        shares = faded_shares(self.shares, trust=np.maximum(1 - beyond / _REACH, 0))
        return mixed([source(context) for source in self.sources], shares)


def context_of(x: np.ndarray, centre: np.ndarray, spread: np.ndarray, y: np.ndarray) -> Context:
    """The context of the training rows, whose y gives the size of a residual and the resolution."""
    size = max(float(np.mean(np.abs(y - centre) / spread)), 1e-9)
    return Context(x, centre, spread, size, resolution_of(y))


def _further_sources(
    learner: LearnerParts, context: Context, first: _TrainedSource, needed: float, advance: Callable[[], object]
) -> list[_TrainedSource]:
    """Forest weights and networks; or none, if the sources that cost little do not reach the `needed` log density."""
    y = learner.examples.y[: len(context.x)]
    forests = [_by_forest(learner, context, place) for place in range(1, len(_NEIGHBOURHOODS))]
    advance()
    at_hand = list(_of_first_round(learner, context)) if learner.has_first_round else []
    if (at_hand or len(y) < _LARGE) and np.log(_densities([first, *forests, *at_hand], y)).mean(axis=0).max() < needed:
        return []
    if not (learner.can_train and len(y) >= _FEWEST_ROWS_FOR_NETWORKS):
        return forests
    learner.start_first_round()
    networks = [*_of_second_round(learner, context, y), *_of_first_round(learner, context)]
    advance()
    return networks if learner.is_curve else forests + networks  # A forest's weights jump along a curve.


def _by_forest(learner: LearnerParts, context: Context, place: int) -> _TrainedSource:
    rows = slice(len(context.x))
    near = _NEIGHBOURHOODS[place]
    seed = learner.seed + 10 * place
    return _TrainedSource(*ForestWeights.cross_fit(context, learner.examples.y[rows], learner.folds[rows], near, seed))


def _of_first_round(learner: LearnerParts, context: Context) -> Iterator[_TrainedSource]:
    for (networks, held_out), fits_mean in zip(learner.first_round(), FITS_MEAN, strict=True):
        if not fits_mean:
            yield _TrainedSource(NetworkDensity(networks, False), Mixture(*held_out).take(slice(len(context.x))))


def _of_second_round(learner: LearnerParts, context: Context, y: np.ndarray) -> Iterator[_TrainedSource]:
    for networks, held_out in learner.second_round(context.inputs(), y - context.centre):
        source = NetworkDensity(networks, True)
        yield _TrainedSource(source, source.in_y(Mixture(*held_out), context))


def _densities(found: list[_TrainedSource], y: np.ndarray) -> np.ndarray:
    """[rows, sources] The held-out densities at each row's own y."""
    return np.hstack([own.held_out.at(y[:, None]) for own in found]) + 1e-12


def _normal_log_density(context: Context, y: np.ndarray) -> float:
    """The rows' mean log density, if the scaled residuals are taken to be normal."""
    units = context.units(of_residual=True)
    deviation = max(float(units.z(y).std()), 1e-9)
    return -float(np.log(units.scale * deviation).mean()) - math.log(2 * math.pi * math.e) / 2
