"""What a split of the rows yields for several outputs, and the answers that it gives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from cops_jax import learned
from cops_jax._host.api.learned import predict_quietly
from cops_jax._host.devices import host_device, host_float64
from cops_jax.sklearn._learning.forecaster import Forecast
from cops_jax.sklearn._outputs.experts import DF
from cops_jax.sklearn._outputs.predictor import JointForecaster, JointPredictor, Outlook
from cops_jax.sklearn._outputs.stack import JointStack
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._reading.outputs import Outputs


class JointQuestion(NamedTuple):
    """Queries as the band sees them."""

    bins: np.ndarray  # [q, 1]
    density: learned.Mixtures  # in y's units


def bins_of(route: ModelRoute, outlook: Outlook, groups: np.ndarray) -> np.ndarray:
    """[q, 1] Those of the spread, within each group."""
    return route(Forecast(np.zeros(len(groups)), outlook.spread), groups).x


def mixtures_for(stack: JointStack, forecaster: JointForecaster, outlook: Outlook) -> learned.Mixtures:
    """In y's units."""
    weights, means, roots = stack(outlook)
    roots *= forecaster.unit[:, None]
    return learned.Mixtures(weights, forecaster.middle + forecaster.unit * means, roots, DF)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class JointSplit:
    """A density from the training rows, and a band that ranks the others."""

    outputs: Outputs
    predictor: JointPredictor
    stack: JointStack
    route: ModelRoute
    band: learned.LearnedBand  # in float64, as NumPy arrays

    def bins(self, X: Any, groups: np.ndarray) -> np.ndarray:
        return bins_of(self.route, self.predictor.outlook(self.predictor.read(X)), groups)[:, 0].astype(np.int32)

    def ask(self, X: Any, groups: np.ndarray) -> JointQuestion:
        outlook = self.predictor.outlook(self.predictor.read(X))
        density = mixtures_for(self.stack, self.predictor.forecaster, outlook)
        return JointQuestion(bins_of(self.route, outlook, groups), density)

    def regions(self, asked: JointQuestion, alpha: np.ndarray, weights: Any) -> learned.Regions:
        """The caller warns of small bins, in the user's terms."""
        with host_float64():
            found = jax.device_get(predict_quietly(self.band, asked.density, asked.bins, alpha, 1, weights))
        return dataclasses.replace(found, names=self.outputs.names)

    def p_values(self, asked: JointQuestion, y: np.ndarray, key: Any, weights: Any) -> np.ndarray:
        with host_float64():
            key = None if key is None else jax.device_put(key, host_device())
            return np.array(learned.p_values(self.band, asked.density, y, asked.bins, key, weights=weights))
