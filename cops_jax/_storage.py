"""`save` and `load`. docs/file-format.md describes the file.

A file holds the rows and choices of a fit, not its tables, and `load` fits again. So the format
stays the same when the algorithms change.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from cops_jax import _inputs as inputs
from cops_jax._band import SCORES, Band, assemble
from cops_jax._files import DamagedArchiveError, PathLike, read_archive, replacing, write_archive
from cops_jax._kernels import Kernel, profile
from cops_jax._partitions import Boxes, Labels, Partition, Whole
from cops_jax._predict import check_band
from cops_jax._scores.base import Setting

_FORMAT = "cops_jax.band"
_VERSION = 1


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
    setting, partition = band._setting, band.partition
    arrays = {
        "y": setting.y,
        "x": setting.x,
        "bin": setting.bin,
        "ranked_in": setting.ranked_in,
        "bandwidth": setting.h,
        "x_bandwidth": setting.x_h,
        "bounds": band.bounds,
    }
    if isinstance(partition, Boxes):
        described = {"kind": "boxes", "dimensions": len(partition.edges), "columns": partition.columns}
        arrays |= {f"edges{j}": edges for j, edges in enumerate(partition.edges)}
    else:
        described = {"kind": "labels" if isinstance(partition, Labels) else "whole"}
    if isinstance(band.kernel, Kernel):
        arrays["kernel_samples"] = _sample_kernel(band.kernel)
    manifest = {
        "format": _FORMAT,
        "version": _VERSION,
        "score": band.score,
        "kernel": band.kernel if isinstance(band.kernel, str) else None,
        "partition": described,
        "columns": band.columns,
        "invalid": bool(band.invalid),
        "notes": dict(notes),
    }
    write_archive(file, manifest, {name: array for name, array in arrays.items() if array is not None})


def _sample_kernel(kernel: Kernel) -> jax.Array:
    return profile(kernel)(jnp.geomspace(0.01, 100, 256, dtype=jnp.float32))


def read_band(path: PathLike, kernel: Kernel | None = None) -> tuple[Band, dict[str, Any]]:
    """A band and its notes."""
    foreign = f"{path} is not a cops_jax band, or is cut short or damaged. Copy it again, or refit and save."
    try:
        manifest, arrays = read_archive(path)
    except DamagedArchiveError as error:
        raise ValueError(foreign) from error
    if manifest.get("format") != _FORMAT or not isinstance(manifest.get("version"), int):
        raise ValueError(foreign)
    if manifest["version"] > _VERSION:
        raise ValueError(
            f"{path} has format version {manifest['version']}, which is newer than this cops_jax reads "
            f"({_VERSION}). Upgrade cops_jax."
        )
    if any(jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype for array in arrays.values()):
        raise ValueError(f"{path} holds a float64 band, and float64 is off here. First {inputs.X64_CURE}.")
    try:
        partition = _read_partition(manifest["partition"], arrays)
        rows = arrays.get("x"), arrays["y"], arrays["bin"], arrays.get("ranked_in")
        given = _read_kernel(path, manifest["kernel"], arrays, kernel)
        setting = Setting(*rows, arrays["bandwidth"], arrays.get("x_bandwidth"), given)
        score, bounds, invalid = manifest["score"], arrays["bounds"], np.bool_(manifest["invalid"])
        if score not in SCORES or bounds.shape != (2,) or not _is_consistent(setting, partition, score):
            raise KeyError("arrays")
        columns, notes = _names(manifest["columns"]), dict(manifest["notes"])
    except (KeyError, TypeError, IndexError) as error:
        raise ValueError(foreign) from error
    return dataclasses.replace(assemble(partition, setting, bounds, invalid, score), columns=columns), notes


def _names(columns: list[str] | None) -> tuple[str, ...] | None:
    return None if columns is None else tuple(columns)


def _read_partition(described: dict[str, Any], arrays: dict[str, Any]) -> Partition:
    if described["kind"] == "boxes":
        return Boxes(tuple(arrays[f"edges{j}"] for j in range(described["dimensions"])), _names(described["columns"]))
    return {"labels": Labels(len(arrays["bandwidth"])), "whole": Whole()}[described["kind"]]


def _read_kernel(path: PathLike, name: str | None, arrays: dict[str, Any], given: Kernel | None) -> str | Kernel:
    if name is not None and given is None:
        return name
    if name is not None:
        raise ValueError(f"{path} was fitted with the built-in kernel {name!r}. Leave out kernel=.")
    if given is None or not np.allclose(_sample_kernel(given), arrays["kernel_samples"], rtol=0, atol=1e-5):
        raise ValueError(f"{path} was fitted with a Kernel of your own. Pass that same one: load(path, kernel=...).")
    return given


def _is_consistent(setting: Setting, partition: Partition, score: str) -> bool:
    rows, smooth = setting.y.shape, (setting.x, setting.x_h)
    if score == "local":
        fits = all(array is None for array in smooth)
    else:
        fits = setting.x is not None and setting.x_h is not None and setting.x.shape == rows + setting.x_h.shape
    labels = (setting.bin, setting.rank_bins)
    return (
        fits
        and len(rows) == 1
        and setting.h.shape == (partition.n_bins,)
        and all(a.shape == rows and a.dtype == np.int32 and ((a >= 0) & (a <= partition.n_bins)).all() for a in labels)
        and all(np.isfinite(array).all() for array in jax.tree.leaves(setting))
        and all(inputs.is_usable_width(h).all() for h in jax.tree.leaves((setting.h, setting.x_h)))
    )
