"""The codecs of a `Band`: its file, which docs/reference/file-format.md describes, and its state in a pickle.

Both hold the rows and choices of a fit, not its tables, and reading fits again. So the formats stay the same when the
algorithms change.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base import AnyArray, inputs, is_traced, resized
from cops_jax._core.bands import SCORES, Band, Boxes, Partition, Trend, assemble
from cops_jax._core.conformity import Sample
from cops_jax._core.density import Kernel, profile
from cops_jax._host.devices import float64, host_float64
from cops_jax._host.files import Archive, PathLike, write_archive
from cops_jax._host.stored import entries
from cops_jax._host.stored.entries import require
from cops_jax.pickles import State

FORMAT = "cops_jax.band"
_VERSION = 4
_ENTRIES: dict[str, Any] = {
    "score": str,
    "kernel": str | None,
    "partition": dict,
    "columns": list | None,
    "invalid": bool,
    "notes": dict,
}
_ROWS = ("x", "y", "bin", "ranked_in", "weight", "bandwidth", "x_bandwidth")
_ADDED_IN_VERSION_2: dict[str, Any] = {"weighted": bool, "codes": list | None}


def write(file: BinaryIO, band: Band, notes: Mapping[str, Any]) -> None:
    """Write a band's file, with the command line's `notes`."""
    partition = band.partition
    described, edges = entries.describe_partition(partition)
    arrays = _fitted_rows(band) | {"bounds": band.bounds} | edges
    if isinstance(band.kernel, Kernel):
        arrays["kernel_samples"] = _sample_kernel(band.kernel)
    manifest = {
        "format": FORMAT,
        "version": 1,
        "score": band.score,
        "kernel": band.kernel if isinstance(band.kernel, str) else None,
        "partition": described,
        "columns": band.columns,
        "invalid": bool(jax.device_get(band.invalid)),
        "notes": dict(notes),
    }
    if band._on_lattice:
        manifest["lattice"] = True
    # A file has the lowest version that can hold its band, so that older releases open as many as they can.
    if any(part is not None for part in (arrays["weight"], partition._codes, band._trend)):
        manifest |= {
            "version": 2,
            "weighted": arrays["weight"] is not None,
            "codes": inputs.write_codes(partition._codes),
        }
    if band._trend is not None:
        manifest |= {"version": 3 if band._trend.scale is None else 4, "trend": entries.describe_trend(band._trend)}
    present = {name: jax.device_get(array) for name, array in arrays.items() if array is not None}
    write_archive(file, manifest, present)


def _sample_kernel(kernel: Kernel) -> np.ndarray:
    with jax.transfer_guard("allow"), jax.numpy_dtype_promotion("standard"):
        return np.asarray(profile(kernel)(jnp.geomspace(0.01, 100, 256, dtype=jnp.float32)))


def read(path: PathLike, archive: Archive, kernel: Kernel | None) -> Band:
    """Read a band's file. `kernel` is the user's own, if the band has one."""
    manifest = archive.manifest
    _check_manifest(path, manifest)
    sample = _read_sample(archive, _read_kernel(path, archive, kernel))
    partition = entries.read_partition(archive, len(sample.h))
    bounds = entries.read_floats(archive, "bounds").astype(sample.y.dtype)
    columns = entries.read_names(manifest["columns"])
    codes = entries.read_codes(manifest.get("codes"), partition)
    _check_shapes(sample, partition._coded(codes), bounds, columns, manifest["score"])
    _check_rows(sample, partition.n_bins)
    on_lattice = manifest.get("lattice", False)
    can_be = manifest["score"] == "local" and manifest["kernel"] == "gaussian" and sample.weight is None
    require(on_lattice is False or (on_lattice is True and can_be), "its entry 'lattice' does not suit the band")
    trend = _read_trend(manifest, partition) if manifest["version"] > 2 else None
    if not manifest["invalid"]:  # A flagged band holds whatever it was given, and its sets are the whole line.
        entries.check_order(partition, bounds)
        require(trend is not None or _is_within(bounds, sample), "a y lies outside the bounds")
    parts = partition, sample, bounds, np.bool_(manifest["invalid"]), trend
    partition, sample, bounds, invalid, trend = entries.on_device(path, parts)
    band = assemble(partition, sample, bounds, invalid, manifest["score"], on_lattice=on_lattice)
    return dataclasses.replace(band, partition=partition._coded(codes), columns=columns, _trend=trend)


def _check_manifest(path: PathLike, manifest: dict[str, Any]) -> None:
    entries.check_version(path, manifest, FORMAT, _VERSION)
    entries.check_entries(manifest, _ENTRIES | (_ADDED_IN_VERSION_2 if manifest["version"] > 1 else {}))
    require(manifest["score"] in SCORES, f"the score {manifest['score']!r} is unknown")


def _read_sample(archive: Archive, kernel: str | Kernel) -> Sample:
    y: Any = entries.read_floats(archive, "y")
    h: AnyArray = entries.read_floats(archive, "bandwidth").astype(y.dtype)
    require(y.ndim == h.ndim == 1 and y.size and h.size, "y or bandwidth is empty or is not a vector")
    smooth: Any = [
        entries.read_floats(archive, name).astype(y.dtype) if name in archive else None for name in ("x", "x_bandwidth")
    ]
    weight: AnyArray = (
        entries.read_floats(archive, "weight").astype(y.dtype) if archive.manifest.get("weighted") else None
    )
    bins: Any = archive["bin"], archive.get("ranked_in")
    return Sample(smooth[0], y, bins[0], bins[1], h, smooth[1], kernel, weight)


def _read_kernel(path: PathLike, archive: Archive, given: Kernel | None) -> str | Kernel:
    name = archive.manifest["kernel"]
    if name is not None and given is None:
        return name
    if name is not None:
        raise ValueError(f"{path} was fitted with the built-in kernel {name!r}. Leave out kernel=.")
    samples = entries.read_floats(archive, "kernel_samples")
    require(samples.shape == (256,), f"kernel_samples has the shape {samples.shape}")
    if given is None or not np.allclose(_sample_kernel(given), samples, rtol=0, atol=1e-5):
        raise ValueError(f"{path} was fitted with a Kernel of your own. Pass that same one: load(path, kernel=...).")
    return given


def _check_shapes(
    sample: Sample, partition: Partition, bounds: np.ndarray, columns: tuple[str, ...] | None, score: str
) -> None:
    x = sample.x
    x_h = sample.x_h
    rows = sample.y.shape
    require(bounds.shape == (2,), "bounds is not a pair")
    require(len(sample.h) == partition.n_bins, "there is not one bandwidth for each bin")
    require(sample.bin.shape == sample.rank_bins.shape == rows, "there is not one bin for each y")
    require((x is None) == (x_h is None) == (score == "local"), f"x does not suit the {score} score")
    if x is not None and x_h is not None:
        require(x_h.ndim == 1 and x_h.size and x.shape == rows + x_h.shape, f"x has the shape {x.shape}")
    entries.check_columns(partition, columns, x_h)


def _check_rows(sample: Sample, n_bins: int) -> None:
    for bins in (sample.bin, sample.rank_bins):
        entries.check_bins(bins, n_bins)
    require(((sample.rank_bins == sample.bin) | (sample.rank_bins == n_bins)).all(), "a row is in two bins")
    require(all(np.isfinite(rows).all() for rows in jax.tree.leaves((sample.x, sample.y))), "a row is not finite")
    entries.check_weights(sample.weight, sample.y.shape)
    widths = jax.tree.leaves((sample.h, sample.x_h))
    require(all(inputs.is_usable_width(h).all() for h in widths), "a bandwidth is not a usable positive number")


def _is_within(bounds: np.ndarray, sample: Sample) -> bool:
    used = sample.y[sample.bin < sample.n_bins]
    return bool(((bounds[0] <= used) & (used <= bounds[1])).all())


def _read_trend(manifest: dict[str, Any], partition: Partition) -> Trend:
    require(isinstance(partition, Boxes), "it has a trend, but no boxes of x")
    assert isinstance(partition, Boxes)
    return entries.read_trend(manifest.get("trend"), len(partition.edges))


def as_state(band: Band) -> State:
    """The state of a band in a pickle, or of a batch of bands."""
    sample = band._sample
    batch = np.shape(band.invalid)
    if not hasattr(sample.y, "__array__") or sample.y.shape[:-1] != batch:
        raise ValueError(
            "Only a band of arrays, with any batch axes first, can be pickled. Pickle it as fit or "
            "vmap(..., out_axes=0) returns it."
        )
    choices = ("partition", "bounds", "invalid", "score", "kernel", "columns")
    trend = None if band._trend is None else entries.trend_arrays(band._trend)
    others = {"trend": trend, "lattice": band._on_lattice}
    return _fitted_rows(band) | {name: getattr(band, name) for name in choices} | others


def _fitted_rows(band: Band) -> State:
    """The rows and bandwidths of a band, or of a batch of them, without the padding at the end."""
    sample = band._sample
    axis = np.ndim(band.invalid)
    rows = sample.x, sample.y, sample.bin, sample.ranked_in, sample.weight
    if not is_traced(band):
        used = np.nonzero(jax.device_get(sample.bin) < band.partition.n_bins)[-1]
        with float64():
            rows = resized(rows, int(used.max(initial=0)) + 1, axis=axis)
    return dict(zip(_ROWS, (*rows, sample.h, sample.x_h), strict=True))


def from_state(state: State) -> Band:
    """The band that has this state. It has NumPy's arrays if the state has."""
    if isinstance(state["y"], jax.Array):
        return _refit(state)
    with host_float64():
        return jax.tree.map(np.array, _refit(state))


def _refit(state: State) -> Band:
    """Score the rows again, for one band or a batch of them."""
    names = "x", "y", "bin", "ranked_in", "bandwidth", "x_bandwidth", "kernel", "weight"
    rows: list[Any] = [state.get(name) for name in names]
    sample = Sample(*rows)
    refit = functools.partial(assemble, score=state["score"], on_lattice=state.get("lattice", False))
    for _ in np.shape(state["invalid"]):
        refit = jax.vmap(refit)
    band = refit(state["partition"], sample, state["bounds"], state["invalid"])
    trend = entries.trend_from(state["trend"]) if state.get("trend") else None
    return dataclasses.replace(band, columns=state["columns"], _trend=trend)
