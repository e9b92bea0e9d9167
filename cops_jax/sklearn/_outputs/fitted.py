"""What a split of the rows yields for several outputs, and the answers that it gives."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from cops_jax import learned
from cops_jax._base import spread
from cops_jax._base.inputs import AnyArray
from cops_jax._host.api.learned import predict_quietly
from cops_jax._host.devices import host_device, host_float64
from cops_jax.sklearn._learning.forecaster import Forecast
from cops_jax.sklearn._learning.predictor import Predictor
from cops_jax.sklearn._outputs.experts import DF
from cops_jax.sklearn._outputs.predictor import JointForecaster, Outlook
from cops_jax.sklearn._outputs.stack import JointStack
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._reading.outputs import Outputs

_ROWS_AT_ONCE = 2048


class JointQuestion(NamedTuple):
    """Queries as the band sees them."""

    bins: np.ndarray  # [q, 1]
    outlook: Outlook


def bins_of(route: ModelRoute, outlook: Outlook, groups: np.ndarray) -> np.ndarray:
    """[q, 1] Those of the spread, within each group."""
    return route(Forecast(np.zeros(len(groups)), outlook.spread), groups).x


def mixtures_for(stack: JointStack, forecaster: JointForecaster, outlook: Outlook) -> learned.Mixtures:
    """Each row's density, in y's units."""
    found = stack(outlook)
    means = forecaster.middle + forecaster.unit * found.means
    df: AnyArray = DF
    return learned.Mixtures(found.weights, means, found.roots * forecaster.unit[:, None], df)


@dataclasses.dataclass(frozen=True)
class JointSplit:
    """A density from the training rows, and a band that ranks the others."""

    outputs: Outputs
    predictor: Predictor[Outlook]
    stack: JointStack
    route: ModelRoute
    band: learned.LearnedBand  # in float64, as NumPy arrays

    def bins(self, X: Any, groups: np.ndarray) -> np.ndarray:
        return bins_of(self.route, self.predictor.forecast(self.predictor.read(X)), groups)[:, 0].astype(np.int32)

    def ask(self, X: Any, groups: np.ndarray) -> JointQuestion:
        outlook = self.predictor.forecast(self.predictor.read(X))
        return JointQuestion(bins_of(self.route, outlook, groups), outlook)

    def regions(self, asked: JointQuestion, alpha: np.ndarray, weights: Any) -> learned.Regions:
        """The caller warns of small bins, in the user's terms."""
        rows = len(asked.bins)
        density = None
        level: Any = np.empty((*alpha.shape, rows))
        for block, own in self._blocks(asked):
            found = self._regions(own, asked.bins[block], alpha, _part(weights, block))
            density = density or jax.tree.map(lambda leaf: np.empty((rows, *leaf.shape[1:])), own)
            for whole, part in zip(jax.tree.leaves(density), jax.tree.leaves(own), strict=True):
                whole[block] = part
            level[..., block] = found.level
        for_each_alpha = jax.tree.map(lambda leaf: spread(leaf, alpha.shape + leaf.shape), density)
        bounds: Any = np.asarray(found.bounds)[(0,) * level.ndim]
        bounds = spread(bounds, level.shape + bounds.shape)
        return dataclasses.replace(found, density=for_each_alpha, level=level, bounds=bounds, names=self.outputs.names)

    def boxes(self, asked: JointQuestion, alpha: np.ndarray, weights: Any) -> np.ndarray:
        """Those of the regions, which are never all held."""
        blocks = self._blocks(asked)
        found = [self._regions(own, asked.bins[block], alpha, _part(weights, block)).box for block, own in blocks]
        return np.concatenate(found, axis=alpha.ndim)

    def p_values(self, asked: JointQuestion, y: np.ndarray, key: Any, weights: Any) -> np.ndarray:
        found = np.empty(len(y))
        with host_float64():
            key = None if key is None else jax.device_put(key, host_device())
            for block, own in self._blocks(asked):
                own_key = jax.random.fold_in(key, block.start) if key is not None and block.start else key
                bins = asked.bins[block]
                found[block] = learned.p_values(self.band, own, y[block], bins, own_key, weights=_part(weights, block))
        return found

    def _blocks(self, asked: JointQuestion) -> Iterator[tuple[slice, learned.Mixtures]]:
        """The rows' mixtures, a few at a time. Each holds thousands of numbers."""
        forecaster = self.predictor.forecaster
        assert isinstance(forecaster, JointForecaster)
        for start in range(0, len(asked.bins), _ROWS_AT_ONCE):
            block = slice(start, start + _ROWS_AT_ONCE)
            yield block, mixtures_for(self.stack, forecaster, asked.outlook.take(block))

    def _regions(self, density: learned.Mixtures, bins: np.ndarray, alpha: np.ndarray, weights: Any) -> learned.Regions:
        with host_float64():
            return jax.device_get(predict_quietly(self.band, density, bins, alpha, 1, weights))


def _part(weights: np.ndarray | None, block: slice) -> np.ndarray | None:
    return None if weights is None else weights[block]
