"""The estimator's stored format: a codec for each of its parts, for pickles and for model files.

A part is stored as a dict of its name and its fields. Those names stand here and nowhere else, so a class may be
renamed, reshaped or replaced as long as its codec still reads them. A new field needs a new `pickles.VERSION`, and an
entry in `_legacy/estimators.py` for the parts that lack it.
"""

import dataclasses
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

from cops_jax._core.bands import Scale, Trend
from cops_jax._core.learner import Encoding, Hyperparameters, NetworkWeights, Process
from cops_jax._host.possible_values import Guess, Support
from cops_jax._legacy import estimators as legacy
from cops_jax.pickles import PART, VERSION, State, check_version, register
from cops_jax.sklearn._answering.distribution import Distribution, Observed
from cops_jax.sklearn._answering.fitted_split import FittedSplit
from cops_jax.sklearn._density.forest_weights import ForestWeights
from cops_jax.sklearn._density.stack import NetworkDensity, Stack
from cops_jax.sklearn._learning.built_in_model import Boosted, Line, SparseLine
from cops_jax.sklearn._learning.centre import Centre, Member
from cops_jax.sklearn._learning.forecaster import Forecaster, SmoothSpread, Spread
from cops_jax.sklearn._learning.forests_and_lines import Forest, GammaLine, Trees
from cops_jax.sklearn._learning.inputs import Inputs
from cops_jax.sklearn._learning.networks import FoldNetworks
from cops_jax.sklearn._learning.point_models import JointModels, Models, own_copy
from cops_jax.sklearn._learning.predictor import Anchors, FoldModel, Predictor
from cops_jax.sklearn._learning.process import ProcessMean
from cops_jax.sklearn._learning.standard_scores import Features, Knots
from cops_jax.sklearn._old_networks import Layer, OldMixtureNetworks, OldNetworks
from cops_jax.sklearn._outputs.experts import Experts
from cops_jax.sklearn._outputs.fitted import JointSplit
from cops_jax.sklearn._outputs.forecaster import JointCentre, JointForecaster
from cops_jax.sklearn._outputs.stack import GatedExperts, JointStack, LocalEllipsoid
from cops_jax.sklearn._ranking.augmented_route import AugmentedRoute, ResidualScale
from cops_jax.sklearn._ranking.learned_route import LearnedRoute
from cops_jax.sklearn._ranking.model_route import ModelRoute
from cops_jax.sklearn._ranking.paper_route import PaperRoute
from cops_jax.sklearn._ranking.warps import IntervalRule
from cops_jax.sklearn._reading.groups import Groups, Memberships
from cops_jax.sklearn._reading.label_effects import LabelEffects
from cops_jax.sklearn._reading.layout import TableLayout
from cops_jax.sklearn._reading.responses import Outputs
from cops_jax.sklearn._reading.time_units import TimeType, TimeUnits


def _same(value: Any) -> Any:
    return value


class Field(NamedTuple):
    """How a stored field differs from the attribute that holds it."""

    attribute: str | None = None  # if it has another name
    read: Callable[[Any], Any] = _same


class Codec:
    """Between the objects of a class and one stored part.

    Args:
        name: of the part.
        cls: the class, which takes its attributes by name.
        fields: the stored names, in order.
        suits: which objects of the class are this part, if it has several.
        finish: what is left to do for an object that has been read.
        special: the fields that are not stored just as the attribute of their name holds them.
    """

    def __init__(
        self,
        name: str,
        cls: type,
        fields: str,
        *,
        suits: Callable[[Any], bool] = lambda _: True,
        finish: Callable[[Any], Any] = _same,
        **special: Field,
    ) -> None:
        self.name = name
        self.cls = cls
        self.suits = suits
        self.finish = finish
        self.fields = {field: special.get(field, Field()) for field in fields.split()}
        self.attributes = {field: own.attribute or field for field, own in self.fields.items()}

    def write(self, value: object) -> State:
        return {field: as_plain(getattr(value, attribute)) for field, attribute in self.attributes.items()}

    def read(self, stored: Mapping[str, Any]) -> Any:
        """Build an object from the stored fields, in which other parts have been read already."""
        attributes = {self.attributes[field]: own.read(stored[field]) for field, own in self.fields.items()}
        return self.finish(self.cls(**attributes))


def _has_one_output(predictor: Predictor) -> bool:
    return isinstance(predictor.models, Models)


