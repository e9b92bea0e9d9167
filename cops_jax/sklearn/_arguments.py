"""Checks on the estimator's settings, and on what only some of them allow."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from cops_jax._base import inputs
from cops_jax._base.inputs import ArrayLike
from cops_jax._core.bands import SCORES
from cops_jax.sklearn._learning.built_in_model import built_in_model
from cops_jax.sklearn._learning.point_models import is_sample_weight, sample_weight_option
from cops_jax.sklearn._ranking.paper_route import MOST_COVARIATES
from cops_jax.sklearn._reading.layout import TableLayout
from cops_jax.sklearn._reading.rows import TableLike, TableRows


class Configured(Protocol):
    """The settings of a `COPSRegressor`, as the user gave them."""

    estimator: BaseEstimator | None
    prefit: bool
    bins: int | None
    density: str
    adjust_centre: bool
    cv: Any
    route: str
    connected: bool
    whole: bool | None


class TrainingOptions(NamedTuple):
    """The arguments of `fit` that only training sees."""

    for_model: dict[str, Any]  # for the `fit` of the user's model, or of the built-in one
    sample_weight: np.ndarray | None  # [n] with a mean of 1, for the learners of the centre


def training_options(model: Configured, given: dict[str, Any], X: TableLike, n: int) -> TrainingOptions:
    """Check the further arguments of `fit`, and name `sample_weight` as the model takes it."""
    options = {name: value for name, value in given.items() if not is_sample_weight(name)}
    weighted = [name for name, value in given.items() if is_sample_weight(name) and value is not None]
    weights = {name: _as_sample_weight(name, given[name], n) for name in weighted}
    if weights and model.prefit:
        raise ValueError(
            "sample_weight goes to the models that are trained, never to the ranks, and with prefit=True yours is "
            "not trained here. Leave it out. For covariate shift, use shift_weights."
        )
    plain = weights.pop("sample_weight", None)
    options |= weights
    if options and (model.estimator is None or model.prefit):
        raise TypeError(
            f"fit got unexpected arguments {list(options)}. They would go to the fit of your own estimator, but "
            "none is trained here. Leave them out."
        )
    if plain is None:
        return TrainingOptions(options, None)
    relative = plain / plain.max()
    relative /= relative.mean()
    if model.estimator is None:
        return TrainingOptions({sample_weight_option(built_in_model(X, n)): relative}, relative)
    return TrainingOptions({sample_weight_option(model.estimator): plain} | options, relative)


def _as_sample_weight(name: str, values: ArrayLike, n: int) -> np.ndarray:
    weights = inputs.as_vector(name, values).astype(np.float64)
    if len(weights) != n:
        raise ValueError(f"{name} has shape {weights.shape}. Give one weight for each of the {n} rows.")
    message = name + " is {value} at row {row}, counting from 0. Give finite weights of at least 0."
    inputs.reject_rows(~(weights >= 0) | np.isinf(weights), None, weights, message)
    if not weights.any():
        raise ValueError(f"{name} is zero for all rows. Give some a positive weight.")
    return weights


def check_cv(model: Configured, weights: np.ndarray | None, memberships: ArrayLike | None) -> None:
    """Refuse what cross-conformal sets cannot be combined with."""
    clashes = {
        "prefit=True": model.prefit,
        "bins": model.bins not in (None, 1),
        f"density={model.density!r}": model.density not in ("auto", "kernel"),
        "connected=True": model.connected,
        "memberships": memberships is not None,
        "shift_weights": weights is not None,
    }
    if model.cv is not None and (name := next((name for name, given in clashes.items() if given), None)):
        raise ValueError(f"cv= and {name} do not go together, since each fold trains and ranks by itself. Drop one.")


def check_for_several_outputs(model: Configured, memberships: ArrayLike | None) -> None:
    """Refuse what only a y of one column can be combined with."""
    clashes = {
        "cv=": model.cv is not None,
        f"density={model.density!r}": model.density not in ("auto", "learned"),
        "connected=True": model.connected,
        "whole=True": model.whole,
        "memberships=": memberships is not None,
    }
    if name := next((name for name, given in clashes.items() if given), None):
        raise ValueError(f"{name} is only for a y of one column. Drop it, or fit one estimator for each output.")


def check_form_of_sets(model: Configured, y: np.ndarray) -> None:
    """Check `connected` and `whole`."""
    if model.connected not in (True, False):
        raise ValueError(f"connected must be True or False; got {model.connected!r}.")
    inputs.as_whole(model.whole)
    if model.connected and model.density not in ("auto", "learned"):
        raise ValueError(
            f"connected=True ranks the intervals of a learned density, which density={model.density!r} rules out. "
            "Drop one."
        )
    if model.whole and y.ndim == 1:
        message = "y is {value} at row {row}, counting from 0, though whole=True. Correct the row, or drop that."
        inputs.reject_rows(y != np.floor(y), None, y, message)


def learns_density(model: Configured) -> bool | None:
    """Whether a learned density gives the sets. None leaves that to the training rows."""
    if model.density == "auto" and model.cv is None and (model.adjust_centre or model.connected):
        return None
    return bool(model.density == "learned")


def paper_score(model: Configured, layout: TableLayout, grouped: bool) -> str | None:
    """One of the paper's own scores, or "auto", if they apply; and otherwise None."""
    inputs.check_choice("density", model.density, ("auto", "learned", "kernel", *SCORES))
    inputs.check_choice("route", model.route, ("auto", "model"))
    if model.route == "model" and model.density in SCORES:
        raise ValueError(
            f"density={model.density!r} is one of the paper's scores, which route='model' rules out. Drop one."
        )
    if model.route == "model" or model.density == "learned":
        return None
    numeric = layout.picked is None and not layout.categories
    if model.estimator is None and model.cv is None and not grouped and numeric and len(layout.keys) <= MOST_COVARIATES:
        return model.density if model.density in SCORES else "auto"
    if model.density in SCORES:
        raise ValueError(
            f"density={model.density!r} needs no estimator, no groups or memberships, and at most "
            f"{MOST_COVARIATES} numeric covariates. Leave it at 'auto'."
        )
    return None


def check_for_built_in_model(layout: TableLayout, rows: TableRows) -> None:
    """Refuse an X that is no table, or has an infinite value. Only a user's own model could make sense of those."""
    if layout.picked is not None and not sparse.issparse(rows.given):
        raise ValueError(
            "With no estimator, X must be a table or a sparse matrix. Reshape your data to (rows, columns), or pass "
            "an estimator that takes this X, such as a pipeline that starts with TfidfVectorizer for texts."
        )
    infinite = np.isinf(rows.numbers)
    message = "X has inf at row {row}, counting from 0. Make it NaN if the value is missing."
    inputs.reject_rows(infinite, None, rows.numbers, message)


def as_levels(levels: Any) -> np.ndarray:
    """One probability, or a vector of them."""
    values = inputs.as_array("levels", levels).astype(np.float64)
    if values.ndim > 1 or not values.size or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"levels must be one number or a list, strictly between 0 and 1; got {levels}.")
    return values
