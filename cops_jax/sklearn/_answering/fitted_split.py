"""What one split of the rows yields: a model, a band around it, and the answers that they give."""

import dataclasses
from typing import Any

import jax
import numpy as np

import cops_jax as cops
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.predict import predict_quietly
from cops_jax._host.devices import host_device, host_float64
from cops_jax.sklearn._answering.distribution import Distribution, PlacedDistribution
from cops_jax.sklearn._learning.predictor import Predictor
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._ranking.paper_route import PaperRoute
from cops_jax.sklearn._ranking.placement import Placement


@dataclasses.dataclass(frozen=True)
class FittedSplit:
    """A predictor from the training rows, and a band that ranks the others."""

    predictor: Predictor
    route: ModelRoute | PaperRoute
    band: cops.Band  # in float64, as NumPy arrays
    distribution: Distribution | None  # None in old pickles, where the band's own response serves

    def place(self, X: Any, groups: np.ndarray) -> Placement:
        rows = self.predictor.read(X)
        if isinstance(self.route, PaperRoute):
            return self.route(rows.numbers)
        return self.route(self.predictor.forecast(rows), groups)

    def bins(self, placement: Placement) -> np.ndarray:
        with host_float64():
            return np.array(self.band.partition.assign(placement.x))

    def band_sets(self, x: np.ndarray, alpha: np.ndarray, max_intervals: int, weights: Any = None) -> Sets:
        """Sets in the band's own units. The caller warns of small bins, in the user's terms."""
        with host_float64():
            return jax.device_get(predict_quietly(self.band, x, alpha, max_intervals=max_intervals, weights=weights))

    def p_values(self, placement: Placement, y: np.ndarray, key: Any = None, weights: Any = None) -> np.ndarray:
        with np.errstate(over="ignore"):
            z = np.nan_to_num((y - placement.shift) / placement.scale)
        with host_float64():
            key = None if key is None else jax.device_put(key, host_device())
            return np.asarray(cops.p_values(self.band, placement.x, z, key, weights=weights))

    def placed_distribution(self, X: Any, groups: np.ndarray) -> PlacedDistribution:
        """The ranked residuals; and each row's bin, with the shift and scale that turn a residual into its y."""
        if self.distribution is None:
            placement = self.place(X, groups)
            sample = self.band._sample
            whole = Distribution.of(
                np.asarray(sample.y), np.asarray(sample.ranked_in), None, len(self.band.counts), None
            )
            return PlacedDistribution(whole, placement._replace(x=self.bins(placement)))
        rows = self.predictor.read(X)
        forecast = self.predictor.forecast(rows)
        placement = self.route(rows.numbers) if isinstance(self.route, PaperRoute) else self.route(forecast, groups)
        return PlacedDistribution(self.distribution, Placement(self.bins(placement), *forecast))
