"""Taking over a folder's results, and running some again where their code cannot be compared."""

from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np

from cops_jax._host.sweep.checkpoints import Checkpoints, refusal
from cops_jax._host.sweep.hosts import Hosts
from cops_jax._host.sweep.summary import Summary

_RERUNS = 256
_ROUNDING = 1e-3  # relative
_SET_ENDS = 2e-2  # The ends of sets are exact only to 0.01 h, so releases of cops_jax differ by more than rounding.
_STRAYS = 0.01  # the share of replications in which rounding may tip a comparison

Batches = Iterator[tuple[np.ndarray, list[np.ndarray]]]


def resume(
    store: Checkpoints,
    hosts: Hosts,
    summary: Summary,
    run: Callable[[np.ndarray], Batches],
    results: list[np.ndarray],
    done: np.ndarray,
) -> list[str]:
    """Fill in stored results, and return any warnings. Only the leading host touches the folder."""
    doubtful = np.zeros_like(done)
    notes = []
    hosts.on_leader(lambda: store.restore(results, done, doubtful))
    if hosts.share(done).any():
        for array in (*results, doubtful):
            hosts.share(array)
    if store.damaged and not done.all():
        notes.append(
            f"In {store.folder}, these files are damaged or are not batches: {', '.join(store.damaged)}. "
            "They are left as they are, and the missing replications are run again."
        )
    suspects = np.flatnonzero(done if summary.calls_out else doubtful)
    if not len(suspects):
        return notes
    sample = suspects[np.linspace(0, len(suspects) - 1, min(len(suspects), _RERUNS)).round().astype(int)]
    again = [np.concatenate(parts) for parts in zip(*(leaves for _, leaves in run(sample)), strict=True)]

    def share_changed(tolerance: float) -> float:
        return max(_share_changed(result[sample], new, tolerance) for result, new in zip(results, again, strict=True))

    if share_changed(_SET_ENDS if summary.uses_cops and doubtful.any() else _ROUNDING) > _STRAYS:
        raise refusal(store.folder, "experiment's output")
    if len(sample) < len(suspects) or share_changed(_ROUNDING) > 0:
        cause = "it calls code outside JAX" if summary.calls_out else "JAX, cops_jax or the processor has changed"
        notes.append(
            f"sweep cannot check that {store.folder} is from this same experiment, because {cause}. Of its "
            f"{len(suspects):,} replications, {len(sample):,} were run again and agree closely, so all are kept. "
            "If you changed the experiment, give a new folder."
        )
    return notes


def _share_changed(old: np.ndarray, new: np.ndarray, tolerance: float) -> float:
    """The share of replications that differ, in whichever entry of the result that is largest."""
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
    return float((~same).mean(axis=0).max(initial=0))
