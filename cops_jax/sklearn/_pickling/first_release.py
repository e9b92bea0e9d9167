"""Estimators that the first release pickled. They keep their forecaster, and so their sets. None is learned anew."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cops_jax._host.stored import compat
from cops_jax.pickles import State
from cops_jax.sklearn._learning.forecaster import Forecast
from cops_jax.sklearn._learning.standard_scores import standardised
from cops_jax.sklearn._threads import in_turn


class Adjustment(NamedTuple):
    kind: str  # "residual" if the model also sees the prediction, and predicts its error
    weight: float
    model: Any


@dataclasses.dataclass(frozen=True)
class FirstForecaster:
    """The prediction moved by weighted adjustments, and a forest for the spread."""

    middle: np.ndarray  # of the covariates, then of y
    unit: np.ndarray
    adjustments: tuple[Adjustment, ...]
    spread: Any

    @in_turn()
    def __call__(self, numbers: np.ndarray, prediction: np.ndarray) -> Forecast:
        features = self._features(numbers, prediction)
        centre = prediction.copy()
        for kind, weight, model in self.adjustments:
            move = model.predict(features) if kind == "residual" else model.predict(features[:, :-1]) - features[:, -1]
            centre += self.unit[-1] * weight * move
        if self.spread is None:
            return Forecast(centre, np.ones(len(centre)))
        return Forecast(centre, self.spread.predict(self._features(numbers, centre)) + 0.02)

    def _features(self, numbers: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return np.nan_to_num(standardised(np.column_stack([numbers, centre]), self.middle, self.unit))


def estimator_state(old: State) -> State:
    """What `COPSRegressor.__setstate__` takes, from the attributes of a released estimator."""

    def part(name: str, **fields: Any) -> State:
        return {"_cops_jax": name, **fields}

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
    return state | {"_cops_jax": {"version": 1, "fitted": fitted}}


def serve_first_release(estimator: type) -> None:
    """Make the private names in those pickles loadable. Their objects only collect attributes for `estimator_state`."""
    compat.serve_moved({"cops_jax.sklearn._estimator": {"COPSRegressor": estimator}})
    compat.serve(
        {
            "cops_jax.sklearn._guide": {"Committee": None, "Guide": None},
            "cops_jax.sklearn._routes": {"ModelRoute": None, "PaperRoute": None},
            "cops_jax.sklearn._table": {"Columns": None},
        }
    )
