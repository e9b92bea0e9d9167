"""From a model's residuals to a band: bins of the forecast, and the local score of a scaled residual."""

import dataclasses

import numpy as np

from cops_jax.sklearn._learning.forecaster import Forecast
from cops_jax.sklearn._ranking.placement import Placement

RESPONSES = {"scaled": 1.0, "tempered": 0.75, "centred": 0.0, "raw": 0.0}  # the power of the spread


@dataclasses.dataclass(frozen=True)
class ModelRoute:
    """Bins of the centre or of the spread within each group, and a raw, centred or scaled y."""

    response: str
    bin_by: str
    edges: np.ndarray  # [groups, bins - 1]

    @property
    def n_bins(self) -> int:
        return self.edges.size + len(self.edges)

    def __call__(self, forecast: Forecast, groups: np.ndarray) -> Placement:
        """A group numbered -1 was never fitted. It gets a label out of range, and so the whole line."""
        within = (self.edges[groups] <= getattr(forecast, self.bin_by)[:, None]).sum(axis=1)
        labels = np.where(groups < 0, self.n_bins, groups * (self.edges.shape[1] + 1) + within)
        shift = forecast.centre * (self.response != "raw")
        return Placement(labels[:, None].astype(np.float64), shift, forecast.spread ** RESPONSES[self.response])
