"""The density of several outputs: its sources, mixed in the shares that make held-out rows most likely."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cops_jax._core.learned.several import Mixtures
from cops_jax._host.threads import map_in_threads
from cops_jax.sklearn._density.stacking import faded_shares, kept_sources, likeliest_shares, mixed
from cops_jax.sklearn._outputs.predictor import Outlook
from cops_jax.sklearn._outputs.sources import GatedExperts, Known, LocalEllipsoid, log_density

_COMPONENTS = {"fixed": (1, 4, 12, 32), "all": (3, 8, 20), "each": (1, 4)}
_FEWEST_ROWS = 30  # to choose among sources
_HELD_OUT = 600  # Folds are held out, one after another, until so many rows have been.


@dataclasses.dataclass(frozen=True)
class JointStack:
    """The first source is one ellipsoid around the centre. It is always kept, for rows beyond the training range."""

    sources: list[GatedExperts | LocalEllipsoid]
    shares: np.ndarray

    @classmethod
    def learn(cls, known: Known, folds: np.ndarray, seed: int) -> "JointStack":
        learners = list(_learners(*known.y.shape))
        if len(folds) < _FEWEST_ROWS or not folds.max():
            return cls([learners[0](known, seed)], np.ones(1))
        n_folds = np.searchsorted(np.bincount(folds).cumsum()[:-1], _HELD_OUT) + 1

        def held_out(learn: Callable[[Known, int], Any]) -> np.ndarray:
            found = []
            for fold in range(n_folds):
                source = learn(known.take(folds != fold), seed + fold)
                unseen = known.take(folds == fold)
                found.append(log_density(source(unseen.outlook), unseen.y))
            return np.concatenate(found)

        log_densities = np.column_stack(map_in_threads(held_out, learners))
        shares = likeliest_shares(np.exp(log_densities - log_densities.max(axis=1, keepdims=True)) + 1e-12)
        kept = kept_sources(shares)
        return cls(map_in_threads(lambda place: learners[place](known, seed), kept), shares[kept])

    def report(self) -> list[dict[str, Any]]:
        return [
            source.describe() | {"share": float(own)} for source, own in zip(self.sources, self.shares, strict=True)
        ]

    def __call__(self, outlook: Outlook) -> Mixtures:
        return mixed([source(outlook) for source in self.sources], faded_shares(self.shares, outlook.trust))


def _learners(rows: int, outputs: int) -> Iterator[Callable[[Known, int], Any]]:
    yield functools.partial(GatedExperts.learn, frame="all", components=1)
    for frame in ("all", "each"):
        yield functools.partial(LocalEllipsoid.learn, frame=frame, shrinkage=0.15)
    for frame, counts in _COMPONENTS.items():
        for count in counts:
            # A component has about 1.5 (d + 1)^2 parameters. Two for each row are the most that are tried.
            if count == 1 or count * 1.5 * (outputs + 1) ** 2 <= 2 * rows:
                yield functools.partial(GatedExperts.learn, frame=frame, components=count)
