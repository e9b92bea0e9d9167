"""The scikit-learn regressor."""

import warnings
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

import cops_jax as cops
from cops_jax import _inputs as inputs
from cops_jax._api.notices import waiting_for
from cops_jax._api.predict import warn_of_heavy_queries, warn_of_small_bins
from cops_jax._bands import SCORES
from cops_jax._host import fetch, host_device, host_float64
from cops_jax._inputs import ArrayLike
from cops_jax._level_sets import Sets
from cops_jax.sklearn import _routes as routes
from cops_jax.sklearn._groups import Groups, split
from cops_jax.sklearn._guide import Forecast, Guide, built_in_model
from cops_jax.sklearn._models import Committee, cross_fit, take_prefit
from cops_jax.sklearn._state import read_state, write_state
from cops_jax.sklearn._table import Columns, Rows, as_response, is_frame

_FEW_COVARIATES = 3
_CONDITIONAL_ROWS = range(200, 30_001)  # Below this it is often unbounded, and above it slow.


class COPSRegressor(RegressorMixin, BaseEstimator):
    """Prediction sets around any regressor, with coverage of at least 1 - alpha in every bin.

    A random half of the rows trains the model and makes every choice. The other half is only
    ranked, so the guarantee is exact. It holds within each bin of `assign_bins`, and so within each
    named group and overall. All arithmetic is in float64 on the CPU, and results are NumPy arrays.

    Args:
        estimator: any regressor. With None, up to three numeric covariates use the paper's own
            scores, and any other table a built-in model.
        alpha: the chance of a miss. Sets are tuned for it, but any other needs no refit.
        prefit: use a copy of `estimator` as it is. It must not have been trained on the rows given to `fit`.
        bins: how many bins, in each group or for each of the few covariates. By default it grows with n.
        group_by: a column of X, or a list of them, whose values name groups that must each be covered.
        density: with no estimator and few covariates, "local", "joint" or "conditional" in place of "auto".
        adjust_centre: let held-out residuals move the centre of the sets off the model's prediction.
        bounds: (low, high) that y cannot leave.
        random_state: decides the split, and seeds any part of the model that has no seed.

    Attributes:
        estimators_: the fitted models, one per fold. `predict` is their mean. With `prefit` this holds
            your own model, and predictions come from the copy that `fit` took.
        response_: what is ranked: "raw" y, the "centred" residual, the residual "scaled" by the
            spread, or "tempered" by its power 0.75.
        bin_by_: "centre", "spread" or "covariates".
        bandwidth_: [bins] in the units of that response.
        candidates_: what was compared, with mean lengths on the tuning half; one dict each.
        groups_: the group labels as text, or None.
        ranked_: [n] bool, the rows that were ranked.
        band_: the underlying float64 `Band`, over the bins' labels or the covariates' ranks.
    """

    def __init__(
        self,
        estimator: Any = None,
        alpha: float = 0.1,
        random_state: Any = 0,
        *,
        prefit: bool = False,
        bins: int | None = None,
        group_by: Any = None,
        density: str = "auto",
        adjust_centre: bool = True,
        bounds: tuple[float | None, float | None] | None = None,
    ) -> None:
        self.estimator = estimator
        self.alpha = alpha
        self.random_state = random_state
        self.prefit = prefit
        self.bins = bins
        self.group_by = group_by
        self.density = density
        self.adjust_centre = adjust_centre
        self.bounds = bounds

    @waiting_for("training the models and choosing bandwidths")
    def fit(
        self, X: Any, y: ArrayLike, groups: Any = None, *, shift_weights: ArrayLike | None = None, **unsupported: Any
    ) -> Self:
        """Split, train, tune and rank. `groups` [n] is an alternative to `group_by`.

        For covariate shift, `shift_weights` [n] is the density of new X over that of this X, up to a
        constant. They weight the ranks, not the training. Sets and p-values then need them too.
        """
        if unsupported.pop("sample_weight", None) is not None:
            raise ValueError(
                "sample_weight is refused: the guarantee needs rows that count alike. Leave it out, or train "
                "a weighted model on other rows and pass it with prefit=True. For covariate shift, use shift_weights."
            )
        if unsupported:
            raise TypeError(f"fit got unexpected arguments {list(unsupported)}. Set them on the estimator instead.")
        for name in [name for name in vars(self) if name.endswith("_") and not name.startswith("_")]:
            delattr(self, name)  # A fit that fails must not leave half of an old one.
        inputs.check_choice("density", self.density, ("auto", *SCORES))
        bins = None if self.bins is None else inputs.as_count("bins", self.bins)
        with host_float64():
            alpha = float(inputs.as_alpha(self.alpha, scalar=True))
            columns = Columns.learn(X)
            n = len(columns.read(X).numbers)
            y = as_response(y, n, columns.width)
            weights = inputs.as_weights(fetch(shift_weights), n, y.dtype, name="shift_weights")
            self._bounds = np.array(inputs.as_bounds(self.bounds, y, None))
        if n < 2:
            raise ValueError("X has 1 sample, but it takes at least 2 to split. Give more rows.")

        self._groups = Groups.learn(self.group_by, columns, X, groups, n)
        labels, members = self._groups.labels, self._groups.members(columns, X, groups, n)
        random = check_random_state(self.random_state)
        tuning, ranked = split(members, random)
        seed = int(random.randint(2**30))
        self._columns = columns.with_categories(X, tuning)
        rows = self._columns.read(X)
        self._committee, held_out = self._train(rows.take(tuning), y[tuning], seed)
        is_ranked = np.isin(np.arange(n), ranked)

        few = self.estimator is None and labels is None and not columns.categories and columns.width <= _FEW_COVARIATES
        if self.density != "auto" and not few:
            raise ValueError(
                f"density={self.density!r} needs no estimator, no groups and at most {_FEW_COVARIATES} numeric "
                "covariates. Leave it at 'auto'."
            )
        self._route: routes.PaperRoute | routes.ModelRoute
        if few:
            auto = "conditional" if n in _CONDITIONAL_ROWS else "local"
            self._route = routes.PaperRoute.learn(rows.numbers[tuning])
            x, score = self._route(rows.numbers).x, auto if self.density == "auto" else self.density
            with host_float64():
                band, tried = routes.tune_paper_band(x, y, is_ranked, weights, seed, alpha, bins, score)
            self.response_, self.bin_by_ = "raw", "covariates"
        else:
            self._guide, seen = Guide.learn(rows.numbers[tuning], held_out, y[tuning], seed, adjust=self.adjust_centre)
            forecast = np.empty((2, n))
            forecast[:, tuning], forecast[:, ranked] = seen, self._forecast(rows.take(ranked))
            with host_float64():
                route, h, tried = routes.choose_model_route(Forecast(*forecast), members, y, ~is_ranked, alpha, bins)
                queries = route(Forecast(*forecast), members)
                band = routes.fit_model_band(route, h, queries, y, np.ones(n, bool), is_ranked, weights)
            self._route, self.response_, self.bin_by_ = route, route.response, route.bin_by

        if columns.feature_names is not None:
            self.feature_names_in_ = np.array(columns.feature_names, dtype=object)
        self.n_features_in_, self.ranked_, self.candidates_ = columns.width, is_ranked, tried
        self.estimators_ = [self.estimator] if self.prefit else list(self._committee.models)
        self.groups_ = None if labels is None else labels.copy()
        self.band_ = jax.tree.map(np.array, jax.device_get(band))  # NumPy keeps float64, whatever JAX's setting.
        self.bandwidth_ = np.array(self.band_.bandwidth)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "band_")

    def __getstate__(self) -> dict[str, Any]:
        return write_state(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(read_state(state))

    def _train(self, rows: Rows, y: np.ndarray, seed: int) -> tuple[Committee, np.ndarray]:
        """The model, and its predictions for rows that it has not seen."""
        if self.prefit:
            return take_prefit(self.estimator, rows, y)
        if self.estimator is None:
            return cross_fit(built_in_model(len(y)), rows, y, seed, encoded=True)
        try:
            return cross_fit(self.estimator, rows, y, seed, encoded=False)
        except (ValueError, TypeError):
            if not is_frame(rows.given):
                raise
        # The estimator cannot take the frame as it is, so it gets numbers and one-hot columns.
        return cross_fit(self.estimator, rows, y, seed, encoded=True)

    def _forecast(self, rows: Rows) -> Forecast:
        return self._guide(rows.numbers, self._committee(rows))

    def _queries(self, X: Any, groups: Any) -> routes.Queries:
        check_is_fitted(self)
        self._committee.check_unchanged()
        self._columns.warn_if_matched_by_place(X, stacklevel=3)
        rows = self._columns.read(X)
        members = self._groups.members(self._columns, X, groups, len(rows.numbers))
        if isinstance(self._route, routes.PaperRoute):
            return self._route(rows.numbers)
        return self._route(self._forecast(rows), members)

    def predict(self, X: Any) -> np.ndarray:
        """[q] The model's point prediction."""
        check_is_fitted(self)
        self._columns.warn_if_matched_by_place(X, stacklevel=2)
        return self._committee(self._columns.read(X))

    def predict_set(
        self,
        X: Any,
        alpha: ArrayLike | None = None,
        *,
        groups: Any = None,
        max_intervals: int = 8,
        shift_weights: ArrayLike | None = None,
    ) -> Sets:
        """Each row's set, in y's units. A vector of alphas adds a leading axis."""
        return _cut(self._uncut_sets(self._queries(X, groups), alpha, max_intervals, shift_weights), *self._bounds)

    def predict_interval(
        self, X: Any, alpha: ArrayLike | None = None, *, groups: Any = None, shift_weights: ArrayLike | None = None
    ) -> np.ndarray:
        """[q, 2] The smallest interval around each set. It covers at least as often as the set.

        An empty set gives a single point: the bound that it lay beyond, or else the prediction.
        """
        uncut = self._uncut_sets(self._queries(X, groups), alpha, 8, shift_weights)
        hull, point = np.asarray(_cut(uncut, *self._bounds).hull), np.asarray(uncut.lower[..., :1])
        if (point == np.inf).any():
            point = np.where(point == np.inf, self._committee(self._columns.read(X))[:, None], point)
        return np.where(hull[..., :1] <= hull[..., 1:], hull, point.clip(*self._bounds))

    def _uncut_sets(
        self, queries: routes.Queries, alpha: ArrayLike | None, max_intervals: int, shift_weights: Any
    ) -> Sets:
        """The sets in y's units, before the bounds apply."""
        x, shift, scale = queries
        with host_float64():
            level = inputs.as_alpha(self.alpha if alpha is None else alpha)
            if (weights := self._query_weights(shift_weights, len(x))) is None:
                warn_of_small_bins(self.band_.counts, level, self._bin_names, stacklevel=4)
            else:
                warn_of_heavy_queries(self.band_, x, weights, level, stacklevel=4)
            with warnings.catch_warnings(action="ignore", category=cops.SmallBinWarning):  # It has just been given.
                found = jax.device_get(cops.predict(self.band_, x, level, max_intervals=max_intervals, weights=weights))
        lower, upper = (
            np.where(found.lower <= found.upper, np.nextafter(shift[:, None] + scale[:, None] * ends, side), -side)
            for ends, side in ((found.lower, -np.inf), (found.upper, np.inf))
        )
        return Sets(lower, upper, found.merged)  # type: ignore[arg-type]

    def p_values(
        self,
        X: Any,
        y: ArrayLike,
        *,
        groups: Any = None,
        key: jax.Array | None = None,
        shift_weights: ArrayLike | None = None,
    ) -> np.ndarray:
        """[q] The conformal p-value of each pair. A JAX `key` gives smoothed ones."""
        x, shift, scale = self._queries(X, groups)
        y = as_response(y, len(x), self.n_features_in_)
        with np.errstate(over="ignore"):
            z = np.nan_to_num((y - shift) / scale)
        if key is not None:
            inputs.check_key(key)
        with host_float64():
            key = None if key is None else jax.device_put(key, host_device())
            found = np.asarray(cops.p_values(self.band_, x, z, key, weights=self._query_weights(shift_weights, len(x))))
        return np.where((y < self._bounds[0]) | (y > self._bounds[1]), 0, found)

    def _query_weights(self, shift_weights: Any, rows: int) -> np.ndarray | None:
        if (shift_weights is None) != (self.band_._sample.weight is None):
            raise ValueError("Pass shift_weights= both to fit and when asking for sets or p-values, or to neither.")
        return inputs.as_weights(fetch(shift_weights), rows, np.dtype(np.float64), name="shift_weights")

    def assign_bins(self, X: Any, *, groups: Any = None) -> np.ndarray:
        """[q] The bin of each row. The guarantee holds within each of these."""
        x = self._queries(X, groups).x
        with host_float64():
            return np.array(self.band_.partition.assign(x))

    def _bin_names(self) -> dict[int, str]:
        if isinstance(self._route, routes.PaperRoute):
            return dict.fromkeys(self.band_.partition._names(), "of the covariates")
        each, labels = self._route.edges.shape[1] + 1, self._groups.labels
        return {
            group * each + j: f"of the {self.bin_by_}" if labels is None else f"group {labels[group]}"
            for group, edges in enumerate(self._route.edges)
            for j in range(np.isfinite(edges).sum() + 1)
        }


def _cut(sets: Sets, low: float, high: float) -> Sets:
    """The part of each set within the bounds. `Sets` drops the pieces that this empties."""
    return Sets(sets.lower.clip(min=low), sets.upper.clip(max=high), sets.merged)
