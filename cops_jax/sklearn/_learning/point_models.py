"""The fitted models behind the point prediction. They share neither their state nor any array with the user."""

import contextlib
import copy
import dataclasses
import functools
import inspect
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from threadpoolctl import ThreadpoolController

from cops_jax._base import fetch
from cops_jax._host.threads import in_turn
from cops_jax.sklearn._reading.column_as_numbers import as_series
from cops_jax.sklearn._reading.rows import TableLike, TableRows, is_frame

_CHECKED_ROWS = 16
_DRIFT = 1e-3  # as a share of the typical residual


class FittedModel(Protocol):
    """The user's model, or one of our own learners."""

    def predict(self, x: TableLike, /) -> np.ndarray: ...


class KnownPredictions(NamedTuple):
    """What the models predicted for a few rows in `fit`."""

    rows: TableRows
    predictions: np.ndarray
    tolerance: float


@dataclasses.dataclass(frozen=True)
class Models:
    """The mean prediction of some fitted models."""

    models: list[FittedModel]
    encoded: bool  # whether they take the numbers that were read from X, and not X itself
    outputs: int = 1  # With several, a prediction has a column for each.
    record: KnownPredictions | None = None  # It holds rows of X, so it is never stored.

    def __call__(self, rows: TableRows) -> np.ndarray:
        return self.answers(rows).mean(axis=0)

    @property
    def parts(self) -> list["Models"]:
        return [self]

    def answers(self, rows: TableRows) -> np.ndarray:
        """Each model's own predictions, along a first axis."""
        answers = (predict_with(model, rows, self.encoded) for model in self.models)
        found = [np.asarray(fetch(answer)).astype(np.float64) for answer in answers]
        if found[0].size != len(rows.numbers) * self.outputs or not np.isfinite(found).all():
            wanted = "one finite number" if self.outputs == 1 else f"{self.outputs} finite numbers"
            raise ValueError(f"The estimator must predict {wanted} for each row. Check it on its own.")
        return np.reshape(found, (len(found), -1) if self.outputs == 1 else (len(found), -1, self.outputs))

    def with_record(self, rows: TableRows, residuals: np.ndarray) -> "Models":
        """Remember a few predictions, unless they are random. A copy still shares what its functions refer to."""
        few = copy.deepcopy(rows.take(np.arange(min(len(residuals), _CHECKED_ROWS))))
        first = self(few)
        second = self(few)
        tolerance = _DRIFT * np.abs(residuals).mean() + 1e-6 * np.abs(first).max()
        steady = np.allclose(first, second, rtol=1e-6, atol=0)
        return dataclasses.replace(self, record=KnownPredictions(few, first, tolerance) if steady else None)

    def check_unchanged(self) -> None:
        """Refuse to give sets around a model that is no longer the one whose residuals were ranked."""
        if self.record and np.abs(self(self.record.rows) - self.record.predictions).max() > self.record.tolerance:
            raise ValueError(
                "The prefit estimator has changed since fit, so its sets would not cover. It cannot be copied, or it "
                "reads state outside itself. Call fit again."
            )


@dataclasses.dataclass(frozen=True)
class JointModels:
    """The models of several outputs: one `Models` for all of them together, or one for each."""

    parts: list[Models]

    def __call__(self, rows: TableRows) -> np.ndarray:
        return np.column_stack([models(rows) for models in self.parts])


@in_turn()
def predict_with(model: FittedModel, rows: TableRows, encoded: bool) -> Any:
    with boosting_in_one_thread(model):
        return model.predict(input_for(model, rows, encoded))


@in_turn()
def own_copy(model: BaseEstimator) -> Any:
    """A copy that training the original leaves alone, or the model itself if it cannot be copied."""
    try:
        return copy.deepcopy(model)
    except Exception:  # A model that holds a lock, a session or a graph can refuse in any way.
        return model


