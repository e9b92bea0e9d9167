"""`save` and `load`. docs/formats/file-format.md describes the file.

A file holds the rows and choices of a fit, not its tables, and `load` fits again. So the format
stays the same when the algorithms change.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax._base import inputs
from cops_jax._core.bands import SCORES, Band, Boxes, Labels, Partition, Whole, assemble
from cops_jax._core.conformity import Sample
from cops_jax._core.density import Kernel, profile
from cops_jax._host.api.covariates import check_band
from cops_jax._host.stored.files import Archive, DamagedArchiveError, PathLike, open_archive, replacing, write_archive
from cops_jax._host.stored.states import fitted_rows

_FORMAT = "cops_jax.band"
_VERSION = 2
_ENTRIES: dict[str, Any] = {
    "score": str,
    "kernel": str | None,
    "partition": dict,
    "columns": list | None,
    "invalid": bool,
    "notes": dict,
}
_ADDED_IN_VERSION_2: dict[str, Any] = {"weighted": bool, "codes": list | None}


def save(path: PathLike, band: Band) -> None:
    """Write a band to one file, which appears whole or not at all. The file holds the fitted rows."""
    with replacing(path) as file:
        write_band(file, band, {})


def load(path: PathLike, *, kernel: Kernel | None = None) -> Band:
    """Read a band written by `save` or by the command line. This takes as long as the fit did.

    A file holds no code. If the band has your own `Kernel`, pass the same one as `kernel`.
    """
    return read_band(path, kernel)[0]


def write_band(file: BinaryIO, band: Band, notes: Mapping[str, Any]) -> None:
    """Write a band, with the command line's `notes`."""
    check_band(band)
    if inputs.is_traced(band):
        raise ValueError("A traced band has no values to save. Return it from the jitted function first.")
    partition = band.partition
    arrays = fitted_rows(band) | {"bounds": band.bounds}
    if isinstance(partition, Boxes):
        described = {"kind": "boxes", "dimensions": len(partition.edges), "columns": partition.columns}
        arrays |= {f"edges{j}": edges for j, edges in enumerate(partition.edges)}
    else:
        described = {"kind": "labels" if isinstance(partition, Labels) else "whole"}
    if isinstance(band.kernel, Kernel):
        arrays["kernel_samples"] = _sample_kernel(band.kernel)
    manifest = {
        "format": _FORMAT,
        "version": 1,
        "score": band.score,
        "kernel": band.kernel if isinstance(band.kernel, str) else None,
        "partition": described,
        "columns": band.columns,
        "invalid": bool(jax.device_get(band.invalid)),
        "notes": dict(notes),
    }
    if arrays["weight"] is not None or partition._codes is not None:  # Other bands open in older releases too.
        manifest |= {
            "version": 2,
            "weighted": arrays["weight"] is not None,
            "codes": inputs.write_codes(partition._codes),
        }
    present = {name: jax.device_get(array) for name, array in arrays.items() if array is not None}
    write_archive(file, manifest, present)


def _sample_kernel(kernel: Kernel) -> np.ndarray:
    with jax.transfer_guard("allow"), jax.numpy_dtype_promotion("standard"):
        return np.asarray(profile(kernel)(jnp.geomspace(0.01, 100, 256, dtype=jnp.float32)))


def read_band(path: PathLike, kernel: Kernel | None = None) -> tuple[Band, dict[str, Any]]:
    """A band and its notes."""
    try:
        with open_archive(path) as archive:
            manifest = archive.manifest
            _check_manifest(path, manifest)
            sample = _read_sample(archive, _read_kernel(path, archive, kernel))
            partition = _read_partition(archive, len(sample.h))
            bounds = _floats(archive, "bounds").astype(sample.y.dtype)
        columns = _names(manifest["columns"])
        codes = _read_codes(manifest.get("codes"), partition)
        _check_shapes(sample, partition._coded(codes), bounds, columns, manifest["score"])
        _check_rows(sample, partition.n_bins)
        if not manifest["invalid"]:  # A flagged band holds whatever it was given, and its sets are the whole line.
            _check_limits(sample, partition, bounds)
    except DamagedArchiveError as error:
        raise ValueError(
            f"{path} is not a cops_jax band, or is cut short or damaged: {error}. Copy it again, or refit and save."
        ) from error
    parts = partition, sample, bounds, np.bool_(manifest["invalid"])
    if any(jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype for array in jax.tree.leaves(parts)):
        raise ValueError(f"{path} holds a float64 band, and float64 is off here. First {inputs.X64_CURE}.")
    partition, sample, bounds, invalid = jax.device_put(parts)
    band = assemble(partition, sample, bounds, invalid, manifest["score"])
    return dataclasses.replace(band, partition=partition._coded(codes), columns=columns), manifest["notes"]


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise DamagedArchiveError(fault)


def _check_manifest(path: PathLike, manifest: dict[str, Any]) -> None:
    version: Any = manifest.get("version")
    _require(manifest.get("format") == _FORMAT and type(version) is int and version >= 1, "it has another format")
    if version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this cops_jax reads "
            f"({_VERSION}). Upgrade cops_jax."
        )
    for name, kind in (_ENTRIES | (_ADDED_IN_VERSION_2 if version > 1 else {})).items():
        _require(name in manifest and isinstance(manifest[name], kind), f"{name} is missing or has the wrong type")
    _require(manifest["score"] in SCORES, f"the score {manifest['score']!r} is unknown")


def _names(columns: Any) -> tuple[str, ...] | None:
    if columns is None:
        return None
    _require(isinstance(columns, list) and all(isinstance(name, str) for name in columns), "columns are not names")
    return tuple(columns)


