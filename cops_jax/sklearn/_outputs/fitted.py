"""What a split of the rows yields for several outputs, and the answers that it gives."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jax import Array

from cops_jax import learned
from cops_jax._base import inputs, spread
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._host.api.learned import predict_quietly
from cops_jax._host.devices import host_device, host_float64
from cops_jax.sklearn._answering.answers import Answers, point_predictions
from cops_jax.sklearn._learning.forecaster import Forecast
from cops_jax.sklearn._learning.predictor import Predictor
from cops_jax.sklearn._outputs.experts import DF
from cops_jax.sklearn._outputs.forecaster import JointForecast, JointForecaster
from cops_jax.sklearn._outputs.stack import JointStack
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._reading.responses import Outputs
from cops_jax.sklearn._reading.rows import TableLike

_ROWS_AT_ONCE = 2048


class JointQueries(NamedTuple):
    """Queries as the band sees them."""

    bins: np.ndarray  # [q, 1]
    forecast: JointForecast


def bins_of(route: ModelRoute, forecast: JointForecast, groups: np.ndarray) -> np.ndarray:
    """[q, 1] Each row's bin of the spread, within its group."""
    return route(Forecast(np.zeros(len(groups)), forecast.spread), groups).x


def mixtures_for(stack: JointStack, forecaster: JointForecaster, forecast: JointForecast) -> learned.Mixtures:
    """Each row's density, in y's units."""
    found = stack(forecast)
    means = forecaster.middle + forecaster.unit * found.means
    df: AnyArray = DF
    return learned.Mixtures(found.weights, means, found.roots * forecaster.unit[:, None], df)


@dataclasses.dataclass(frozen=True)
class JointSplit:
    """A density from the training rows, and a band that ranks the others."""

    outputs: Outputs
    predictor: Predictor[JointForecast]
    stack: JointStack
    route: ModelRoute
    band: learned.LearnedBand  # in float64, as NumPy arrays

    def bins(self, X: TableLike, groups: np.ndarray) -> np.ndarray:
        return bins_of(self.route, self.predictor.forecast(self.predictor.read(X)), groups)[:, 0].astype(np.int32)

    def ask(self, X: TableLike, groups: np.ndarray) -> JointQueries:
        forecast = self.predictor.forecast(self.predictor.read(X))
        return JointQueries(bins_of(self.route, forecast, groups), forecast)

    def regions(self, asked: JointQueries, alpha: np.ndarray, weights: np.ndarray | None) -> learned.Regions:
        """The queries' regions. The caller warns of small bins, in the user's terms."""
        rows = len(asked.bins)
        density = None
        level: AnyArray = np.empty((*alpha.shape, rows))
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

    def boxes(self, asked: JointQueries, alpha: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """The boxes around the regions, which are never all held at once."""
        blocks = self._blocks(asked)
        found = [self._regions(own, asked.bins[block], alpha, _part(weights, block)).box for block, own in blocks]
        return np.concatenate(found, axis=alpha.ndim)

    def p_values(self, asked: JointQueries, y: np.ndarray, key: Array | None, weights: np.ndarray | None) -> np.ndarray:
        found = np.empty(len(y))
        with host_float64():
            key = None if key is None else jax.device_put(key, host_device())
            for block, own in self._blocks(asked):
                own_key = jax.random.fold_in(key, block.start) if key is not None and block.start else key
                bins = asked.bins[block]
                found[block] = learned.p_values(self.band, own, y[block], bins, own_key, weights=_part(weights, block))
        return found

    def _blocks(self, asked: JointQueries) -> Iterator[tuple[slice, learned.Mixtures]]:
        """The rows' mixtures, a few at a time. Each holds thousands of numbers."""
        forecaster = self.predictor.forecaster
        assert isinstance(forecaster, JointForecaster)
        for start in range(0, len(asked.bins), _ROWS_AT_ONCE):
            block = slice(start, start + _ROWS_AT_ONCE)
            yield block, mixtures_for(self.stack, forecaster, asked.forecast.take(block))

    def _regions(
        self, density: learned.Mixtures, bins: np.ndarray, alpha: np.ndarray, weights: np.ndarray | None
    ) -> learned.Regions:
        with host_float64():
            return jax.device_get(predict_quietly(self.band, density, bins, alpha, 1, weights))


def _part(weights: np.ndarray | None, block: slice) -> np.ndarray | None:
    return None if weights is None else weights[block]


class RegionAnswers(Answers):
    """The answers for several outputs."""

    splits: list[JointSplit]

    def sets(
        self, alpha: ArrayLike, max_intervals: int, shift_weights: ArrayLike | None, memberships: ArrayLike | None
    ) -> learned.Regions:
        return self.splits[0].regions(*self._question(alpha, shift_weights, memberships))

    def hulls(self, alpha: ArrayLike, shift_weights: ArrayLike | None, memberships: ArrayLike | None) -> np.ndarray:
        box = self.splits[0].boxes(*self._question(alpha, shift_weights, memberships))
        is_empty = box[..., :1] > box[..., 1:]
        if not is_empty.any():
            return box
        return np.where(is_empty, point_predictions(self.splits, self.X).clip(*self.bounds)[..., None], box)

    def _question(
        self, alpha: ArrayLike, shift_weights: ArrayLike | None, memberships: ArrayLike | None
    ) -> tuple[JointQueries, np.ndarray, np.ndarray | None]:
        """The rows, alpha and the weights, checked and as the split takes them."""
        (split,) = self.splits
        self._flags(memberships)
        asked = split.ask(self.X, self.groups)
        weights = self._weights(shift_weights)
        return asked, self._checked_alpha(alpha, split.band, asked.bins, weights), weights

    def p_values(
        self, y: ArrayLike, key: Array | None, shift_weights: ArrayLike | None, memberships: ArrayLike | None
    ) -> np.ndarray:
        (split,) = self.splits
        self._flags(memberships)
        y = split.outputs.read(y, len(self.groups))
        if key is not None:
            inputs.check_key(key)
        return split.p_values(split.ask(self.X, self.groups), y, key, self._weights(shift_weights))

    def bins(self) -> np.ndarray:
        return self.splits[0].bins(self.X, self.groups)

    def cdf(self, *_: object) -> NoReturn:
        _refuse("predict_cdf")

    def quantiles(self, *_: object) -> NoReturn:
        _refuse("predict_quantiles")


def _refuse(method: str) -> NoReturn:
    raise ValueError(
        f"{method} has no meaning for several outputs, since their values have no order. Use predict_set or "
        "p_values, or fit one estimator for each output."
    )
