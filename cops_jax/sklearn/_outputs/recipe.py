"""The recipe for a y of several columns. It ranks a learned mixture, within bins of the spread."""

import dataclasses
from typing import ClassVar

import numpy as np

from cops_jax._host.api.bins import label_bins
from cops_jax._host.devices import host_float64, in_numpy
from cops_jax._host.scales import resolution_of
from cops_jax.learned import fit
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.point_models import JointModels, takes_several_outputs
from cops_jax.sklearn._learning.standard_scores import standardised
from cops_jax.sklearn._outputs.fitted import JointSplit, bins_of, mixtures_for
from cops_jax.sklearn._outputs.forecaster import JointForecast, JointForecaster
from cops_jax.sklearn._outputs.stack import JointStack, TrainingRows
from cops_jax.sklearn._ranking.model_route import Binning, ModelRoute
from cops_jax.sklearn._ranking.splits import Split, without_surplus
from cops_jax.sklearn._reading.responses import Outputs
from cops_jax.sklearn._recipe import Data, Learning, Outcome, Recipe, Trained, Training

_MOST_DENSITY_ROWS = 20_000


@dataclasses.dataclass(frozen=True)
class SeveralOutputsRecipe(Recipe[JointForecast]):
    """The steps from one split of the rows to a `JointSplit`."""

    outputs: Outputs
    bounds: np.ndarray  # [2, d]

    most_trees: ClassVar = 120  # for each output and fold

    @property
    def steps(self) -> int:
        # Five folds for each model, the forecaster, the density and the band.
        return 5 * (1 if self._trains_one_model else self.outputs.count) + 3

    @property
    def _trains_one_model(self) -> bool:
        return self.settings.prefit or takes_several_outputs(self.settings.estimator)

    def _learn(self, train: Training, examples: Examples, folds: np.ndarray) -> Learning[JointForecast]:
        settings = self.settings
        models, columns = zip(*map(train, [examples.y] if self._trains_one_model else examples.y.T), strict=True)
        held_out = np.column_stack(columns)
        forecaster, forecast = JointForecaster.learn(
            examples, held_out, folds, settings.seed, adjust=settings.adjust_centre
        )
        return Learning(JointModels(list(models)), held_out, forecaster, forecast)

    def _rank(self, trained: Trained[JointForecast], data: Data, split: Split) -> Outcome:
        settings = self.settings
        forecaster = trained.predictor.forecaster
        assert isinstance(forecaster, JointForecaster)
        y = standardised(data.y[split.training], forecaster.middle, forecaster.unit)
        known = TrainingRows(trained.of_training, y, np.array([resolution_of(column) for column in y.T]))
        some = np.arange(min(len(y), _MOST_DENSITY_ROWS))
        stack = JointStack.learn(known.take(some), trained.folds[some], settings.seed)
        self.advance()

        binning = Binning(data.groups, split, settings.alpha, settings.bins)
        route = ModelRoute("centred", "spread", binning.edges(trained.of_training.spread, binning.usual_bins()))
        bins = bins_of(route, trained.of_ranked, data.groups[split.ranked])
        weights = None if data.weights is None else data.weights[split.ranked]
        ranked = split.ranked
        if weights is None:
            ranked = without_surplus(ranked, bins[:, 0].astype(int), settings.alpha)
        with host_float64():
            band = fit(
                mixtures_for(stack, forecaster, trained.of_ranked),
                data.y[split.ranked],
                bins,
                label_bins(route.n_bins),
                weights=weights,
                mask=np.isin(split.ranked, ranked),
                bounds=self.bounds,
            )
        fitted = JointSplit(self.outputs, trained.predictor, stack, route, in_numpy(band))
        return Outcome(fitted, ranked, stack.report())
