"""A folder of finished batches, from which a sweep resumes."""

import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cops_jax._files import DamagedArchiveError, PathLike, read_archive, replacing, write_archive

_VERSION = 1
_IDENTITY = "sweep.json"
_FRESH = "Give a new folder, or delete this one to start again."


class Checkpoints:
    """The batches of one sweep.

    `inputs` (key, count, settings, shapes of results) must match the folder's. So must `program`,
    a digest of the experiment's code, as long as the `software` that produced it is the same.
    """

    def __init__(self, folder: PathLike, inputs: dict[str, Any], program: str, software: str) -> None:
        self.folder = Path(folder)
        self.identity = {"version": _VERSION, "inputs": inputs, "program": program, "software": software}
        self.same_software = True
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / _IDENTITY
        stored = self._stored_identity(path)
        if stored is not None:
            self._check(stored)
            self.identity = stored
        elif any(
            not entry.name.startswith(".") and entry != path for entry in self.folder.iterdir() if not _is_batch(entry)
        ):
            raise ValueError(f"{self.folder} holds files that are not from a sweep. Give a new or empty folder.")
        with replacing(path) as file:
            file.write(json.dumps(self.identity, indent=1).encode())

    def _stored_identity(self, path: Path) -> dict[str, Any] | None:
        """Every batch repeats the identity, so the loss of its own file loses nothing."""
        try:
            return dict(json.loads(path.read_text()))
        except (FileNotFoundError, ValueError, TypeError):
            return next((identity for identity, _ in self._batches()), None)

    def _check(self, stored: dict[str, Any]) -> None:
        if stored.get("version") != _VERSION:
            raise ValueError(f"{self.folder} is not in a format that this cops_jax knows. Upgrade it. Or: {_FRESH}")
        self.same_software = stored["software"] == self.identity["software"]
        ours: Any = self.identity["inputs"]
        changed = [name for name, value in ours.items() if stored["inputs"].get(name) != value]
        if self.same_software and stored["program"] != self.identity["program"]:
            changed.append("experiment")
        if changed:
            raise self._refusal(" and ".join(changed))

    def _refusal(self, changed: str) -> ValueError:
        return ValueError(f"{self.folder} belongs to a different sweep: the {changed} changed. {_FRESH}")

    def _batches(self) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
        for path in sorted(filter(_is_batch, self.folder.iterdir())):
            try:
                yield read_archive(path)
            except DamagedArchiveError:
                warnings.warn(f"{path} is damaged, so its replications will be run again.", stacklevel=2)
                path.unlink()

    def restore(self, done: np.ndarray, results: Sequence[np.ndarray]) -> None:
        """Fill in all that is finished."""
        for identity, arrays in self._batches():
            if identity != self.identity:
                raise self._refusal("origin of some batches")
            done[arrays["indices"]] = True
            for number, result in enumerate(results):
                result[arrays["indices"]] = arrays[f"leaf{number}"].view(result.dtype)

    def confirm(self, stored: Sequence[np.ndarray], again: Sequence[np.ndarray]) -> None:
        """Under other software the digests differ anyway, so a rerun of stored replications decides."""
        for old, new in zip(stored, again, strict=True):
            old, new = old.astype(np.complex128), new.astype(np.complex128)
            if old.size and np.isclose(old, new, rtol=1e-3, atol=0, equal_nan=True).mean() < 0.9:
                raise self._refusal("experiment's output")

    def save(self, indices: np.ndarray, leaves: Sequence[np.ndarray]) -> None:
        """Keep one finished batch."""
        arrays = {f"leaf{number}": leaf for number, leaf in enumerate(leaves)}
        with replacing(self.folder / f"batch-{indices[0]:010d}.npz") as file:
            write_archive(file, self.identity, {"indices": indices, **arrays})


def _is_batch(path: Path) -> bool:
    return path.match("batch-*.npz")
