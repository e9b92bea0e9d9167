"""The file of a `COPSRegressor` with the built-in model. docs/reference/file-format.md describes it.

It holds the state that a pickle would, with plain arrays in place of every object of scikit-learn's.
"""

import datetime
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from cops_jax import pickles
from cops_jax._base import to_numpy
from cops_jax._host.stored import entries
from cops_jax._host.stored.bands import MODEL_FORMAT
from cops_jax._host.stored.files import Archive, DamagedArchiveError, PathLike, write_archive
from cops_jax._host.stored.nested import Packer, Unpacker, digest
from cops_jax.sklearn._estimator import COPSRegressor
from cops_jax.sklearn._learning.plain_models import Boosted, Line, SparseLine
from cops_jax.sklearn._pickling.state import as_plain

_VERSION = 2  # Version 1 differs only in that it holds pickle state 2.
_ENTRIES: dict[str, Any] = {"model": dict, "digest": str, "notes": dict}
_PLAIN_FORMS: dict[type, Any] = {HistGradientBoostingRegressor: Boosted, RidgeCV: Line, Pipeline: SparseLine}
_CORE_TYPES = ("cops_jax.Band", "cops_jax.Partition", "cops_jax.learned.LearnedBand")
_TYPE = "_cops_jax_type"
_RANDOM = "numpy.random.RandomState"


def write(file: BinaryIO, model: Any, notes: Mapping[str, Any]) -> None:
    if not isinstance(model, COPSRegressor):
        raise TypeError(f"Expected a band, a stream's state or a COPSRegressor; got {type(model).__name__}.")
    check_is_fitted(model)
    if model.estimator is not None or not model._splits[0].predictor.predicts_centre:
        raise ValueError(
            "A file holds no code, so it cannot hold an estimator of your own. Pickle this model, or fit "
            "COPSRegressor() with no estimator, whose built-in model can be saved."
        )
    state = COPSRegressor.__getstate__(model)
    del state["band_"]  # The splits hold it.
    state.pop("_sklearn_version", None)
    if hasattr(model.cv, "get_n_splits"):  # A splitter is code.
        state["cv"] = len(model._splits)
    packer = Packer(_as_known_types)
    packed = packer.pack(state)
    manifest = {
        "format": MODEL_FORMAT,
        "version": _VERSION,
        "notes": dict(notes),
        "digest": digest(packed, packer.arrays),
        "model": packed,
    }
    write_archive(file, manifest, packer.arrays, indent=None)


def _as_known_types(value: Any) -> Any:
    if type(value) in _PLAIN_FORMS:
        return as_plain(_PLAIN_FORMS[type(value)].of(value))
    if (reduced := pickles._reduced(value)) and reduced[0] in _CORE_TYPES:
        return {_TYPE: reduced[0], "version": reduced[1], "state": reduced[2]}
    if isinstance(value, np.random.RandomState):
        return {_TYPE: _RANDOM, "state": value.get_state()}
    if isinstance(value, datetime.tzinfo):
        return str(value)
    if isinstance(value, tuple):
        return tuple(value)
    if hasattr(value, "__array__"):
        return to_numpy(value)
    raise ValueError(
        f"This model holds a {type(value).__name__}, which a file cannot. Pickle it instead. Or fit it again with "
        "this cops_jax, on columns whose names are text or numbers, and save that."
    )


def read(path: PathLike, archive: Archive) -> COPSRegressor:
    manifest = archive.manifest
    entries.check_version(path, manifest, MODEL_FORMAT, _VERSION)
    entries.check_entries(manifest, _ENTRIES)
    unpacker = Unpacker(archive)
    try:
        state = unpacker.unpack(manifest["model"])
        entries.require(digest(manifest["model"], unpacker.arrays) == manifest["digest"], "its content was changed")
        model = COPSRegressor.__new__(COPSRegressor)
        model.__setstate__(_with_objects(state))
        bands = [split.band for split in model._splits]
    except (AttributeError, IndexError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise DamagedArchiveError(str(error)) from error
    model.band_ = bands if len(bands) > 1 else bands[0]
    return model


def _with_objects(value: Any) -> Any:
    """With the bands and partitions rebuilt. No other type can be named, so reading runs no code of the file's."""
    if type(value) is list:
        return [_with_objects(entry) for entry in value]
    if type(value) is not dict:
        return value
    fields = {key: _with_objects(entry) for key, entry in value.items()}
    if _TYPE not in fields:
        return fields
    if fields[_TYPE] == _RANDOM:
        random = np.random.RandomState(0)
        random.set_state(fields["state"])
        return random
    entries.require(fields[_TYPE] in _CORE_TYPES, f"it holds the unknown type {fields[_TYPE]!r}")
    return pickles.restore(fields[_TYPE], fields["version"], fields["state"])
