"""The estimator's private parts as plain, versioned state, for pickles and model files."""

import dataclasses
from types import SimpleNamespace
from typing import Any

from cops_jax.pickles import VERSION, State, check_version, register
from cops_jax.sklearn._answering.atoms import Observed
from cops_jax.sklearn._answering.distribution import Distribution
from cops_jax.sklearn._answering.fitted_split import FittedSplit
from cops_jax.sklearn._density.forest_weights import ForestWeights
from cops_jax.sklearn._density.mixture_networks import MixtureNetworks
from cops_jax.sklearn._density.stack import Stack
from cops_jax.sklearn._learning.anchors import Anchors
from cops_jax.sklearn._learning.centre import Centre, Member
from cops_jax.sklearn._learning.forecaster import Forecaster
from cops_jax.sklearn._learning.forests_and_lines import Forest, GammaLine
from cops_jax.sklearn._learning.layers import Layer
from cops_jax.sklearn._learning.networks import Networks
from cops_jax.sklearn._learning.plain_models import Boosted, Line, SparseLine
from cops_jax.sklearn._learning.point_models import Models, own_copy
from cops_jax.sklearn._learning.predictor import FoldModel, Predictor
from cops_jax.sklearn._learning.spread import Spread
from cops_jax.sklearn._learning.standard_scores import Features, Knots
from cops_jax.sklearn._learning.trees import Trees
from cops_jax.sklearn._outputs.centre import JointCentre
from cops_jax.sklearn._outputs.experts import Experts
from cops_jax.sklearn._outputs.fitted import JointSplit
from cops_jax.sklearn._outputs.predictor import JointForecaster, JointModels, JointPredictor
from cops_jax.sklearn._outputs.sources import GatedExperts, LocalEllipsoid
from cops_jax.sklearn._outputs.stack import JointStack
from cops_jax.sklearn._pickling.first_release import Adjustment, FirstForecaster, estimator_state
from cops_jax.sklearn._ranking.learned_route import LearnedRoute
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._ranking.paper_route import PaperRoute
from cops_jax.sklearn._reading.groups import Groups
from cops_jax.sklearn._reading.layout import Columns
from cops_jax.sklearn._reading.memberships import Memberships
from cops_jax.sklearn._reading.outputs import Outputs
from cops_jax.sklearn._reading.time_units import TimeType, TimeUnits

_KEY = "_cops_jax"

# These names, and the classes' fields, are the stored format. The classes themselves may move.
_PARTS: dict[str, Any] = {
    "anchors": Anchors,
    "boosted": Boosted,
    "centre": Centre,
    "columns": Columns,
    "distribution": Distribution,
    "experts": Experts,
    "features": Features,
    "first forecaster": FirstForecaster,
    "forecaster": Forecaster,
    "forest": Forest,
    "forest weights": ForestWeights,
    "gamma line": GammaLine,
    "gated experts": GatedExperts,
    "groups": Groups,
    "joint centre": JointCentre,
    "joint forecaster": JointForecaster,
    "joint models": JointModels,
    "joint predictor": JointPredictor,
    "joint split": JointSplit,
    "joint stack": JointStack,
    "learned route": LearnedRoute,
    "line": Line,
    "local ellipsoid": LocalEllipsoid,
    "member": Member,
    "memberships": Memberships,
    "mixture networks": MixtureNetworks,
    "model route": ModelRoute,
    "models": Models,
    "networks": Networks,
    "observed": Observed,
    "outputs": Outputs,
    "paper route": PaperRoute,
    "predictor": Predictor,
    "sparse line": SparseLine,
    "split": FittedSplit,
    "spread": Spread,
    "stack": Stack,
    "time type": TimeType,
    "time units": TimeUnits,
    "trees": Trees,
}
_NAMES = {cls: name for name, cls in _PARTS.items()}

# These fields hold named tuples, which are stored as bare ones. A forest may hold scikit-learn's own trees.
_RECORDS: dict[tuple[str, str], Any] = {
    ("first forecaster", "adjustments"): lambda stored: tuple(Adjustment(*entry) for entry in stored),
    ("forest", "trees"): lambda stored: Trees.of(stored) if type(stored) is list else stored,
    ("mixture networks", "layers"): lambda stored: [Layer(*entry) for entry in stored],
    ("networks", "knots"): lambda stored: {place: Knots(*entry) for place, entry in stored.items()},
    ("networks", "layers"): lambda stored: [Layer(*entry) for entry in stored],
    ("paper route", "knots"): lambda stored: tuple(Knots(*entry) for entry in stored),
    ("spread", "knots"): lambda stored: Knots(*stored),
}


def write_state(attributes: State) -> State:
    """The estimator's attributes, with its private objects replaced by dicts."""
    state = dict(attributes)
    names = "bounds", "groups", "memberships", "splits", "by_subject"
    parts: State = {name: state.pop(f"_{name}", None) for name in names}
    fitted = {name: as_plain(part) for name, part in parts.items()} if "band_" in state else None
    if fitted and parts["splits"][0].predictor.predicts_centre:
        del state["estimators_"]  # They are views of the splits.
    return state | {_KEY: {"version": VERSION, "fitted": fitted}}


def read_state(state: State) -> State:
    """The attributes that `write_state` was given."""
    attributes: State = {"cv": None, "route": "auto"} | (state if _KEY in state else estimator_state(state))
    own = attributes.pop(_KEY)
    check_version("cops_jax.sklearn.COPSRegressor", own["version"])
    if own["fitted"] is None:
        return attributes
    parts = {f"_{name}": _rebuilt(part, attributes["estimator"]) for name, part in own["fitted"].items()}
    views = [model for split in parts["_splits"] for model in split.predictor.fold_models()]
    return {"estimators_": views, "density_": "kernel", "_by_subject": False, "_memberships": None} | attributes | parts


def register_fold_models() -> None:
    """Have the built-in model's `estimators_` pickle as plain state by themselves too."""

    def write(fold: FoldModel) -> State:
        # The namespace keeps `register` from walking through the parts in search of JAX arrays. They hold none.
        return {"parts": SimpleNamespace(model=fold.model, predictor=as_plain(fold.predictor))}

    def read(state: State) -> FoldModel:
        return FoldModel(state["parts"].model, _rebuilt(state["parts"].predictor, users_model=None))

    register("cops_jax.sklearn.fold_model", [FoldModel], write, read)


def as_plain(value: Any) -> Any:
    """With each of the parts above as a dict of its fields."""
    if type(value) is list:
        return [as_plain(entry) for entry in value]
    if type(value) in (tuple, Adjustment, Knots, Layer):
        return tuple(map(as_plain, value))
    if type(value) is dict:
        return {key: as_plain(entry) for key, entry in value.items()}
    if type(value) not in _NAMES:
        return value
    fields = [field.name for field in dataclasses.fields(value) if field.name != "record"]  # It holds rows of X.
    return {_KEY: _NAMES[type(value)]} | {field: as_plain(getattr(value, field)) for field in fields}


def _rebuilt(value: Any, users_model: Any) -> Any:
    if type(value) is list:
        return [own_copy(entry) if entry is users_model else _rebuilt(entry, users_model) for entry in value]
    if type(value) is not dict or _KEY not in value:
        return value
    part = value[_KEY]
    fields = {name: _rebuilt(field, users_model) for name, field in value.items() if name != _KEY}
    records = {name: _RECORDS[part, name](field) for name, field in fields.items() if (part, name) in _RECORDS}
    return _PARTS[part](**fields | records)
