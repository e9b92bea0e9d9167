"""Checks on the estimator's settings, and on what only some of them allow."""

from typing import Any

import numpy as np
from scipy import sparse

from cops_jax import _inputs as inputs
from cops_jax._bands import SCORES
from cops_jax.sklearn._columns import Columns
from cops_jax.sklearn._paper_route import MOST_COVARIATES
from cops_jax.sklearn._rows import Rows


def model_options(model: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `fit` that are meant for the wrapped model."""
    weighted = [name for name in options if name.rpartition("__")[2] == "sample_weight"]
    if any(options[name] is not None for name in weighted):
        raise ValueError(
            "sample_weight is refused: the guarantee needs rows that count alike. Leave it out, or train "
            "a weighted model on other rows and pass it with prefit=True. For covariate shift, use shift_weights."
        )
    options = {name: value for name, value in options.items() if name not in weighted}
    if options and (model.estimator is None or model.prefit):
        raise TypeError(
            f"fit got unexpected arguments {list(options)}. They would go to the fit of your own estimator, but "
            "none is trained here. Leave them out."
        )
    return options


def check_cv(model: Any, weights: np.ndarray | None) -> None:
    """Refuse what cross-conformal sets cannot be combined with."""
    clashes = {
        "prefit=True": model.prefit,
        "bins": model.bins not in (None, 1),
        "density": model.density != "auto",
        "shift_weights": weights is not None,
    }
    if model.cv is not None and (name := next((name for name, given in clashes.items() if given), None)):
        raise ValueError(f"cv= and {name} do not go together, since each fold trains and ranks by itself. Drop one.")


def paper_density(model: Any, layout: Columns, grouped: bool) -> str | None:
    """The `density` setting if the paper's own scores apply, and otherwise None."""
    inputs.check_choice("density", model.density, ("auto", *SCORES))
    inputs.check_choice("route", model.route, ("auto", "model"))
    if model.route == "model":
        if model.density != "auto":
            raise ValueError(
                f"density={model.density!r} is one of the paper's scores, which route='model' rules out. Drop one."
            )
        return None
    numeric = layout.picked is None and not layout.categories
    if model.estimator is None and model.cv is None and not grouped and numeric and len(layout.keys) <= MOST_COVARIATES:
        return model.density
    if model.density != "auto":
        raise ValueError(
            f"density={model.density!r} needs no estimator, no groups and at most {MOST_COVARIATES} numeric "
            "covariates. Leave it at 'auto'."
        )
    return None


def check_for_built_in_model(layout: Columns, rows: Rows) -> None:
    """With no estimator, X has to be a table, and no other model is there to make sense of an infinite value."""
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