def _with_its_slack(split: FittedSplit) -> FittedSplit:
    """A density from before version 3 needs a margin for ties, which no version stores."""
    route = split.learned_route
    if route is None or route.stack.is_portable:
        return split
    route = dataclasses.replace(route, band=legacy.with_slack_for_ties(route.band))
    group_bands = split.group_bands and [legacy.with_slack_for_ties(band) for band in split.group_bands]
    return dataclasses.replace(split, learned_route=route, group_bands=group_bands)


# Named tuples are stored as bare ones.
_LAYERS = Field(read=lambda stored: [Layer(*entry) for entry in stored])
_KNOTS = Field(read=lambda stored: Knots(*stored))
_KNOTS_IN_ORDER = Field(read=lambda stored: tuple(Knots(*entry) for entry in stored))
_KNOTS_BY_COLUMN = Field(read=lambda stored: {place: Knots(*entry) for place, entry in stored.items()})
_TREES = Field(read=lambda stored: Trees.of(stored) if type(stored) is list else stored)  # or scikit-learn's own
_PREDICTOR = "columns models forecaster predicts_centre anchors taught"
_SPLIT = "predictor route band distribution learned_route group_bands augmented_route guess joins_pieces"

CODECS = [
    # What X and y looked like
    Codec("columns", TableLayout, "names width categories dates picked kinds time_units labels spans effects"),
    Codec("label effects", LabelEffects, "fill slopes limits labels lines"),
    Codec("time units", TimeUnits, "library types"),
    Codec("time type", TimeType, "key dtype zone"),
    Codec("groups", Groups, "columns labels"),
    Codec("memberships", Memberships, "count names"),
    Codec("outputs", Outputs, "count names"),
    # Learners
    Codec("boosted", Boosted, "start trees"),
    Codec("features", Features, "medians marked middle unit"),
    Codec("forest", Forest, "trees", trees=_TREES),
    Codec("gamma line", GammaLine, "slopes intercept"),
    Codec("line", Line, "slopes intercept"),
    Codec("sparse line", SparseLine, "scale line"),
    Codec("trees", Trees, "feature threshold children values"),
    Codec("inputs", Inputs, "columns whitening encoding"),
    Codec("encoding", Encoding, "knots unit has_gaps"),
    Codec("fold networks", FoldNetworks, "inputs has_ramps weights floor middle unit"),
    Codec("network weights", NetworkWeights, "first first_bias second second_bias last last_bias"),
    Codec("process mean", ProcessMean, "inputs process middle unit"),
    Codec("process", Process, "kernel directions cuts inputs dual", kernel=Field("hyperparameters")),
    Codec("kernel", Hyperparameters, "inverse_lengths amplitude slope noise"),
    # The centre and the spread of one output
    Codec("predictor", Predictor, _PREDICTOR, suits=_has_one_output, columns=Field("layout")),
    Codec("models", Models, "models encoded outputs"),
    Codec("anchors", Anchors, "values reach"),
    Codec("forecaster", Forecaster, "features middle unit centre spread"),
    Codec("centre", Centre, "members weights box reach"),
    Codec("member", Member, "target models log_range log_units"),
    Codec("spread", Spread, "forests knots size regression", knots=_KNOTS),
    Codec("smooth spread", SmoothSpread, "scale"),
    Codec("scale", Scale, "logarithm limits"),
    Codec("trend", Trend, "middle unit knots coefficients scale"),
    # Its density and its ranks
    Codec("split", FittedSplit, _SPLIT, finish=_with_its_slack),
    Codec("model route", ModelRoute, "response bin_by edges"),
    Codec("paper route", PaperRoute, "knots", knots=_KNOTS_IN_ORDER),
    Codec("learned route", LearnedRoute, "stack band intervals"),
    Codec("stack", Stack, "sources shares box size resolution is_portable"),
    Codec("forest weights", ForestWeights, "of_residual knots widths overall forests"),
    Codec("network density", NetworkDensity, "networks of_residual"),
    Codec("augmented route", AugmentedRoute, "inputs kernel scale training ranked z bins middle half"),
    Codec("residual scale", ResidualScale, "size intervals limit"),
    Codec("interval rule", IntervalRule, "alpha low high"),
    Codec("guess", Guess, "support excess"),
    Codec("support", Support, "low high is_whole"),
    Codec("distribution", Distribution, "residuals weights starts observed is_of_density"),
    Codec("observed", Observed, "y centre spread"),
    # Several outputs
    Codec("joint split", JointSplit, "outputs predictor stack route band"),
    Codec("joint predictor", Predictor, _PREDICTOR, columns=Field("layout")),
    Codec("joint models", JointModels, "parts"),
    Codec("joint forecaster", JointForecaster, "features middle unit box centre forests"),
    Codec("joint centre", JointCentre, "root members of_residual weights"),
    Codec("joint stack", JointStack, "sources shares"),
    Codec("gated experts", GatedExperts, "frame experts overall gate"),
    Codec("experts", Experts, "slopes roots"),
    Codec("local ellipsoid", LocalEllipsoid, "overall forest pull", pull=Field("shrinkage")),
    # Only earlier releases made these.
    Codec("first forecaster", legacy.FirstForecaster, "middle unit adjustments spread"),
    Codec("networks", OldNetworks, "knots layers whitening", knots=_KNOTS_BY_COLUMN, layers=_LAYERS),
    Codec("mixture networks", OldMixtureNetworks, "of_residual with_forecast layers", layers=_LAYERS),
]
_BY_NAME = {codec.name: codec for codec in CODECS}
_FITTED = "bounds", "groups", "memberships", "splits", "by_subject"  # The estimator has each with an underscore.


