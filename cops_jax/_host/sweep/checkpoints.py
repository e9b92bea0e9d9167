"""A folder of finished batches, from which a sweep resumes. Files are only ever added to it."""

import itertools
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._host.files import Archive, DamagedArchiveError, PathLike, digest, open_archive, replacing, write_archive
from cops_jax._host.sweep.hosts import Hosts
from cops_jax._host.sweep.settings import Part, Settings, blocks
from cops_jax._host.sweep.tracing import host_arithmetic
from cops_jax._legacy.sweeps import SettingsByDigest, as_version_2

_VERSION = 2
_IDENTITY = "sweep.json"
_BATCH = re.compile(r"batch-\d{10}(-\d+)?\.npz")
_FRESH = "Give a new folder, or delete this one to start again."

_RERUNS = 256
_ROUNDING = 1e-3  # relative
_SET_ENDS = 2e-2  # The ends of sets are exact only to 0.01 h, so releases of cops_jax differ by more than rounding.
_STRAYS = 0.01  # the share of replications in which rounding may tip a comparison
_NOISE = 0.1  # A moved end also tips counts, but by less than this share of their spread over replications.

Batches = Iterator[tuple[np.ndarray, list[np.ndarray]]]
Runner = Callable[[Part, np.ndarray, np.ndarray], Batches]
"""Runs some replications of some cells of a part."""


def refusal(folder: PathLike, changed: str, cure: str = "") -> ValueError:
    """The error for a folder that holds another sweep's results."""
    return ValueError(f"{folder} belongs to a different sweep: the {changed} changed. {cure}{_FRESH}")


