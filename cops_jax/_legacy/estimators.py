"""Estimators that earlier releases stored. They keep their models and ranks, and so their sets. None learns anew."""

import dataclasses
import warnings
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from cops_jax._core.learned import LearnedBand
from cops_jax._host.threads import in_turn
from cops_jax._legacy.names import Collector, serve, serve_collector, serve_maker
from cops_jax.pickles import PART, State, restore

# For each version of the state, the fields that an older one may lack in each part, and what stands for them.
# The first three entries are not parts, but the estimator's own attributes.
_ADDED: dict[int, dict[str, State]] = {
    2: {
        "settings": {"cv": None, "route": "auto"},
        "results": {"density_": "kernel"},
        "fitted": {"memberships": None, "by_subject": False},
        "columns": {"dates": {}, "picked": None, "kinds": None, "time_units": None},
        "distribution": {"observed": None},
        "member": {"log_units": (0.0, 1.0)},
        "models": {"outputs": 1},
        "networks": {"whitening": None},
        "split": {"learned_route": None, "group_bands": None},
    },
    3: {
        "columns": {"effects": []},
        "joint predictor": {"anchors": None, "taught": None},
        "predictor": {"anchors": None, "taught": None},
        "results": {"augmented_": False},
        "settings": {"connected": False, "whole": None},
        "distribution": {"is_of_density": False},
        "learned route": {"intervals": None},
        "split": {"augmented_route": None, "guess": None, "joins_pieces": False},
        "stack": {"is_portable": False},
    },
}
_KEPT_LABELS = 32  # of a column, before version 3
_USUAL_SPAN = 1.2e9, 1.8e9  # in seconds since 1970. Before version 3, the span of a column's times was not stored.
_SLACK_FOR_OTHER_NODES = 0.05  # On tables of three distinct rows, another order of ties moved scores by up to 0.013.

_FIRST_CLASSES = {"_guide": "Committee Guide", "_routes": "ModelRoute PaperRoute", "_table": "Columns"}
# The second release stored plain state. But the built-in model's `estimators_`, if pickled alone, name these classes.
_SECOND_CLASSES = {
    "_centre": "Centre Member",
    "_columns": "Columns",
    "_features": "Features",
    "_fitted": "Predictor",
    "_forecast": "Forecaster",
    "_models": "Models",
    "_network": "Networks",
    "_spread": "Spread",
}


def serve_released_names(estimator: type) -> None:
    """Make the private names in old pickles of this class loadable."""
    serve("sklearn._estimator", "COPSRegressor", estimator)
    for module, names in (_FIRST_CLASSES | _SECOND_CLASSES).items():
        for name in names.split():
            serve_collector(f"sklearn.{module}", name)
    serve_maker("sklearn._fitted", "_Adjusted", _second_fold_model)


def upgraded(part: str, fields: State, version: int) -> State:
    """The fields of a part of some version, with those that later versions added."""
    for added_in, additions in _ADDED.items():
        if added_in >= version:  # A version may have gained fields before it was released.
            fields = additions.get(part, {}) | fields
    if part == "columns" and version < 3:
        labels = {name: (own, len(own) >= _KEPT_LABELS) for name, own in fields["categories"].items()}
        spans = {name: _USUAL_SPAN for name, kind in (fields["kinds"] or {}).items() if kind != "numbers"}
        return {"labels": labels, "spans": spans} | fields
    return fields


def with_slack_for_ties(band: LearnedBand) -> LearnedBand:
    """The band of a density whose nodes depend on the CPU. If many of its rows tie, it gets a margin for that."""
    scores = -np.asarray(band._scores)[np.asarray(band._ranked_in) < band.partition.n_bins]
    _, ties = np.unique(scores[scores > 0].astype(np.float32), return_counts=True)
    has_ties = ties.max(initial=0) > max(2, len(scores) / 100)
    return dataclasses.replace(band, _slack=_SLACK_FOR_OTHER_NODES) if has_ties else band


def _second_fold_model(model: object, predictor: Collector) -> object:
    parts = SimpleNamespace(model=model, predictor=_as_parts(predictor))
    return restore("cops_jax.sklearn.fold_model", 1, {"parts": parts})


def _as_parts(value: object) -> object:
    """Objects of the second release as the parts of version 1, which were named after their classes."""
    if isinstance(value, list):
        return [_as_parts(entry) for entry in value]
    if not isinstance(value, Collector):
        return value
    return {PART: type(value).__name__.lower()} | {name: _as_parts(own) for name, own in vars(value).items()}


def with_version(old: State) -> State:
    """The attributes that the first release pickled, as a state of version 1."""

    def part(name: str, **fields: object) -> State:
        return {PART: name, **fields}

    state = dict(old)
    fitted = None
    own = {name: state.pop(f"_{name}", None) for name in ("bounds", "groups", "columns", "committee", "route", "guide")}
    if "band_" in state:
        on_covariates = "knots" in vars(own["route"])
        predictor = part(
            "predictor",
            columns=part("columns", **vars(own["columns"])),
            models=part("models", **vars(own["committee"])),
            forecaster=None if on_covariates else part("first forecaster", **vars(own["guide"])),
            predicts_centre=False,
        )
        route = part("paper route" if on_covariates else "model route", **vars(own["route"]))
        fitted = {
            "bounds": own["bounds"],
            "groups": part("groups", labels=own["groups"], columns=state["group_by"]),
            "splits": [part("split", predictor=predictor, route=route, band=state["band_"], distribution=None)],
        }
    return state | {PART: {"version": 1, "fitted": fitted}}


class FirstForecast(NamedTuple):
    centre: np.ndarray
    spread: np.ndarray


@dataclasses.dataclass(frozen=True)
class FirstForecaster:
    """The first release's forecaster: the prediction moved by weighted adjustments, and a forest for the spread."""

    middle: np.ndarray  # of the covariates, then of y
    unit: np.ndarray
    adjustments: tuple[tuple[str, float, Any], ...]  # A model of the kind "residual" also sees the prediction.
    spread: Any

    @in_turn()
    def __call__(self, numbers: np.ndarray, prediction: np.ndarray) -> FirstForecast:
        features = self._features(numbers, prediction)
        centre = prediction.copy()
        for kind, weight, model in self.adjustments:
            move = model.predict(features) if kind == "residual" else model.predict(features[:, :-1]) - features[:, -1]
            centre += self.unit[-1] * weight * move
        if self.spread is None:
            return FirstForecast(centre, np.ones(len(centre)))
        return FirstForecast(centre, self.spread.predict(self._features(numbers, centre)) + 0.02)

    def _features(self, numbers: np.ndarray, centre: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            scores = (np.column_stack([numbers, centre]) - self.middle) / self.unit
        return np.nan_to_num(scores.clip(-1e6, 1e6))


def second_shift_weights(new: np.ndarray, odds: float, clip: float) -> np.ndarray:
    """The weights that the second release made of the probabilities of being `new`, by clipping those.

    Bands that were fitted with such weights need the same ones for their queries.
    """
    if not clip < odds / (1 + odds) < 1 - clip:
        warnings.warn(
            "An earlier release fitted this ShiftEstimator on very unequal numbers of rows, so most of its weights "
            "are clipped and wrong. Fit it again, and then whatever was fitted with its weights.",
            stacklevel=3,
        )
    new = np.clip(new, clip, 1 - clip)
    return new / (1 - new) / odds
