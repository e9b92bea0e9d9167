"""A folder of finished batches, from which a sweep resumes. Files are only ever added to it."""

import itertools
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cops_jax._host.stored.files import Archive, DamagedArchiveError, PathLike, open_archive, replacing, write_archive
from cops_jax._host.sweep.summary import digest, host_arithmetic

_VERSION = 1
_IDENTITY = "sweep.json"
_BATCH = re.compile(r"batch-\d{10}(-\d+)?\.npz")
_FRESH = "Give a new folder, or delete this one to start again."
_COUNT = "number of replications"
_SHAPES = "shape of the results"


def identify(
    key: jax.Array, grid: dict[str, np.ndarray], results: list[np.ndarray], program: str, software: str
) -> dict[str, Any]:
    """What a folder and each of its batches record of their sweep."""
    given = {
        "key": digest(key),
        _COUNT: len(results[0]),
        "settings": digest(*grid, *grid.values()),
        _SHAPES: [[result.dtype.name, *result.shape] for result in results],
    }
    return {"version": _VERSION, "inputs": given, "program": program, "software": software, "host": host_arithmetic()}


def refusal(folder: PathLike, changed: str) -> ValueError:
    """The error for a folder that holds another sweep's results."""
    return ValueError(f"{folder} belongs to a different sweep: the {changed} changed. {_FRESH}")


class Checkpoints:
    """The batches of one sweep.

    Their key, settings and shapes must match `identity`. So must the digest of their program, if
    the same software made it on a host that rounds alike. The number of replications is free.
    """

    def __init__(self, folder: PathLike, identity: dict[str, Any]) -> None:
        self.folder = Path(folder)
        self.identity = identity
        self.damaged: list[str] = []

    def restore(self, results: Sequence[np.ndarray], done: np.ndarray, doubtful: np.ndarray) -> None:
        """Fill in all that is finished, and mark as `doubtful` what may be another program's."""
        self.folder.mkdir(parents=True, exist_ok=True)
        names = sorted(entry.name for entry in self.folder.iterdir())
        ours = _IDENTITY in names and self._check_identity_file()
        for path in (self.folder / name for name in names if _BATCH.fullmatch(name)):
            try:
                with open_archive(path) as archive:
                    is_certain = self._check(archive.manifest)
                    indices = _read_batch(archive, results)
            except (DamagedArchiveError, IsADirectoryError):
                self.damaged.append(path.name)
            except OSError as error:
                error.add_note(f"{path} could not be read. Nothing was changed: run the sweep again once it can be.")
                raise
            else:
                ours = True
                done[indices] = True
                doubtful[indices] = not is_certain
        if not ours and any(not name.startswith(".") for name in names):
            raise ValueError(f"{self.folder} holds files that are not from a sweep. Give a new or empty folder.")
        if _IDENTITY not in names:
            with replacing(self.folder / _IDENTITY) as file:
                file.write(json.dumps(self.identity, indent=1).encode())

    def _check_identity_file(self) -> bool:
        """Whether it is a sweep's. Every batch repeats the identity, so the loss of this file loses nothing."""
        try:
            self._check(json.loads((self.folder / _IDENTITY).read_bytes()))
        except (DamagedArchiveError, IsADirectoryError, json.JSONDecodeError, UnicodeDecodeError):
            return False
        return True

    def _check(self, stored: Any) -> bool:
        """Refuse the identity of another sweep. Return whether it is known to be of the same program."""
        try:
            if stored["version"] > _VERSION:
                raise ValueError(f"{self.folder} is not in a format that this cops_jax knows. Upgrade it. Or: {_FRESH}")
            theirs = _without_count(stored["inputs"])
            ours = _without_count(self.identity["inputs"])
            changed = [name for name in ours if theirs[name] != ours[name]]
            same_software = stored["software"] == self.identity["software"]
            same_program = stored["program"] == self.identity["program"]
            if not same_program and same_software and stored.get("host") == self.identity["host"]:
                changed.append("experiment")
        except (KeyError, TypeError) as error:
            raise DamagedArchiveError("not the identity of a sweep") from error
        if changed:
            raise refusal(self.folder, " and ".join(changed))
        return same_software and same_program

    def save(self, indices: np.ndarray, leaves: Sequence[np.ndarray]) -> None:
        """Keep one finished batch, under a name that no file has."""
        arrays = {f"leaf{number}": leaf for number, leaf in enumerate(leaves)}
        paths = (self.folder / f"batch-{indices[0]:010d}{f'-{n}' if n else ''}.npz" for n in itertools.count())
        with replacing(next(path for path in paths if not os.path.lexists(path))) as file:
            write_archive(file, self.identity, {"indices": indices, **arrays})


def _without_count(given: dict[str, Any]) -> dict[str, Any]:
    shapes = [leaf[:1] + leaf[2:] for leaf in given[_SHAPES]]
    return {"key": given["key"], "settings": given["settings"], _SHAPES: shapes}


def _read_batch(archive: Archive, results: Sequence[np.ndarray]) -> np.ndarray:
    """Copy the replications that are asked for into `results`, and return their numbers."""
    indices = archive["indices"]
    leaves = [archive[f"leaf{number}"] for number in range(len(results))]
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or (indices < 0).any():
        raise DamagedArchiveError("its indices are not numbers of replications")
    for leaf, result in zip(leaves, results, strict=True):
        # NumPy stores a dtype that it lacks, such as bfloat16, as raw bytes.
        readable = leaf.dtype == result.dtype or (leaf.dtype.kind == "V" and leaf.itemsize == result.itemsize)
        if not readable or leaf.shape != (len(indices), *result.shape[1:]):
            raise DamagedArchiveError("its arrays do not match its manifest")
    wanted = indices < len(results[0])
    for leaf, result in zip(leaves, results, strict=True):
        result[indices[wanted]] = leaf[wanted].view(result.dtype)
    return indices[wanted]
