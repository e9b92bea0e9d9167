"""The scikit-learn regressor."""

from typing import Any, ClassVar, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from cops_jax._base import check_not_forked, fetch, inputs
from cops_jax._base.inputs import ArrayLike
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.densities import as_output_bounds
from cops_jax._host.api.notices import hint, note_dependence, waiting_for
from cops_jax._host.devices import default_device, host_float64
from cops_jax._host.possible_values import Support
from cops_jax._host.progress import progress_bar
from cops_jax._host.promises import Promise
from cops_jax.learned import Regions
from cops_jax.sklearn import _arguments as arguments
from cops_jax.sklearn._answering.answers import Answers, SetAnswers, point_predictions
from cops_jax.sklearn._answering.cross_conformal import pooled_guess
from cops_jax.sklearn._answering.fitted_split import FittedSplit
from cops_jax.sklearn._answering.promise import promise_of
from cops_jax.sklearn._codecs import read_state, write_state
from cops_jax.sklearn._learning.point_models import takes_missing_values, takes_sparse
from cops_jax.sklearn._one_output import OneOutputRecipe
from cops_jax.sklearn._outputs.fitted import JointSplit, RegionAnswers
from cops_jax.sklearn._outputs.recipe import SeveralOutputsRecipe
from cops_jax.sklearn._ranking.splits import Split, Subjects, cross_splits, single_split, warn_if_rows_repeat
from cops_jax.sklearn._reading.groups import Groups, Memberships
from cops_jax.sklearn._reading.layout import TableLayout
from cops_jax.sklearn._reading.responses import Outputs, as_response, has_several_columns
from cops_jax.sklearn._reading.rows import TableLike, as_given, count_rows
from cops_jax.sklearn._recipe import Data, FitSettings, Outcome, Recipe