def _read_codes(entries: Any, partition: Partition) -> inputs.Codes:
    try:
        codes = inputs.read_codes(entries)
    except ValueError as error:
        raise DamagedArchiveError(str(error)) from None
    counts = [len(set(code.labels)) for code in codes or () if isinstance(code, inputs.Names)]
    _require(
        counts == ([partition.n_bins] if codes and isinstance(partition, Labels) else []), "its labels suit no bins"
    )
    return codes


def _floats(archive: Archive, name: str) -> np.ndarray:
    array = archive[name]
    _require(array.dtype in (np.float32, np.float64), f"{name} is {array.dtype}, not float32 or float64")
    return array


def _read_sample(archive: Archive, kernel: str | Kernel) -> Sample:
    y: Any = _floats(archive, "y")
    h: Any = _floats(archive, "bandwidth").astype(y.dtype)
    _require(y.ndim == h.ndim == 1 and y.size and h.size, "y or bandwidth is empty or is not a vector")
    smooth: Any = [_floats(archive, name).astype(y.dtype) if name in archive else None for name in ("x", "x_bandwidth")]
    weight: Any = _floats(archive, "weight").astype(y.dtype) if archive.manifest.get("weighted") else None
    bins: Any = archive["bin"], archive.get("ranked_in")
    return Sample(smooth[0], y, bins[0], bins[1], h, smooth[1], kernel, weight)


def _read_partition(archive: Archive, n_bins: int) -> Partition:
    described = archive.manifest["partition"]
    kind = described.get("kind")
    dimensions = described.get("dimensions")
    if kind in ("labels", "whole"):
        return Labels(n_bins) if kind == "labels" else Whole()
    _require(kind == "boxes" and type(dimensions) is int and dimensions >= 1, "its partition is of no known kind")
    tables: list[Any] = []
    boxes = 1
    for j in range(dimensions):
        tables.append(edges := _floats(archive, f"edges{j}"))
        _require(edges.ndim and edges.shape[:-1] in ((), (boxes,)), f"edges{j} has the shape {edges.shape}")
        boxes *= edges.shape[-1] + 1
    return Boxes(tuple(tables), _names(described.get("columns")))


def _read_kernel(path: PathLike, archive: Archive, given: Kernel | None) -> str | Kernel:
    name = archive.manifest["kernel"]
    if name is not None and given is None:
        return name
    if name is not None:
        raise ValueError(f"{path} was fitted with the built-in kernel {name!r}. Leave out kernel=.")
    samples = _floats(archive, "kernel_samples")
    _require(samples.shape == (256,), f"kernel_samples has the shape {samples.shape}")
    if given is None or not np.allclose(_sample_kernel(given), samples, rtol=0, atol=1e-5):
        raise ValueError(f"{path} was fitted with a Kernel of your own. Pass that same one: load(path, kernel=...).")
    return given


def _check_shapes(
    sample: Sample, partition: Partition, bounds: np.ndarray, columns: tuple[str, ...] | None, score: str
) -> None:
    x = sample.x
    x_h = sample.x_h
    rows = sample.y.shape
    _require(bounds.shape == (2,), "bounds is not a pair")
    _require(len(sample.h) == partition.n_bins, "there is not one bandwidth for each bin")
    _require(sample.bin.shape == sample.rank_bins.shape == rows, "there is not one bin for each y")
    _require((x is None) == (x_h is None) == (score == "local"), f"x does not suit the {score} score")
    per_column: list[Any] = [columns, x_h, partition._codes]
    if x is not None and x_h is not None:
        _require(x_h.ndim == 1 and x_h.size and x.shape == rows + x_h.shape, f"x has the shape {x.shape}")
    if isinstance(partition, Boxes):
        per_column += [partition.edges, partition.columns]
    widths = {len(entries) for entries in per_column if entries is not None}
    _require(len(widths | ({1} if isinstance(partition, Labels) else set())) <= 1, "its numbers of columns disagree")


def _check_rows(sample: Sample, n_bins: int) -> None:
    for bins in (sample.bin, sample.rank_bins):
        _require(bins.dtype == np.int32, f"its bins are {bins.dtype}, not int32")
        _require(((bins >= 0) & (bins <= n_bins)).all(), "a row lies in a bin that does not exist")
    _require(((sample.rank_bins == sample.bin) | (sample.rank_bins == n_bins)).all(), "a row is in two bins")
    _require(all(np.isfinite(rows).all() for rows in jax.tree.leaves((sample.x, sample.y))), "a row is not finite")
    if sample.weight is not None:
        _require(sample.weight.shape == sample.y.shape, "there is not one weight for each y")
        _require((np.isfinite(sample.weight) & (sample.weight >= 0)).all(), "a weight is negative or not finite")
    widths = jax.tree.leaves((sample.h, sample.x_h))
    _require(all(inputs.is_usable_width(h).all() for h in widths), "a bandwidth is not a usable positive number")


def _check_limits(sample: Sample, partition: Partition, bounds: np.ndarray) -> None:
    _require(bounds[0] < bounds[1], f"the bounds {bounds.tolist()} are not in ascending order")
    used = sample.y[sample.bin < partition.n_bins]
    _require(((bounds[0] <= used) & (used <= bounds[1])).all(), "a y lies outside the bounds")
    for edges in partition.edges if isinstance(partition, Boxes) else ():
        ascending = not np.isnan(edges).any() and (edges[..., :-1] <= edges[..., 1:]).all()
        _require(ascending, "the edges of the bins are not in ascending order")