def take_prefit(estimator: BaseEstimator, rows: TableRows, y: np.ndarray) -> tuple[Models, np.ndarray]:
    """A model that is already trained, and its predictions. Only the model itself can tell whether it is."""
    if not hasattr(estimator, "predict"):
        raise ValueError("prefit=True needs a fitted estimator. Pass one, or leave out prefit.")
    models = Models([own_copy(estimator)], encoded=False, outputs=y[0].size)
    try:
        predictions = models(rows)
    except NotFittedError as error:
        raise NotFittedError(
            f"prefit=True needs a fitted {type(estimator).__name__}. Fit it on other rows first. If it was fitted, "
            "cloning has unfitted it: wrap it in sklearn's FrozenEstimator."
        ) from error
    return models.with_record(rows, y - predictions), predictions


def input_for(model: FittedModel, rows: TableRows, encoded: bool) -> TableLike:
    """X in the form that a model gets.

    LightGBM and CatBoost can crash the interpreter on polars text, so they get pandas.
    """
    x = rows.for_model(encoded)
    risky = is_frame(x) and hasattr(x, "schema") and not all(dtype.is_numeric() for dtype in x.dtypes)
    if not risky or not first_readers(model) & {"catboost", "lightgbm"}:
        return x
    frame = pd.DataFrame({name: as_series(x[name]) for name in x.columns})
    return frame.astype({name: "category" for name in frame if frame[name].dtype.kind == "O"})


def boosting_in_one_thread(model: BaseEstimator) -> contextlib.AbstractContextManager[object]:
    """A context for scikit-learn's boosted trees. OpenMP's limit belongs to the calling thread alone.

    Their threads meet several times for each node. If another process holds a core, each meeting waits for the
    scheduler, and a fit of seconds can take minutes. The limit also keeps their binning from starting Python threads,
    which would race on the warning filters.
    """
    return _openmp().limit(limits=1) if isinstance(model, HistGradientBoostingRegressor) else contextlib.nullcontext()


@functools.cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def takes_missing_values(estimator: BaseEstimator) -> bool:
    """Whether a model takes NaN.

    A pipeline's tags do not tell, so it does if it has an imputer or its last step does.
    """
    if not isinstance(estimator, Pipeline):
        return _input_tag(estimator, "allow_nan")
    imputes = any("Imputer" in type(part).__name__ for part in estimator.get_params().values())
    return imputes or takes_missing_values(estimator.steps[-1][1])


def takes_sparse(estimator: BaseEstimator) -> bool:
    return _input_tag(estimator, "sparse")


def takes_several_outputs(estimator: BaseEstimator) -> bool:
    """Whether a model says that it takes several outputs. Any other is trained once for each."""
    try:
        return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).target_tags.multi_output
    except AttributeError:  # It has only a mixin's share of the tags.
        return False


def _input_tag(estimator: BaseEstimator, name: str) -> bool:
    """True for the built-in model, and for one without tags, which is left to speak for itself."""
    if not hasattr(estimator, "__sklearn_tags__"):
        return True
    try:
        return getattr(get_tags(estimator).input_tags, name)
    except AttributeError:  # It has only a mixin's share of the tags.
        return True


def is_sample_weight(option: str) -> bool:
    """Whether an option of `fit` is `sample_weight`, for the model or for one step of a pipeline."""
    return option.rpartition("__")[2] == "sample_weight"


def sample_weight_option(estimator: BaseEstimator) -> str:
    """The name under which an estimator's `fit` takes sample weights. In a pipeline they are for the last step."""
    if isinstance(estimator, Pipeline) and not get_config()["enable_metadata_routing"]:
        name, last = estimator.steps[-1]
        return f"{name}__{sample_weight_option(last)}"
    arguments = inspect.signature(estimator.fit).parameters.values()
    if not any(own.name == "sample_weight" or own.kind is own.VAR_KEYWORD for own in arguments):
        raise ValueError(
            f"{type(estimator).__name__}.fit takes no sample_weight. Leave it out, or use a model that takes it."
        )
    return "sample_weight"


def first_readers(model: BaseEstimator) -> set[str]:
    """The packages whose code may be handed X as it is."""
    if isinstance(model, Pipeline):
        return first_readers(next((step for _, step in model.steps if hasattr(step, "fit")), None))
    inner = [getattr(model, name, None) for name in ("estimator", "regressor")]
    inner += [entry[1] for entry in getattr(model, "estimators", ()) if isinstance(entry, tuple)]
    own = {cls.__module__.partition(".")[0] for cls in type(model).__mro__}
    return own.union(*(first_readers(part) for part in inner if part is not None))
