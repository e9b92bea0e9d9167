"""What one split of the rows yields: a model, a band around it, and the answers that they give."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cops_jax import learned
from cops_jax._core.bands import Band
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.learned import predict_quietly as learned_sets
from cops_jax._host.api.predict import p_values, predict_quietly
from cops_jax._host.devices import host_device, host_float64
from cops_jax._host.possible_values import Guess
from cops_jax.sklearn._answering.distribution import Distribution, PlacedDistribution
from cops_jax.sklearn._learning.forecaster import Forecast
from cops_jax.sklearn._learning.predictor import Predictor
from cops_jax.sklearn._ranking.augmented_route import AugmentedRoute, Expected
from cops_jax.sklearn._ranking.learned_route import ForecastRows, LearnedRoute
from cops_jax.sklearn._ranking.model_route import ModelRoute, Placement
from cops_jax.sklearn._ranking.paper_route import PaperRoute
from cops_jax.sklearn._ranking.warps import Warp
from cops_jax.sklearn._reading.rows import TableLike


class PlacedQueries(NamedTuple):
    """Queries as a split's band sees them."""

    placement: Placement | Warp
    curves: learned.Curves | None = None  # for a learned density. The placement's x is then each row's bin.
    expected: Expected | None = None  # for the augmented score, likewise

    def take(self, rows: np.ndarray) -> "PlacedQueries":
        curves = None if self.curves is None else self.curves[rows]
        return PlacedQueries(self.placement.take(rows), curves, self.expected and self.expected.take(rows))


@dataclasses.dataclass(frozen=True)
class FittedSplit:
    """A predictor from the training rows, and a band that ranks the others."""

    predictor: Predictor[Forecast]
    route: ModelRoute | PaperRoute
    band: Band  # in float64, as NumPy arrays
    distribution: Distribution | None  # With None, as the first release stored, the band's own response serves.
    learned_route: LearnedRoute | None = None  # If there is one, it gives the sets, in the same bins.
    group_bands: list[Any] | None = None  # one for each of the groups that overlap, of the kind that gives the sets
    augmented_route: AugmentedRoute | None = None  # If there is one, it gives the sets in place of either band.
    guess: Guess | None = None  # of the values that y can take
    joins_pieces: bool = False  # whether gaps that save little are closed

    @property
    def ranking_band(self) -> Any:
        """The band that gives the sets."""
        return self.band if self.learned_route is None else self.learned_route.band

    def of_group(self, group: int) -> "FittedSplit":
        """The split that ranks only one of the groups that overlap."""
        assert self.group_bands is not None
        if self.learned_route is None:
            return dataclasses.replace(self, band=self.group_bands[group])
        route = dataclasses.replace(self.learned_route, band=self.group_bands[group])
        return dataclasses.replace(self, learned_route=route)

    def ask(self, X: TableLike, groups: np.ndarray) -> PlacedQueries:
        if self.learned_route is None and self.augmented_route is None:
            return PlacedQueries(self.place(X, groups))
        rows = self._forecast_rows(X, groups)
        route = self.learned_route
        if self.augmented_route is None:
            assert route is not None
            return PlacedQueries(*rows.for_band(rows.curves(route.stack), route.intervals))
        scale = self.augmented_route.scale
        expected = scale.expected(rows, None if route is None else rows.curves(route.stack))
        return PlacedQueries(rows.residuals(scale.size), expected=expected)

    def place(self, X: TableLike, groups: np.ndarray) -> Placement:
        rows = self.predictor.read(X)
        if isinstance(self.route, PaperRoute):
            return self.route(rows.numbers)
        return self.route(self.predictor.forecast(rows), groups)

    def bins(self, placement: Placement | Warp) -> np.ndarray:
        with host_float64():
            return np.array(self.band.partition.assign(placement.x))

    def band_sets(
        self, x: np.ndarray, alpha: np.ndarray, max_intervals: int, weights: np.ndarray | None = None
    ) -> Sets:
        """Sets in the band's own units. The caller warns of small bins, in the user's terms."""
        with host_float64():
            return jax.device_get(predict_quietly(self.band, x, alpha, max_intervals=max_intervals, weights=weights))

    def sets(self, asked: PlacedQueries, alpha: np.ndarray, max_intervals: int, weights: np.ndarray | None) -> Sets:
        """Sets in y's units."""
        x = asked.placement.x
        if self.augmented_route is not None:
            assert asked.expected is not None
            found = self.augmented_route.sets(asked.expected, alpha, max_intervals)
        elif asked.curves is None:
            found = self.band_sets(x, alpha, max_intervals, weights)
        else:
            with host_float64():
                found = jax.device_get(learned_sets(self.ranking_band, asked.curves, x, alpha, max_intervals, weights))
        return Sets(*asked.placement.ends_in_y(found.lower, found.upper), np.array(found.merged))  # type: ignore[arg-type]

    def p_values(
        self, asked: PlacedQueries, y: np.ndarray, key: Array | None = None, weights: np.ndarray | None = None
    ) -> np.ndarray:
        x = asked.placement.x
        z = np.nan_to_num(asked.placement.z(y))
        with host_float64():
            key = None if key is None else jax.device_put(key, host_device())
            if self.augmented_route is not None:
                assert asked.expected is not None
                draws = 1.0 if key is None else 1 - np.asarray(jax.random.uniform(key, z.shape))
                return self.augmented_route.p_values(asked.expected, z, draws)
            if asked.curves is None:
                return np.asarray(p_values(self.band, x, z, key, weights=weights))
            return np.asarray(learned.p_values(self.ranking_band, asked.curves, z, x, key, weights=weights))

    def placed_distribution(self, X: TableLike, groups: np.ndarray) -> PlacedDistribution:
        """The ranked residuals; and each row's bin, with the way from a residual to its y."""
        if self.distribution is None:
            placement = self.place(X, groups)
            sample = self.band._sample
            whole = Distribution.of(
                np.asarray(sample.y), np.asarray(sample.ranked_in), None, len(self.band.counts), None
            )
            return PlacedDistribution(whole, placement._replace(x=self.bins(placement)[:, None]))
        rows = self._forecast_rows(X, groups)
        if self.learned_route is None or not self.distribution.is_of_density:
            return PlacedDistribution(self.distribution, rows.residuals())
        return PlacedDistribution(self.distribution, rows.for_centiles(rows.curves(self.learned_route.stack)))

    def bins_of(self, asked: PlacedQueries) -> np.ndarray:
        is_placed_by_bin = asked.curves is not None or asked.expected is not None
        return asked.placement.x[:, 0] if is_placed_by_bin else self.bins(asked.placement)

    def _forecast_rows(self, X: TableLike, groups: np.ndarray) -> ForecastRows:
        rows = self.predictor.read(X)
        forecast = self.predictor.forecast(rows)
        placement = self.route(rows.numbers) if isinstance(self.route, PaperRoute) else self.route(forecast, groups)
        forecaster: Any = self.predictor.forecaster
        return ForecastRows(forecaster, rows.numbers, forecast, self.bins(placement))
