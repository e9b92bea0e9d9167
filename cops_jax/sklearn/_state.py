"""The estimator's private parts as plain, versioned state, for pickles."""

from cops_jax._stored import compat as _compat
from cops_jax.pickles import VERSION, State, check_version
from cops_jax.sklearn._groups import Groups
from cops_jax.sklearn._guide import Guide
from cops_jax.sklearn._models import Committee, own_copy
from cops_jax.sklearn._routes import ModelRoute, PaperRoute
from cops_jax.sklearn._table import Columns

_KEY = "_cops_jax"
_FIELDS = {
    "groups": ("columns", "labels"),
    "columns": ("names", "width", "categories"),
    "committee": ("models", "encoded"),
    "guide": ("middle", "unit", "adjustments", "spread"),
    "route": ("response", "bin_by", "edges"),
}


def write_state(attributes: State) -> State:
    """The estimator's attributes, with its private objects replaced by dicts."""
    state = dict(attributes)
    parts = {name: state.pop(f"_{name}", None) for name in ("bounds", *_FIELDS)}
    fitted = None
    if "band_" in state:
        fields = _FIELDS | ({"route": ("knots",), "guide": ()} if isinstance(parts["route"], PaperRoute) else {})
        fitted = {name: {field: getattr(parts[name], field) for field in own} or None for name, own in fields.items()}
        fitted["bounds"] = parts["bounds"]
    return state | {_KEY: {"version": VERSION, "fitted": fitted}}


def read_state(state: State) -> State:
    """The attributes that `write_state` was given."""
    attributes = dict(state) if _KEY in state else _compat.estimator_state(state)
    own = attributes.pop(_KEY)
    check_version("cops_jax.sklearn.COPSRegressor", own["version"])
    if (fitted := own["fitted"]) is None:
        return attributes
    models = [own_copy(model) if model is state["estimator"] else model for model in fitted["committee"]["models"]]
    return attributes | {
        "_bounds": fitted["bounds"],
        "_groups": Groups(**fitted["groups"]),
        "_columns": Columns(**fitted["columns"]),
        "_committee": Committee(models, fitted["committee"]["encoded"]),
        "_guide": fitted["guide"] and Guide(**fitted["guide"]),
        "_route": (PaperRoute if "knots" in fitted["route"] else ModelRoute)(**fitted["route"]),
    }
