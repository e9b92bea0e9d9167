"""From one split of checked rows with several outputs to a `JointSplit`."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

import cops_jax as cops
from cops_jax import learned
from cops_jax._host.devices import host_float64
from cops_jax._host.scales import resolution_of
from cops_jax.sklearn._learning.anchors import Anchors
from cops_jax.sklearn._learning.built_in_model import built_in_model
from cops_jax.sklearn._learning.forests_and_lines import Examples, folds_of
from cops_jax.sklearn._learning.model_traits import takes_several_outputs
from cops_jax.sklearn._learning.point_models import take_prefit
from cops_jax.sklearn._learning.standard_scores import standardised
from cops_jax.sklearn._learning.trainer import Trainer, at_least_two, options_for
from cops_jax.sklearn._outputs.fitted import JointSplit, bins_of, mixtures_for
from cops_jax.sklearn._outputs.predictor import JointForecaster, JointModels, JointPredictor
from cops_jax.sklearn._outputs.sources import Known
from cops_jax.sklearn._outputs.stack import JointStack
from cops_jax.sklearn._ranking.cuts import Cutter
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._ranking.splits import Split, without_surplus
from cops_jax.sklearn._reading.outputs import Outputs
from cops_jax.sklearn._reading.rows import Rows
from cops_jax.sklearn._recipe import Data, Outcome, Recipe, in_numpy

_MOST_TREES = 120  # of the built-in model, for each output and fold
_MOST_DENSITY_ROWS = 20_000


@dataclasses.dataclass(frozen=True)
class OutputsRecipe:
    """The checked settings of the estimator, for a y of several columns."""

    settings: Recipe
    outputs: Outputs
    bounds: np.ndarray  # [2, d]

    @property
    def steps(self) -> int:
        """Of progress: five folds for each model, the forecaster, the density and the band."""
        return 5 * (1 if self._trains_one_model else self.outputs.count) + 3

    @property
    def _trains_one_model(self) -> bool:
        return self.settings.prefit or takes_several_outputs(self.settings.estimator)

    def fit(self, data: Data, split: Split) -> Outcome:
        """Learn from the training rows, and rank the others."""
        settings = self.settings
        columns = data.layout.with_values(data.X, split.training)
        rows = columns.read(data.X)
        examples = Examples(rows.numbers, data.y, data.options.sample_weight).take(split.training)
        folds = folds_of(data.subjects[split.training])
        options = options_for(data.options.for_model, len(data.y), split.training)
        models, held_out = self._train(data.X, rows.take(split.training), examples.y, folds, options)
        forecaster, outlook = JointForecaster.learn(
            examples, held_out, folds, settings.seed, adjust=settings.adjust_centre
        )
        to_rank = rows.take(at_least_two(split.ranked, split.training))
        predictions = models(to_rank)
        is_built_in = settings.estimator is None
        anchors = None if is_built_in else Anchors.learn(models.parts, to_rank, predictions, examples.y - held_out)
        predictor = JointPredictor(columns, models, forecaster, is_built_in, anchors)
        settings.advance()

        y = standardised(examples.y, forecaster.middle, forecaster.unit)
        known = Known(outlook, y, np.array([resolution_of(column) for column in y.T]))
        some = np.arange(min(len(y), _MOST_DENSITY_ROWS))
        stack = JointStack.learn(known.take(some), folds[some], settings.seed)
        settings.advance()

        cutter = Cutter(data.groups, split, settings.alpha, settings.bins)
        route = ModelRoute("centred", "spread", cutter.edges(outlook.spread, cutter.usual_bins()))
        asked = predictor.around(to_rank, predictions).take(slice(len(split.ranked)))
        bins = bins_of(route, asked, data.groups[split.ranked])
        weights = None if data.weights is None else data.weights[split.ranked]
        ranked = split.ranked
        if weights is None:
            ranked = without_surplus(ranked, bins[:, 0].astype(int), settings.alpha)
        with host_float64():
            density = mixtures_for(stack, forecaster, asked)
            choices: Any = {"weights": weights, "mask": np.isin(split.ranked, ranked), "bounds": self.bounds}
            band = learned.fit(density, data.y[split.ranked], bins, cops.label_bins(route.n_bins), **choices)
        settings.advance()
        return Outcome(JointSplit(self.outputs, predictor, stack, route, in_numpy(band)), ranked, stack.report())

    def _train(
        self, X: Any, rows: Rows, y: np.ndarray, folds: np.ndarray, options: dict[str, Any]
    ) -> tuple[JointModels, np.ndarray]:
        settings = self.settings
        if settings.prefit:
            models, held_out = take_prefit(settings.estimator, rows, y)
            return JointModels([models]), held_out
        is_built_in = settings.estimator is None
        estimator = built_in_model(X, len(y), _MOST_TREES) if is_built_in else settings.estimator
        trainer = Trainer(estimator, options, settings.advance)
        encoded = is_built_in and not sparse.issparse(X)
        targets = [y] if self._trains_one_model else list(y.T)
        found = [trainer.cross_fit(rows, own, folds, settings.seed, encoded=encoded) for own in targets]
        return JointModels([models for models, _ in found]), np.column_stack([held_out for _, held_out in found])
