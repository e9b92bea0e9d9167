"""Nested lists, tuples, dicts and arrays, as JSON beside an archive's arrays.

A list is a JSON list. Every other container is an object with one key, which names its kind.
"""

import hashlib
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cops_jax._host.stored.files import Archive


class Packer:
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


class Unpacker:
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


def digest(packed: Any, arrays: Mapping[str, np.ndarray]) -> str:
    """SHA-256 of the JSON and the arrays. It does not depend on the machine's byte order, or on a file's layout."""
    found = hashlib.sha256(json.dumps(packed).encode())
    for name, array in sorted(arrays.items()):
        portable = array.astype(array.dtype.newbyteorder("<"), copy=False)
        found.update(f"{name} {portable.dtype.str} {list(portable.shape)}".encode())
        found.update(portable.tobytes())
    return found.hexdigest()
