"""The file of a `COPSRegressor` with the built-in model. docs/reference/file-format.md describes it.

It holds the state that a pickle would, with plain arrays in place of every object of scikit-learn's.

That state is written as JSON beside the archive's arrays. A list is a JSON list. Every other container is an object
with one key, which names its kind.
"""

import datetime
import hashlib
import json
import math
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from cops_jax import pickles
from cops_jax._base import to_numpy
from cops_jax._host.files import Archive, DamagedArchiveError, PathLike, write_archive
from cops_jax._host.stored import entries
from cops_jax._host.stored.entries import MODEL_FORMAT
from cops_jax.sklearn._codecs import as_plain
from cops_jax.sklearn._estimator import COPSRegressor
from cops_jax.sklearn._learning.built_in_model import Boosted, Line, SparseLine

_VERSION = 2  # Version 1 differs only in that it holds pickle state 2.
_ENTRIES: dict[str, Any] = {"model": dict, "digest": str, "notes": dict}
_PLAIN_FORMS: dict[type, Any] = {HistGradientBoostingRegressor: Boosted, RidgeCV: Line, Pipeline: SparseLine}
_CORE_TYPES = ("cops_jax.Band", "cops_jax.Partition", "cops_jax.learned.LearnedBand")
_TYPE = "_cops_jax_type"
_RANDOM = "numpy.random.RandomState"


def write(file: BinaryIO, model: BaseEstimator, notes: Mapping[str, Any]) -> None:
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
    packer = _Packer(_as_known_types)
    packed = packer.pack(state)
    manifest = {
        "format": MODEL_FORMAT,
        "version": _VERSION,
        "notes": dict(notes),
        "digest": _digest(packed, packer.arrays),
        "model": packed,
    }
    write_archive(file, manifest, packer.arrays, indent=None)


def _as_known_types(value: object) -> Any:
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
    unpacker = _Unpacker(archive)
    try:
        state = unpacker.unpack(manifest["model"])
        entries.require(_digest(manifest["model"], unpacker.arrays) == manifest["digest"], "its content was changed")
        model = COPSRegressor.__new__(COPSRegressor)
        model.__setstate__(_with_objects(state))
        bands = [split.band for split in model._splits]
    except (AttributeError, IndexError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise DamagedArchiveError(str(error)) from error
    model.band_ = bands if len(bands) > 1 else bands[0]
    return model


def _with_objects(value: Any) -> Any:
    """Rebuild the bands and partitions in a state.

    No other type can be named, so reading runs no code of the file's.
    """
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


class _Packer:
    """Collects the arrays of what it packs. `other` turns any value of another type into ones that it knows."""

    def __init__(self, other: Callable[[Any], Any]) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._other = other

    def pack(self, value: Any) -> Any:
        if type(value) is float and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) is list:
            return [self.pack(entry) for entry in value]
        if type(value) is tuple:
            return {"tuple": self.pack(list(value))}
        if type(value) is dict and all(type(key) is str for key in value):
            return {"fields": {key: self.pack(entry) for key, entry in value.items()}}
        if type(value) is dict:
            return {"pairs": self.pack([list(pair) for pair in value.items()])}
        if isinstance(value, np.generic):
            return {"scalar": self._keep(np.asarray(value))}
        if isinstance(value, np.ndarray) and value.dtype == object:
            return {"texts": self.pack(value.tolist())}
        if isinstance(value, np.ndarray):
            return {"array": self._keep(value)}
        return self.pack(self._other(value))

    def _keep(self, array: np.ndarray) -> str:
        name = str(len(self.arrays))
        self.arrays[name] = array
        return name


class _Unpacker:
    """Collects the arrays that it reads."""

    def __init__(self, archive: Archive) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._archive = archive

    def unpack(self, entry: Any) -> Any:
        match entry:
            case list():
                return [self.unpack(own) for own in entry]
            case {"float": str(text)}:
                return float(text)
            case {"tuple": list(items)}:
                return tuple(self.unpack(items))
            case {"fields": dict(fields)}:
                return {key: self.unpack(own) for key, own in fields.items()}
            case {"pairs": list(pairs)}:
                return dict(self.unpack(pairs))
            case {"texts": list(texts)}:
                return np.array(self.unpack(texts), object)
            case {"scalar": str(name)}:
                return self._read(name)[()]
            case {"array": str(name)}:
                return self._read(name)
            case dict():
                raise ValueError(f"an entry is of the unknown kind {list(entry)}")
        return entry

    def _read(self, name: str) -> np.ndarray:
        self.arrays[name] = self._archive[name]
        return self.arrays[name]


def _digest(packed: object, arrays: Mapping[str, np.ndarray]) -> str:
    """SHA-256 of the JSON and the arrays. It does not depend on the machine's byte order, or on a file's layout."""
    found = hashlib.sha256(json.dumps(packed).encode())
    for name, array in sorted(arrays.items()):
        portable = array.astype(array.dtype.newbyteorder("<"), copy=False)
        found.update(f"{name} {portable.dtype.str} {list(portable.shape)}".encode())
        found.update(portable.tobytes())
    return found.hexdigest()
