"""Taking over a folder's results, and running some again where their code cannot be compared."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from cops_jax._host.sweep.checkpoints import Checkpoints, refusal
from cops_jax._host.sweep.hosts import Hosts
from cops_jax._host.sweep.settings import Part, blocks

_RERUNS = 256
_ROUNDING = 1e-3  # relative
_SET_ENDS = 2e-2  # The ends of sets are exact only to 0.01 h, so releases of cops_jax differ by more than rounding.
_STRAYS = 0.01  # the share of replications in which rounding may tip a comparison
_NOISE = 0.1  # A moved end also tips counts, but by less than this share of their spread over replications.

Batches = Iterator[tuple[np.ndarray, list[np.ndarray]]]
Runner = Callable[[Part, np.ndarray, np.ndarray], Batches]
"""Runs some replications of some cells of a part."""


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
