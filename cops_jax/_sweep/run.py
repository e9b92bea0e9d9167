"""`sweep`: the checks, and the loop over batches."""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax import _inputs as inputs
from cops_jax._files import PathLike
from cops_jax._inputs import ArrayLike
from cops_jax._sweep.batches import Layout, run_batch
from cops_jax._sweep.checkpoints import Checkpoints
from cops_jax._sweep.progress import Progress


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

    Args:
        experiment: (key, **setting) -> a pytree of arrays.
        key: one JAX random key.
        replications: how many.
        settings: values to try for each named argument. Every combination runs, traced, on the
            same key, and each name adds an axis after the first.
        batch_size: replications per step, over all devices. By default it follows the size of the
            experiment's arrays. Lower it if memory runs out.
        folder: keep finished batches here, and resume from those that it holds.
        progress: whether to draw a bar. By default, once the run has taken five seconds.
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
    inputs.check_key(key)
    key = jax.random.wrap_key_data(key) if key.dtype == np.uint32 else key
    replications = inputs.as_count("replications", replications)
    batch_size = None if batch_size is None else inputs.as_count("batch_size", batch_size)
    devices = tuple(jax.devices() if devices is None else devices)
    if not devices:
        raise ValueError("devices is empty. Give at least one of jax.devices(), or None for all.")
    experiment = experiment if isinstance(experiment, Hashable) else functools.partial(experiment)
    grid, grid_shape = _as_grid(settings or {})

    traced = jax.jit(experiment).trace(key, **{name: values[0] for name, values in grid.items()})
    shapes, structure = jax.tree.flatten(traced.out_info)
    if not shapes or any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in shapes):
        raise ValueError("experiment must return arrays of numbers. For a key, return jax.random.key_data(key).")
    layout = Layout.choose(devices, replications, batch_size, traced.jaxpr.jaxpr)
    run = functools.partial(run_batch, traced.jaxpr, key, grid, layout=layout)
    flat = (math.prod(grid_shape),) if grid else ()
    results = [np.zeros((replications, *flat, *leaf.shape), leaf.dtype) for leaf in shapes]
    done = np.zeros(replications, bool)
    leads = devices[0].process_index == jax.process_index()

    store = None
    if folder is not None:
        identity = functools.partial(_identity, traced, key, replications, grid, results)
        store = _resume(lambda: Checkpoints(folder, *identity()), done, results, run, layout, leads)
    bar = Progress(replications, finished := int(done.sum()), progress if leads else False)
    todo = np.flatnonzero(~done)
    for offset in range(0, len(todo), layout.batch_size):
        indices = todo[offset : offset + layout.batch_size]
        leaves = run(indices)
        for result, leaf in zip(results, leaves, strict=True):
            result[indices] = leaf
        if store is not None:
            store.save(indices, leaves)
        bar.update(finished := finished + len(indices))
    stacked = [
        result.reshape(replications, *grid_shape, *leaf.shape) for result, leaf in zip(results, shapes, strict=True)
    ]
    return jax.tree.unflatten(structure, stacked)


def _as_grid(settings: Mapping[str, ArrayLike]) -> tuple[dict[str, np.ndarray], tuple[int, ...]]:
    """Every combination, as one flat array for each name, and the shape of the grid."""
    if not isinstance(settings, Mapping):
        raise TypeError("settings must map names to lists of values, such as {'alpha': [0.05, 0.1]}.")
    axes = {name: inputs.as_array(f"settings[{name!r}]", values) for name, values in settings.items()}
    for name, values in axes.items():
        if values.ndim == 0 or not len(values):
            raise ValueError(f"settings[{name!r}] must be a non-empty list of values.")
    shape = tuple(map(len, axes.values()))
    return {
        name: values[index.ravel()] for (name, values), index in zip(axes.items(), np.indices(shape), strict=True)
    }, shape


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        digest.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
    return digest.hexdigest()


def _identity(
    traced: Any, key: Array, replications: int, grid: dict[str, np.ndarray], results: list[np.ndarray]
) -> tuple[dict[str, Any], str, str]:
    given = {
        "key": _digest(key),
        "number of replications": replications,
        "settings": _digest(*grid, *grid.values()),
        "shape of the results": [[result.dtype.name, *result.shape] for result in results],
    }
    code = traced.lower().as_text().partition("\n")[2]  # The first line holds only the function's name.
    return given, _digest(code, *traced.jaxpr.consts), _software()


def _software() -> str:
    """All else that the lowered code depends on. Installs from git can differ under one version number."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    ours = _digest(*(path.read_text(encoding="utf-8") for path in sources))[:12]
    return f"cops_jax {ours}, jax {jax.__version__}, {jax.default_backend()}"


def _resume(
    open_folder: Callable[[], Checkpoints],
    done: np.ndarray,
    results: list[np.ndarray],
    run: Callable[[np.ndarray], list[np.ndarray]],
    layout: Layout,
    leads: bool,
) -> Checkpoints | None:
    """Fill in stored results. Only the leading host touches the folder; it tells the others."""
    several_hosts = len({device.process_index for device in layout.devices}) > 1

    def share(array: np.ndarray) -> np.ndarray:
        if several_hosts and array.size:
            from jax.experimental import multihost_utils

            raw = array.reshape(-1).view(np.uint8)
            raw[:] = multihost_utils.broadcast_one_to_all(raw, is_source=leads)
        return array

    def on_leader(action: Callable[[], Any]) -> Any:
        failed = True
        try:
            outcome, failed = action() if leads else None, False
        finally:
            if share(np.array([failed]))[0] and not leads:
                raise ValueError("The leading host could not resume from the folder. See its error.")
        return outcome

    store = on_leader(open_folder)
    on_leader(lambda: store.restore(done, results))
    if share(done).any():
        for result in results:
            share(result)
        if not share(np.array([leads and store.same_software]))[0]:
            indices = np.flatnonzero(done)[: layout.batch_size]
            again = run(indices)
            on_leader(lambda: store.confirm([result[indices] for result in results], again))
    return store