class COPSRegressor(RegressorMixin, BaseEstimator):
    """Prediction sets around any regressor, with coverage of at least 1 - alpha in every bin.

    Most of the rows train the model and make every choice. The others are only ranked, so the
    guarantee holds at any sample size: within each bin of `assign_bins`, and so within each named
    group and overall. Networks train on JAX's default device. The band is computed in float64 on the CPU, and results
    are NumPy arrays.

    Args:
        estimator: any regressor. It gets X as it is. With None the model is built in, and up to
            three numeric covariates use the paper's own scores, unless residuals give clearly shorter sets.
        alpha: the chance of a miss. The split and the sets are tuned for it, but any other needs no refit.
        prefit: use a copy of `estimator` as it is. It must not have been trained on the rows given to `fit`.
        bins: how many bins, in each group or for each of the few covariates. By default it grows with n.
        group_by: a column of X, or a list of them, whose values name groups that must each be covered.
        density: what is ranked. "learned" is a density whose shape follows x, and "kernel" never learns one; with
            "auto" the training rows decide. With no estimator and few covariates, also "local", "joint" or
            "conditional".
        adjust_centre: let held-out residuals move the centre of the sets off the model's prediction. If not,
            no density is learned unasked.
        bounds: (low, high) that y cannot leave. For several outputs, each may have an entry for each. By default
            the training rows tell if one output is never negative, or piles up at a bound. (None, None) stops that.
        cv: a number of folds or a splitter, for cross-conformal sets, in which every row both trains and is
            ranked. With K folds, a miss in a named group of n rows, or among all n, is then only proved to
            have a chance of at most 2 alpha + 2 (1 - alpha) (K - 1) / (n + K).
        route: "model" ranks the residuals of a model even where "auto" would use the paper's own scores.
        connected: give one interval for each row, ranked as such. Otherwise a set may have several pieces, and its
            hull covers more often than it need.
        whole: whether y is a whole number, so that the ends of sets are too. By default the training rows tell.
        random_state: decides the split, and seeds any part of the model that has no seed.

    Attributes:
        estimators_: the fitted models, one per fold. `predict` is their mean. With `prefit` this holds
            your own model, and predictions come from the copy that `fit` took.
        density_: "learned" or "kernel", for what gives the sets. Both rank the same rows in the same bins.
            `response_`, `bandwidth_` and `band_` describe the kernel's, which is fitted in either case.
        augmented_: whether the ranked rows also teach the centre of the sets, which are then intervals. That is
            chosen with density="auto", on a small table whose training rows show a gain.
        response_: what is ranked: "raw" y, the "centred" residual, the residual "scaled" by the
            spread, or "tempered" by its power 0.75.
        bin_by_: "centre", "spread" or "covariates".
        bandwidth_: [bins] in the units of that response.
        candidates_: what was compared, with mean lengths on the training rows; one dict each.
        band_: the underlying float64 `Band`, over the bins' labels or the covariates' ranks.
            With `cv`, this and the four above are lists, with one entry for each fold.
        output_names_: for several outputs, the names of y's columns, or None. `band_` is then a `LearnedBand`,
            `candidates_` lists the density's sources, and there is no `response_` or `bandwidth_`.
        support_: what one output was taken to be, as a dict of "low", "high" and "whole". Sets hold nothing else,
            unless they are the whole line. Coverage holds even where the training rows misled.
        groups_: the group labels as text, or None.
        ranked_: [n] bool, the rows that were ranked; with `subjects`, all rows of the ranked subjects.
    """

    # `fit` does not name sample_weight. scikit-learn would take that to mean that a weight of 2 equals a repeated row.
    __metadata_request__fit: ClassVar[dict[str, Any]] = {"sample_weight": None}

    def __init__(
        self,
        estimator: BaseEstimator | None = None,
        alpha: float = 0.1,
        random_state: Any = 0,
        *,
        prefit: bool = False,
        bins: int | None = None,
        group_by: Any = None,
        density: str = "auto",
        adjust_centre: bool = True,
        bounds: tuple[Any, Any] | None = None,
        cv: Any = None,
        route: str = "auto",
        connected: bool = False,
        whole: bool | None = None,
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
        self.cv = cv
        self.route = route
        self.connected = connected
        self.whole = whole

    @waiting_for("training the models and choosing bandwidths")
    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        subjects: ArrayLike | None = None,
        shift_weights: ArrayLike | None = None,
        memberships: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """Split, train, tune and rank.

        Args:
            X: whatever the estimator takes: an array, a frame, a sparse matrix or a list of texts.
            y: [n]; or [n, d] for several outputs, which get regions from a learned mixture.
            groups: [n] an alternative to `group_by`.
            subjects: [n] labels, if rows come in clusters. Each subject stays on one side of every split and fold,
                and a ranked one is ranked by one random row. Sets then cover a random row of a new subject.
            shift_weights: [n] for covariate shift, the density of new X over that of this X, up to a constant.
                They weight the ranks, not the training. Every later question then needs them too.
            memberships: [n, g] bool, for groups that may overlap. Each is covered, and so are the rows in none.
                Sets and p-values then need them too, and `bins` is 1 by default.
            options: go to the estimator's own `fit`. An `eval_set` must hold other rows than X.
                `sample_weight` [n] goes to the models that are trained: yours or the built-in one, and those that
                adjust the centre. It never goes to the ranks, so coverage is still that of an unweighted new row.
        """
        for name in [name for name in vars(self) if name.endswith("_") and not name.startswith("_")]:
            delattr(self, name)  # A fit that fails must not leave half of an old one.
        bins = None if self.bins is None else inputs.as_count("bins", self.bins)
        X = as_given(X)
        random = check_random_state(self.random_state)
        layout = TableLayout.learn(X)
        n = count_rows(X)
        outputs = Outputs.learn(y) if has_several_columns(y) else None
        with host_float64():
            alpha = float(inputs.as_alpha(self.alpha, scalar=True))
            y = as_response(y, n) if outputs is None else outputs.read(y, n)
            weights = inputs.as_weights(fetch(shift_weights), n, y.dtype, name="shift_weights")
            as_bounds = inputs.as_bounds if outputs is None else as_output_bounds
            self._bounds = np.array(as_bounds(self.bounds, y, None))
        if n < 2:
            raise ValueError("X has 1 sample, but it takes at least 2 to split. Give more rows.")
        if outputs is not None:
            arguments.check_for_several_outputs(self, memberships)
            outputs.check_volume(y, stacklevel=3)
        arguments.check_cv(self, weights, memberships)
        arguments.check_form_of_sets(self, y)
        rows = layout.read(X)
        if self.estimator is None:
            arguments.check_for_built_in_model(layout, rows)
        layout.warn_if_dates_are_in_doubt(X, stacklevel=3)
        if layout.has_dates:
            note_dependence()
        if subjects is None and rows.numbers.size:
            warn_if_rows_repeat(rows.numbers, stacklevel=3)

        self._groups = Groups.learn(self.group_by, layout, X, groups, n)
        self._memberships = Memberships.learn(memberships, n)
        is_member = None if self._memberships is None else self._memberships.read(memberships, n)
        drawn = Subjects.draw(subjects, n, random)
        group_of_row = self._groups.members(layout, X, groups, n)
        for_training = arguments.training_options(self, options, X, n)
        data = Data(X, layout, y, group_of_row, drawn.of_row, weights, for_training, is_member)
        is_grouped = self._groups.labels is not None or is_member is not None
        paper_score = arguments.paper_score(self, layout, grouped=is_grouped)
        if self.cv is None:
            # Training on more than half pays only where a model is trained, and weights leave the ranks enough rows.
            half = self.prefit or (paper_score is not None and outputs is None) or weights is not None
            parts = (bins or 1) * (1 if is_member is None else is_member.shape[1])
            splits = [single_split(drawn, group_of_row, alpha, parts, half=half, prefit=self.prefit)]
        else:
            splits = cross_splits(self.cv, drawn, group_of_row, has_subjects=subjects is not None)
        settings = FitSettings(
            estimator=self.estimator,
            prefit=self.prefit,
            adjust_centre=self.adjust_centre,
            alpha=alpha,
            bins=bins if is_member is None else bins or 1,
            paper_score=paper_score,
            by_learned_density=arguments.learns_density(self),
            connected=bool(self.connected),
            bounds=None if self.bounds is None else self._bounds,
            whole=self.whole,
            joins_pieces=self.density == "auto",
            cross=self.cv is not None,
            seed=int(random.randint(2**30)),
            device=default_device(),
        )
        self._publish(self._fit_splits(settings, outputs, data, splits), layout, drawn)
        return self

    def _fit_splits(
        self, settings: FitSettings, outputs: Outputs | None, data: Data, splits: list[Split]
    ) -> list[Outcome]:
        def advance() -> None:
            bar.update()  # The bar comes later, since the recipe says how long it is.

        recipe: Recipe
        if outputs is None:
            recipe = OneOutputRecipe(settings, advance)
        else:
            recipe = SeveralOutputsRecipe(settings, advance, outputs, self._bounds)
        with progress_bar("COPSRegressor", recipe.steps * len(splits), unit="step") as bar:
            outcomes = [recipe.fit(data, split) for split in splits]
            bar.update(bar.total - bar.n)
        return outcomes

    def _publish(self, outcomes: list[Outcome], layout: TableLayout, units: Subjects) -> None:
        """Set the fitted attributes."""

        def each(values: list[Any]) -> Any:
            return values[0] if self.cv is None else values

        self._by_subject = len(units.delegates) < len(units.of_row)
        splits = [outcome.fitted for outcome in outcomes]
        self._splits = splits
        if layout.feature_names is not None:
            self.feature_names_in_ = np.array(layout.feature_names, dtype=object)
        if layout.width is not None:
            self.n_features_in_ = layout.width
        trained = [model for split in splits for model in split.predictor.fold_models()]
        self.estimators_ = [self.estimator] if self.prefit else trained
        self.groups_ = None if self._groups.labels is None else self._groups.labels.copy()
        self.ranked_ = units.sharing_with(np.concatenate([outcome.ranked for outcome in outcomes]))
        self.candidates_ = each([outcome.candidates for outcome in outcomes])
        self.bin_by_ = each([split.route.bin_by for split in splits])
        if isinstance(splits[0], JointSplit):
            self.density_ = "learned"
            self.augmented_ = False
            self.output_names_ = splits[0].outputs.names
        else:
            self.density_ = "kernel" if splits[0].learned_route is None else "learned"
            self.augmented_ = splits[0].augmented_route is not None
            self.support_ = self._support_with_notice(splits)
            self.response_ = each([split.route.response for split in splits])
            self.bandwidth_ = each([np.array(split.band.bandwidth) for split in splits])
        self.band_ = each([split.band for split in splits])

    def _support_with_notice(self, splits: list[FittedSplit]) -> dict[str, Any]:
        guess = pooled_guess(splits)
        assert guess is not None
        if guess.notice:
            hint(f"{guess.notice} To spare that, give bounds= and whole=.")
        support = guess.support.within(self._bounds)
        return {"low": support.low, "high": support.high, "whole": support.is_whole}

    def predict(self, X: TableLike) -> np.ndarray:
        """[q] The model's point prediction; for several outputs, [q, d]."""
        self._check_query(as_given(X), stacklevel=2)
        return point_predictions(self._splits, X)

    def predict_set(
        self,
        X: TableLike,
        alpha: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        max_intervals: int = 8,
        shift_weights: ArrayLike | None = None,
        memberships: ArrayLike | None = None,
    ) -> Sets | Regions:
        """The rows' `Sets` in y's units, or for several outputs `Regions`. A vector of alphas adds a leading axis."""
        alpha = self.alpha if alpha is None else alpha
        return self._answers(X, groups).sets(alpha, max_intervals, shift_weights, memberships)

    def predict_interval(
        self,
        X: TableLike,
        alpha: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        shift_weights: ArrayLike | None = None,
        memberships: ArrayLike | None = None,
    ) -> np.ndarray:
        """[q, 2] The smallest interval around each set. It covers at least as often as the set.

        An empty set gives a single point: the bound that it lay beyond, or else the prediction.
        For several outputs it is [q, d, 2], the box around each region.
        """
        alpha = self.alpha if alpha is None else alpha
        return self._answers(X, groups).hulls(alpha, shift_weights, memberships)

    def predict_quantiles(
        self,
        X: TableLike,
        levels: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        shift_weights: ArrayLike | None = None,
    ) -> np.ndarray:
        """[q, levels] Quantiles of y, or [q] for one level. Each is a one-sided bound within every bin.

        At a level of 0.5 or more, P(y <= quantile) >= level. At a lower one, P(y < quantile) <= level.
        With `cv`, the chance of crossing it is only bounded as that of a miss is.
        """
        return self._answers(X, groups).quantiles(arguments.as_levels(levels), shift_weights)

    def predict_cdf(
        self,
        X: TableLike,
        y: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        key: jax.Array | None = None,
        shift_weights: ArrayLike | None = None,
    ) -> np.ndarray:
        """[q] The predictive distribution function P(Y <= y), at each row's y or at one y for all rows.

        A y of shape [q, k], or [1, k] for all rows, gives [q, k].

        With a JAX `key`, which breaks ties at random, it is uniform at the true y within every bin. Without one,
        that holds up to half a rank if y has no atoms, and an atom counts in full. With `cv` it is not promised.
        """
        return self._answers(X, groups).cdf(y, key, shift_weights)

    def p_values(
        self,
        X: TableLike,
        y: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        key: jax.Array | None = None,
        shift_weights: ArrayLike | None = None,
        memberships: ArrayLike | None = None,
    ) -> np.ndarray:
        """[q] The conformal p-value of each pair. A JAX `key` gives smoothed ones."""
        return self._answers(X, groups).p_values(y, key, shift_weights, memberships)

    def assign_bins(self, X: TableLike, *, groups: ArrayLike | None = None) -> np.ndarray:
        """[q] The bin of each row. The guarantee holds within each of these. With `cv` they are the groups."""
        return self._answers(X, groups).bins()

    def _promise(self, alpha: float) -> Promise:
        """The guarantee, for `diagnostics.report`."""
        support = Support(*self.support_.values()) if hasattr(self, "support_") else Support()
        overlaps = self._memberships is not None
        return promise_of(
            self._splits, float(alpha), self.groups_, support, by_subject=self._by_subject, overlaps=overlaps
        )

    def _check_query(self, X: TableLike, stacklevel: int, *, reads_groups: bool = False) -> TableLayout:
        check_is_fitted(self)
        check_not_forked()
        layout = self._splits[0].predictor.layout
        layout.warn_if_matched_by_place(X, stacklevel + 1)
        has_own_warning = self._groups.names if reads_groups else []
        layout.warn_of_unseen_labels(X, stacklevel + 1, skip=has_own_warning)
        return layout

    def _answers(self, X: TableLike, groups: ArrayLike | None) -> Answers:
        X = as_given(X)
        layout = self._check_query(X, stacklevel=3, reads_groups=True)
        self._splits[0].predictor.check_unchanged()
        members = self._groups.members(layout, X, groups, count_rows(X))
        kind = RegionAnswers if isinstance(self._splits[0], JointSplit) else SetAnswers
        return kind(self._splits, self._bounds, self._groups.labels, self._by_subject, X, members, self._memberships)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "band_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = (
            self.cv is None and self.density in ("auto", "learned") and not (self.connected or self.whole)
        )
        tags.input_tags.string = True
        tags.input_tags.allow_nan = takes_missing_values(self.estimator)
        tags.input_tags.sparse = takes_sparse(self.estimator)
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return write_state(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(read_state(state))
