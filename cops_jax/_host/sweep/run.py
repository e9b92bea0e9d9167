"""`sweep`: the checks, and the loop over batches."""

import functools
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from cops_jax._base import check_not_forked, inputs, is_key, running_on
from cops_jax._host.devices import without_mesh
from cops_jax._host.files import PathLike, digest
from cops_jax._host.progress import progress_bar
from cops_jax._host.sweep.batches import lay_out, run_batch
from cops_jax._host.sweep.checkpoints import Batches, Checkpoints, resume
from cops_jax._host.sweep.hosts import Hosts
from cops_jax._host.sweep.settings import Part, Settings, blocks
from cops_jax._host.sweep.tracing import trace

Result = TypeVar("Result")  # a pytree of arrays, each of which gains leading axes


def sweep(
    experiment: Callable[..., Result],
    key: Array,
    replications: int,
    *,
    settings: Mapping[str, Any] | None = None,
    static_argnames: str | Iterable[str] = (),
    batch_size: int | None = None,
    folder: PathLike | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Result:
    """Run a pure function on many keys, and stack its results on axis 0.

    Replication i gets `jax.random.fold_in(key, i)`, whatever the batches, devices or hosts. After
    `jax.distributed.initialize`, call this on every host; each gets all the results, as NumPy arrays.
    Each call sees the present values of the globals that the experiment reads, and compiles only if
    what it computes has changed.

    Args:
        experiment: `experiment(key, **setting)` gives a pytree of arrays.
        key: one JAX random key.
        replications: how many.
        settings: values to try for each named argument. Every combination runs on the same key,
            and each name adds an axis after the first. They are traced, so all share one compile.
        static_argnames: the settings that set a shape or are no numbers, such as n, a number of bins
            or a law. Each combination of them is compiled by itself. A result whose shape varies
            with them is padded, and comes as a masked array.
        batch_size: replications per step, over all devices. An accelerator runs a step side by side,
            as far as its memory allows. By default that takes up to a quarter of the memory.
        folder: keep finished batches here, and resume from those that it holds. A later call may
            ask for more or fewer replications, and for more or fewer values of a setting.
        progress: whether to draw a bar. By default, in a terminal or notebook after five seconds.
        devices: by default, all of them.

    >>> def experiment(key, scale):
    ...     return scale * jax.random.normal(key, (2,))
    >>> sweep(experiment, jax.random.key(0), 5, settings={"scale": [1.0, 2.0, 3.0]}).shape
    (5, 3, 2)
    >>> def mean(key, n):
    ...     return jax.random.normal(key, (n,)).mean()
    >>> sweep(mean, jax.random.key(0), 5, settings={"n": [10, 1000]}, static_argnames="n").shape
    (5, 2)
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
        checked = Settings.of(settings or {}, static_argnames)
        return _sweep(experiment, _unplaced(key), replications, checked, batch_size, folder, progress, devices)


def _sweep(
    experiment: Callable[..., Any],
    key: Array,
    replications: int,
    settings: Settings,
    batch_size: int | None,
    folder: PathLike | None,
    progress: bool | None,
    devices: tuple[jax.Device, ...],
) -> Any:
    parts = _traced_parts(experiment, key, settings, replications)
    hosts = Hosts(devices)
    hosts.check_agreement(
        {
            "key": digest(key),
            "settings": (settings.names, settings.labels),
            "number of replications": replications,
            "experiment": [part.program.summary.digest for part in parts],
            "batch size": batch_size,
            "use of a folder": folder is None,
        }
    )
    for warning in dict.fromkeys(part.program.warning for part in parts):
        if warning and replications > 1:
            warnings.warn(warning, stacklevel=3)

    def run(part: Part, todo: np.ndarray, cells: np.ndarray) -> Batches:
        grid = settings.grid(cells)
        layout = lay_out(part.program, key, grid, hosts, replications, batch_size)
        for offset in range(0, len(todo), layout.batch_size):
            indices = todo[offset : offset + layout.batch_size]
            leaves = run_batch(part.program, key, grid, indices, layout)
            yield indices, leaves if grid else [leaf[:, None] for leaf in leaves]

    store = None
    if folder is not None:
        store = Checkpoints(folder, key, settings, _software())
        for note in resume(store, hosts, parts, run):
            warnings.warn(note, stacklevel=3)
    work = [(part, *block) for part in parts for block in blocks(~part.done)]
    finished = sum(int(part.done.all(axis=1).sum()) for part in parts)
    total = finished + sum(len(todo) for _, todo, _ in work)
    with progress_bar("sweep", total, done=finished, show=progress if hosts.leads else False) as bar:
        for part, todo, cells in work:
            for indices, leaves in run(part, todo, cells):
                for result, leaf in zip(part.results, leaves, strict=True):
                    result[np.ix_(indices, cells)] = leaf
                if store is not None and hosts.leads:
                    store.save(part, indices, cells, leaves)
                bar.update(len(indices))
    return settings.joined(parts)


def _traced_parts(experiment: Callable[..., Any], key: Array, settings: Settings, replications: int) -> list[Part]:
    """Trace all parts before any runs, so that a fault in the last shows at once."""
    first_cell = {name: values[0] for name, values in settings.traced.items()}
    parts: list[Part] = []
    for values, labels in settings.parts():
        try:
            program = trace(functools.partial(experiment, **values), key, first_cell)
        except Exception as error:
            if labels:
                error.add_note(f"sweep was tracing the experiment at {labels}.")
            if first_cell and re.search("[Tt]race[dr]|concrete", str(error)):
                error.add_note(
                    f"sweep traces the settings {list(first_cell)}. If one of them sets a shape or is needed as a "
                    "Python value, name it in sweep's static_argnames."
                )
            raise
        parts.append(Part.empty(labels, program, replications, settings.n_cells))
        parts[-1].check_fits_with(parts[0])
    return parts


def _unplaced(key: Array) -> Array:
    """Copy a key as a typed one that is tied to no mesh or device."""
    data, generator = (jax.random.key_data(key), jax.random.key_impl(key)) if is_key(key) else (key, None)
    return jax.random.wrap_key_data(jax.device_put(np.asarray(data)), impl=generator)


def _software() -> str:
    """All else that the program's digest depends on. Installs from git can differ under one version number."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    ours = digest(*(path.read_text(encoding="utf-8") for path in sources))[:12]
    return f"cops_jax {ours}, jax {jax.__version__}, {jax.default_backend()}"