class Checkpoints:
    """The batches of one sweep.

    Their key and the names of their settings must be this call's. So must the shapes of a part, and the digest of its
    program if the same software made it on a host that rounds alike. There may be more or fewer replications, and more
    or fewer values of a setting.
    """

    def __init__(self, folder: PathLike, key: jax.Array, settings: Settings, software: str) -> None:
        self.folder = Path(folder)
        self.settings = settings
        self.identity: dict[str, Any] = {
            "version": _VERSION,
            "key": digest(key),
            "settings": settings.labels,
            "static": sorted(settings.static),
            "dtypes": {name: values.dtype.name for name, values in settings.traced.items()},
            "software": software,
            "host": host_arithmetic(),
        }
        self.damaged: list[str] = []
        self._stored_labels: dict[str, set[str]] = {name: set() for name in settings.names}
        self._version_1 = SettingsByDigest(self.settings.grid, [len(own) for own in settings.traced.values()])
        every_cell = settings.cell_labels(np.arange(settings.n_cells))
        self._cell_of = {tuple(labels): cell for cell, labels in enumerate(every_cell)}

    def restore(self, parts: Sequence[Part]) -> None:
        """Fill in all that is finished."""
        self.folder.mkdir(parents=True, exist_ok=True)
        names = sorted(entry.name for entry in self.folder.iterdir())
        ours = _IDENTITY in names and self._check_identity_file()
        for path in (self.folder / name for name in names if _BATCH.fullmatch(name)):
            try:
                with open_archive(path) as archive:
                    self._restore_batch(archive, parts)
            except (DamagedArchiveError, IsADirectoryError):
                self.damaged.append(path.name)
            except OSError as error:
                error.add_note(f"{path} could not be read. Nothing was changed: run the sweep again once it can be.")
                raise
            else:
                ours = True
        if not ours and any(not name.startswith(".") for name in names):
            raise ValueError(f"{self.folder} holds files that are not from a sweep. Give a new or empty folder.")
        for name, stored in self._stored_labels.items():
            given = set(self.settings.labels[name])
            if not (stored <= given or given <= stored):
                cure = f"To add values of {name!r}, keep {', '.join(sorted(stored - given))} among them. Or: "
                raise refusal(self.folder, "settings", cure)
        if _IDENTITY not in names:
            with replacing(self.folder / _IDENTITY) as file:
                file.write(json.dumps(self.identity, indent=1).encode())

    def save(self, part: Part, indices: np.ndarray, cells: np.ndarray, leaves: Sequence[np.ndarray]) -> None:
        """Keep one finished batch, under a name that no file has."""
        manifest = self.identity | {
            "part": part.labels,
            "cells": self.settings.cell_labels(cells),
            "program": part.program.summary.digest,
            "shapes": _shapes(part),
        }
        arrays = {f"leaf{number}": leaf for number, leaf in enumerate(leaves)}
        paths = (self.folder / f"batch-{indices[0]:010d}{f'-{n}' if n else ''}.npz" for n in itertools.count())
        with replacing(next(path for path in paths if not os.path.lexists(path))) as file:
            write_archive(file, manifest, {"indices": indices, **arrays})

    def _check_identity_file(self) -> bool:
        """Whether it is a sweep's. Every batch repeats the identity, so the loss of this file loses nothing."""
        try:
            self._checked(json.loads((self.folder / _IDENTITY).read_bytes()))
        except (DamagedArchiveError, IsADirectoryError, json.JSONDecodeError, UnicodeDecodeError):
            return False
        return True

    def _checked(self, stored: Any) -> dict[str, Any]:
        """A stored identity in today's form. That of another sweep is refused."""
        try:
            if stored["version"] > _VERSION:
                raise ValueError(f"{self.folder} is not in a format that this cops_jax knows. Upgrade it. Or: {_FRESH}")
            stored = self._from_version_1(stored) if stored["version"] == 1 else stored
            if stored["key"] != self.identity["key"]:
                raise refusal(self.folder, "key")
            if set(stored["settings"]) != set(self.settings.names) or stored["static"] != self.identity["static"]:
                raise refusal(self.folder, "names of the settings, or of the static settings,")
            for name, labels in stored["settings"].items():
                self._stored_labels[name].update(labels)
        except (KeyError, TypeError, IndexError, AttributeError) as error:
            raise DamagedArchiveError("not the identity of a sweep") from error
        return stored

    def _restore_batch(self, archive: Archive, parts: Sequence[Part]) -> None:
        stored = self._checked(archive.manifest)
        try:
            part = next((part for part in parts if part.labels == stored["part"]), None)
            if part is None:
                return
            cells = np.array([self._cell_of.get(tuple(labels), -1) for labels in stored["cells"]], int)
            same_shapes = stored["shapes"] == _shapes(part)
            same_program = stored["program"] == part.program.summary.digest
            same_software = all(stored[name] == self.identity[name] for name in ("software", "dtypes"))
        except (KeyError, TypeError) as error:
            raise DamagedArchiveError("not a batch of a sweep") from error
        if not same_shapes:
            raise refusal(self.folder, "experiment's shape of the results")
        if not same_program and same_software and stored.get("host") == self.identity["host"]:
            raise refusal(self.folder, "experiment")
        places = _read_batch(
            archive, cells, part.results, has_cell_axis=stored["version"] > 1 or bool(stored["settings"])
        )
        part.done[places] = True
        part.doubtful[places] = not (same_software and same_program)

    def _from_version_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        cells = self._version_1.cells_of(stored)
        if cells is None:
            raise refusal(self.folder, "settings")
        names = sorted(self.settings.traced)
        return as_version_2(stored, names, self.settings.cell_labels(cells), self.identity["dtypes"])


def _shapes(part: Part) -> list[list[Any]]:
    return [[result.dtype.name, *result.shape[2:]] for result in part.results]


def _read_batch(archive: Archive, cells: np.ndarray, results: Sequence[np.ndarray], *, has_cell_axis: bool) -> Any:
    """Copy the replications and cells that are asked for into `results`, and return their places. No cell is -1."""
    indices = archive["indices"]
    leaves = [archive[f"leaf{number}"] for number in range(len(results))]
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or (indices < 0).any():
        raise DamagedArchiveError("its indices are not numbers of replications")
    leading = (len(indices), len(cells)) if has_cell_axis else (len(indices),)
    for leaf, result in zip(leaves, results, strict=True):
        # NumPy stores a dtype that it lacks, such as bfloat16, as raw bytes.
        readable = leaf.dtype == result.dtype or (leaf.dtype.kind == "V" and leaf.itemsize == result.itemsize)
        if not readable or leaf.shape != (*leading, *result.shape[2:]):
            raise DamagedArchiveError("its arrays do not match its manifest")
    is_wanted = indices < len(results[0])
    places = np.ix_(indices[is_wanted], cells[cells >= 0])
    for leaf, result in zip(leaves, results, strict=True):
        by_cell = leaf if has_cell_axis else leaf[:, None]
        result[places] = by_cell[np.ix_(is_wanted, cells >= 0)].view(result.dtype)
    return places