def as_plain(value: Any) -> Any:
    """The value with each of the parts above as a dict."""
    if type(value) is list:
        return [as_plain(entry) for entry in value]
    if type(value) in (tuple, Knots, Layer):
        return tuple(map(as_plain, value))
    if type(value) is dict:
        return {key: as_plain(entry) for key, entry in value.items()}
    codec = next((codec for codec in CODECS if type(value) is codec.cls and codec.suits(value)), None)
    return value if codec is None else {PART: codec.name} | codec.write(value)


def _rebuilt(value: Any, version: int, users_model: object = None) -> Any:
    """The inverse of `as_plain`. A pickle may share the user's model with a part, which then gets a copy."""
    if type(value) is list:
        return [own_copy(entry) if entry is users_model else _rebuilt(entry, version, users_model) for entry in value]
    if type(value) is not dict or PART not in value:
        return value
    fields = {name: _rebuilt(field, version, users_model) for name, field in value.items()}
    return _BY_NAME[value[PART]].read(legacy.upgraded(value[PART], fields, version))


def write_state(attributes: State) -> State:
    """The state of a `COPSRegressor` that has these attributes."""
    state = dict(attributes)
    parts: State = {name: state.pop(f"_{name}", None) for name in _FITTED}
    fitted = as_plain(parts) if "band_" in state else None
    if fitted and parts["splits"][0].predictor.predicts_centre:
        del state["estimators_"]  # They are views of the splits.
    return state | {PART: {"version": VERSION, "fitted": fitted}}


def read_state(state: State) -> State:
    """The attributes that `write_state` was given."""
    attributes = dict(state) if PART in state else legacy.with_version(state)
    own = attributes.pop(PART)
    version = own["version"]
    check_version("cops_jax.sklearn.COPSRegressor", version)
    attributes = legacy.upgraded("settings", attributes, version)
    if own["fitted"] is None:
        return attributes
    fitted = legacy.upgraded("fitted", own["fitted"], version)
    parts = {f"_{name}": _rebuilt(fitted[name], version, attributes["estimator"]) for name in _FITTED}
    views = [model for split in parts["_splits"] for model in split.predictor.fold_models()]
    if parts["_bounds"].ndim == 1:  # An earlier release took y to be any number within its bounds.
        low, high = parts["_bounds"].tolist()
        attributes.setdefault("support_", {"low": low, "high": high, "whole": False})
    return {"estimators_": views} | legacy.upgraded("results", attributes, version) | parts


def write_shift_state(attributes: State) -> State:
    """The state of a `ShiftEstimator` that has these attributes."""
    if "_layout" not in attributes:
        return attributes
    return attributes | {"_layout": _BY_NAME["columns"].write(attributes["_layout"])}


def read_shift_state(state: State) -> State:
    """The attributes that `write_shift_state` was given. That state has no version, so any field may be missing."""
    if "_layout" not in state:
        return state
    return state | {"_layout": _rebuilt({PART: "columns"} | state["_layout"], version=1)}


def register_fold_models() -> None:
    """Have the built-in model's `estimators_` pickle as plain state by themselves too."""

    def write(fold: FoldModel) -> State:
        # The namespace keeps `register` from walking through the parts in search of JAX arrays. They hold none.
        return {"parts": SimpleNamespace(model=as_plain(fold.model), predictor=as_plain(fold.predictor))}

    def read(state: State) -> FoldModel:
        parts = state["parts"]
        return FoldModel(*_rebuilt([parts.model, parts.predictor], version=1))  # Any field may be missing.

    register("cops_jax.sklearn.fold_model", [FoldModel], write, read)
