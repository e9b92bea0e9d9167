"""`sweep`: the checks, and the loop over batches."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from cops_jax._base import check_not_forked, inputs, running_on
from cops_jax._base.inputs import ArrayLike
from cops_jax._host.devices import without_mesh
from cops_jax._host.progress import progress_bar
from cops_jax._host.stored.files import PathLike
from cops_jax._host.sweep.batches import Layout, run_batch
from cops_jax._host.sweep.checkpoints import Checkpoints, identify
from cops_jax._host.sweep.hosts import Hosts
from cops_jax._host.sweep.resume import Batches, resume
from cops_jax._host.sweep.summary import digest, is_key
from cops_jax._host.sweep.tracing import trace


def sweep(
    experiment: Callable[..., Any],
    key: Array,
    replications: int,
    *,
    settings: Mapping[str, ArrayLike] | None = None,
    batch_size: int | None = None,
    folder: PathLike | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
) -> Any:
    """Run a pure function on many keys, with one compile, and stack its results on axis 0.

    Replication i gets `jax.random.fold_in(key, i)`, whatever the batches, devices or hosts. After
    `jax.distributed.initialize`, call this on every host; each gets all the results, as NumPy arrays.
    Each call sees the present values of the globals that the experiment reads, and compiles only if
    what it computes has changed.

    Args:
        experiment: `experiment(key, **setting)` gives a pytree of arrays.
        key: one JAX random key.
        replications: how many.
        settings: values to try for each named argument. Every combination runs, traced, on the
            same key, and each name adds an axis after the first.
        batch_size: replications per step, over all devices. By default it follows the size of the
            experiment's arrays. Lower it if memory runs out.
        folder: keep finished batches here, and resume from those that it holds. A later call may
            ask for more replications, or fewer.
        progress: whether to draw a bar. By default, in a terminal or notebook after five seconds.
        devices: by default, all of them.

    >>> def experiment(key, scale):
    ...     return scale * jax.random.normal(key, (2,))
    >>> sweep(experiment, jax.random.key(0), 5, settings={"scale": [1.0, 2.0, 3.0]}).shape
    (5, 3, 2)
    """
    if not callable(experiment):
        raise TypeError(f"experiment must be a function of a key; got {type(experiment).__name__}.")
    if inputs.is_traced(key, settings):
        raise ValueError("sweep drives its own batches, so it cannot be traced. Inside jit, use jax.lax.map.")
    check_not_forked()
    inputs.check_key(key)
    replications = inputs.as_count("replications", replications)
    batch_size = None if batch_size is None else inputs.as_count("batch_size", batch_size)
    devices = tuple(jax.devices() if devices is None else devices)
    if not devices:
        raise ValueError("devices is empty. Give at least one of jax.devices(), or None for all.")
    # A sweep lays out its own work, and moving settings and results is its job.
    with without_mesh(), jax.transfer_guard("allow"), running_on(devices[0]):
        return _sweep(experiment, _unplaced(key), replications, settings or {}, batch_size, folder, progress, devices)


def _sweep(
    experiment: Callable[..., Any],
    key: Array,
    replications: int,
    settings: Mapping[str, ArrayLike],
    batch_size: int | None,
    folder: PathLike | None,
    progress: bool | None,
    devices: tuple[Any, ...],
) -> Any:
    grid, grid_shape = _as_grid(settings)
    program = trace(experiment, key, {name: values[0] for name, values in grid.items()})
    shapes, structure = jax.tree.flatten(program.results)
    if not shapes or any(map(is_key, shapes)):
        raise ValueError("experiment must return arrays of numbers. For a key, return jax.random.key_data(key).")
    layout = Layout.choose(devices, replications, batch_size, program.summary)
    hosts = Hosts(devices)
    hosts.check_agreement(
        {
            "key": digest(key),
            "settings": (grid_shape, digest(*grid, *grid.values())),
            "number of replications": replications,
            "experiment": program.summary.digest,
            "batch size": layout.batch_size,
            "use of a folder": folder is None,
        }
    )
    if program.warning and replications > 1:
        warnings.warn(program.warning, stacklevel=3)

    def run(todo: np.ndarray) -> Batches:
        for offset in range(0, len(todo), layout.batch_size):
            indices = todo[offset : offset + layout.batch_size]
            yield indices, run_batch(program, key, grid, indices, layout)

    flat = (math.prod(grid_shape),) if grid else ()
    results = [np.zeros((replications, *flat, *leaf.shape), leaf.dtype) for leaf in shapes]
    done = np.zeros(replications, bool)
    store = None
    if folder is not None:
        store = Checkpoints(folder, identify(key, grid, results, program.summary.digest, _software()))
        for note in resume(store, hosts, program.summary, run, results, done):
            warnings.warn(note, stacklevel=3)
    with progress_bar("sweep", replications, done=int(done.sum()), show=progress if hosts.leads else False) as bar:
        for indices, leaves in run(np.flatnonzero(~done)):
            for result, leaf in zip(results, leaves, strict=True):
                result[indices] = leaf
            if store is not None and hosts.leads:
                store.save(indices, leaves)
            bar.update(len(indices))
    stacked = [
        result.reshape(replications, *grid_shape, *leaf.shape) for result, leaf in zip(results, shapes, strict=True)
    ]
    return jax.tree.unflatten(structure, stacked)


def _unplaced(key: Array) -> Array:
    """The same key, typed, and tied to no mesh or device."""
    data, generator = (jax.random.key_data(key), jax.random.key_impl(key)) if is_key(key) else (key, None)
    return jax.random.wrap_key_data(jax.device_put(np.asarray(data)), impl=generator)


def _software() -> str:
    """All else that the program's digest depends on. Installs from git can differ under one version number."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    ours = digest(*(path.read_text(encoding="utf-8") for path in sources))[:12]
    return f"cops_jax {ours}, jax {jax.__version__}, {jax.default_backend()}"


def _as_grid(settings: Mapping[str, ArrayLike]) -> tuple[dict[str, np.ndarray], tuple[int, ...]]:
    """Every combination, as one flat array for each name, and the shape of the grid."""
    if not isinstance(settings, Mapping):
        raise TypeError("settings must map names to lists of values, such as {'alpha': [0.05, 0.1]}.")
    axes = {name: np.asarray(inputs.as_array(f"settings[{name!r}]", values)) for name, values in settings.items()}
    for name, values in axes.items():
        if values.ndim == 0 or not len(values):
            raise ValueError(f"settings[{name!r}] must be a non-empty list of values.")
    shape = tuple(map(len, axes.values()))
    return {
        name: values[index.ravel()] for (name, values), index in zip(axes.items(), np.indices(shape), strict=True)
    }, shape