def resume(store: Checkpoints, hosts: Hosts, parts: Sequence[Part], run: Runner) -> list[str]:
    """Fill in stored results, and return any warnings. Only the leading host touches the folder."""
    hosts.on_leader(lambda: store.restore(parts))
    for part in parts:
        if hosts.share(part.done).any():
            for array in (*part.results, part.doubtful):
                hosts.share(array)
    notes = []
    if store.damaged and not all(part.done.all() for part in parts):
        notes.append(
            f"In {store.folder}, these files are damaged or are not batches: {', '.join(store.damaged)}. "
            "They are left as they are, and the missing replications are run again."
        )
    for part in parts:
        for suspects, cells in blocks(part.done if part.program.summary.calls_out else part.doubtful):
            notes += _check_by_rerun(store.folder, part, suspects, cells, run)
    return list(dict.fromkeys(notes))


def _check_by_rerun(folder: Path, part: Part, suspects: np.ndarray, cells: np.ndarray, run: Runner) -> list[str]:
    summary = part.program.summary
    sample = suspects[np.linspace(0, len(suspects) - 1, min(len(suspects), _RERUNS)).round().astype(int)]
    batches = [leaves for _, leaves in run(part, sample, cells)]
    again = [np.concatenate(leaves) for leaves in zip(*batches, strict=True)]
    stored = [result[np.ix_(sample, cells)] for result in part.results]

    ends_may_move = summary.uses_cops and part.doubtful.any()
    for old, new in zip(stored, again, strict=True):
        is_changed = _share_changed(old, new, _SET_ENDS if ends_may_move else _ROUNDING) > _STRAYS
        if ends_may_move:
            is_changed &= ~_is_lost_in_noise(old, new)
        if is_changed.any():
            raise refusal(folder, "experiment's output")
    agree = not any(_share_changed(old, new, _ROUNDING).any() for old, new in zip(stored, again, strict=True))
    if agree and len(sample) == len(suspects):
        return []
    cause = "it calls code outside JAX" if summary.calls_out else "JAX, cops_jax or the processor has changed"
    return [
        f"sweep cannot check that {folder} is from this same experiment, because {cause}. Of its "
        f"{len(suspects):,} replications, {len(sample):,} were run again and agree closely, so all are kept. "
        "If you changed the experiment, give a new folder."
    ]


def _share_changed(old: np.ndarray, new: np.ndarray, tolerance: float) -> np.ndarray:
    """For each entry of a result, the share of replications in which it differs."""
    same = old == new
    if jnp.issubdtype(old.dtype, jnp.inexact):
        tolerance = max(tolerance, 4 * float(jnp.finfo(old.dtype).eps))
        old = old.astype(np.complex128)
        new = new.astype(np.complex128)
        size = np.where(np.isfinite(old), np.abs(old), 0)
        with np.errstate(invalid="ignore", over="ignore"):
            # A value near zero carries the rounding of the typical values that cancelled in it.
            same |= np.abs(new - old) <= tolerance * np.maximum(size, np.median(size, axis=0) / 10)
        same |= np.isnan(old) & np.isnan(new)
    return (~same).mean(axis=0)


def _is_lost_in_noise(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """For each entry of a result, whether its changes are small beside its spread over replications."""
    old = old.astype(np.complex128)
    new = new.astype(np.complex128)
    with np.errstate(invalid="ignore", over="ignore"):
        # Unlike a standard deviation, this spread is not swollen by a few huge results.
        spread = np.median(np.abs(old - np.roll(old, 1, axis=0)), axis=0)
        return np.abs(new - old).mean(axis=0) <= _NOISE * spread
