"""The steps of a fit on one split of the rows, which are the same for one output and for several."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from cops_jax.sklearn._arguments import TrainingOptions
from cops_jax.sklearn._learning.built_in_model import MOST_TREES, built_in_model, fit_boosting
from cops_jax.sklearn._learning.forests_and_lines import Examples, folds_of
from cops_jax.sklearn._learning.labels import learn_label_effects
from cops_jax.sklearn._learning.learner import LearnerParts
from cops_jax.sklearn._learning.point_models import JointModels, Models, take_prefit
from cops_jax.sklearn._learning.predictor import Anchors, Forecasts, Predictor
from cops_jax.sklearn._learning.trainer import Trainer, at_least_two, fit_as_it_is, options_for
from cops_jax.sklearn._ranking.splits import Split
from cops_jax.sklearn._reading.layout import TableLayout
from cops_jax.sklearn._reading.rows import TableLike, TableRows

F = TypeVar("F")

Training: TypeAlias = Callable[[np.ndarray], tuple[Models, np.ndarray]]
"""From the training rows' y to models, and their predictions for the rows that they did not see."""


class FitSettings(NamedTuple):
    """The checked settings of the estimator."""

    estimator: BaseEstimator | None
    prefit: bool
    adjust_centre: bool
    alpha: float
    bins: int | None
    paper_score: str | None  # one of the paper's scores, or "auto". None rules out the paper's route.
    by_learned_density: bool | None  # None leaves that to the training rows.
    connected: bool
    bounds: np.ndarray | None  # as the user gave them
    whole: bool | None  # None leaves that to the training rows.
    joins_pieces: bool
    cross: bool
    seed: int
    device: Any  # on which the learner trains


class Data(NamedTuple):
    """The checked arguments of `fit`, with one entry for each row."""

    X: TableLike
    layout: TableLayout
    y: np.ndarray
    groups: np.ndarray
    subjects: np.ndarray
    weights: np.ndarray | None
    options: TrainingOptions
    memberships: np.ndarray | None  # [n, groups] bool


class Outcome(NamedTuple):
    """The result of fitting one split."""

    fitted: Any  # a `FittedSplit`, or for several outputs a `JointSplit`
    ranked: np.ndarray  # row numbers
    candidates: list[dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Learning(Generic[F]):
    """The models and the forecaster, with what each says of the training rows as if it had not seen them."""

    models: Models | JointModels
    held_out: np.ndarray
    forecaster: Forecasts[F]
    forecast: F
    learner: LearnerParts | None = None


@dataclasses.dataclass(frozen=True)
class Trained(Generic[F]):
    """What the training rows gave. No ranked y takes part.

    A training row's forecast comes from the models of the other folds, though the few weights that combine those saw
    all training rows.
    """

    predictor: Predictor[F]
    numbers: np.ndarray  # of all rows
    folds: np.ndarray  # of the training rows
    of_training: F
    of_ranked: F
    learner: LearnerParts | None


@dataclasses.dataclass(frozen=True)
class Recipe(abc.ABC, Generic[F]):
    """Train models, learn a forecaster around them, and rank the other rows. Its forecasts are of the type F."""

    settings: FitSettings
    advance: Callable[[], object]  # shows one step of progress

    most_trees: ClassVar = MOST_TREES  # of the built-in model

    @property
    @abc.abstractmethod
    def steps(self) -> int:
        """How often one split calls `advance`, at most."""

    def fit(self, data: Data, split: Split) -> Outcome:
        """Learn from the training rows, and rank the others."""
        folds = folds_of(data.subjects[split.training])
        layout, rows = _read(data, split.training, folds)
        examples = Examples(rows.numbers, data.y, data.options.sample_weight).take(split.training)
        options = options_for(data.options.for_model, len(data.y), split.training)
        training = rows.take(split.training)

        learning = self._learn(lambda y: self._train(data.X, training, y, folds, options), examples, folds)
        models = learning.models
        self.advance()

        to_rank = rows.take(at_least_two(split.ranked, split.training))
        predictions = models(to_rank)
        is_built_in = self.settings.estimator is None
        residuals = examples.y - learning.held_out
        anchors = None if is_built_in else Anchors.learn(models.parts, to_rank, predictions, residuals)
        predictor = Predictor(layout, models, learning.forecaster, is_built_in, anchors)
        forecast: Any = predictor.around(to_rank, predictions)
        of_ranked = forecast.take(slice(len(split.ranked)))

        trained = Trained(predictor, rows.numbers, folds, learning.forecast, of_ranked, learning.learner)
        outcome = self._rank(trained, data, split)
        self.advance()
        return outcome

    def _train(
        self, X: TableLike, rows: TableRows, y: np.ndarray, folds: np.ndarray, options: dict[str, Any]
    ) -> tuple[Models, np.ndarray]:
        """Train the user's model or the built-in one on each fold, and predict each row by one that did not see it."""
        settings = self.settings
        if settings.prefit:
            return take_prefit(settings.estimator, rows, y)
        is_built_in = settings.estimator is None
        estimator = built_in_model(X, len(y), self.most_trees) if is_built_in else settings.estimator
        is_boosted = is_built_in and not sparse.issparse(X)
        trainer = Trainer(estimator, options, self.advance, fit_boosting if is_boosted else fit_as_it_is)
        return trainer.cross_fit(rows, y, folds, settings.seed, encoded=is_boosted)

    @abc.abstractmethod
    def _learn(self, train: Training, examples: Examples, folds: np.ndarray) -> Learning[F]:
        """Call `train` on y, or on each of its columns, and learn a centre and a spread around those models."""

    @abc.abstractmethod
    def _rank(self, trained: Trained[F], data: Data, split: Split) -> Outcome:
        """Choose a score and bins on the training rows, and rank the others by them."""


def _read(data: Data, training: np.ndarray, folds: np.ndarray) -> tuple[TableLayout, TableRows]:
    """The layout that the training rows give, and all rows by it. A training row's label effects never saw its y."""
    layout = data.layout.with_values(data.X, training)
    rows = layout.read(data.X)
    labels, is_other = layout.crowded(data.X, training)
    if not labels or not folds.max():
        return layout, rows
    examples = Examples(rows.numbers, data.y, data.options.sample_weight).take(training)
    outputs = examples.y.reshape(len(training), -1).T
    found = [own for y in outputs if (own := learn_label_effects(examples._replace(y=y), labels, is_other, folds))]
    layout = dataclasses.replace(layout, effects=[effects for effects, _ in found])
    rows = layout.read(data.X)
    rows.numbers[training] = np.column_stack([examples.x, *(held_out for _, held_out in found)])
    return layout, rows
