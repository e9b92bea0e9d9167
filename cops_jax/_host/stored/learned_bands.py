"""The codecs of a `LearnedBand`. Files and pickles hold the ranked rows' scores, and nothing of their densities."""

import dataclasses
from typing import Any, BinaryIO

import jax
import numpy as np

from cops_jax._base import inputs, padded_size, resized
from cops_jax._core.learned import LearnedBand, sort_scores
from cops_jax._host.files import Archive, PathLike, write_archive
from cops_jax._host.stored import entries
from cops_jax._host.stored.entries import require
from cops_jax.pickles import State

FORMAT = "cops_jax.learned_band"
_VERSION = 1
_ENTRIES: dict[str, Any] = {
    "density": str,
    "partition": dict,
    "bins": int,
    "columns": list | None,
    "codes": list | None,
    "weighted": bool,
    "invalid": bool,
}


def write(file: BinaryIO, band: LearnedBand) -> None:
    band = jax.device_get(band)
    described, edges = entries.describe_partition(band.partition)
    manifest = {
        "format": FORMAT,
        "version": _VERSION,
        "density": "curves" if band._outputs is None else "mixtures",
        "partition": described,
        "bins": band.partition.n_bins,
        "columns": band.columns,
        "codes": inputs.write_codes(band.partition._codes),
        "weighted": band._weight is not None,
        "invalid": bool(band.invalid),
    }
    rows = {"score": band._scores, "bin": band._ranked_in, "weight": band._weight}
    ranked = {name: column[: band.counts.sum()] for name, column in rows.items() if column is not None}
    write_archive(file, manifest, ranked | {"bounds": band.bounds} | edges)


def read(path: PathLike, archive: Archive) -> LearnedBand:
    manifest = archive.manifest
    entries.check_version(path, manifest, FORMAT, _VERSION)
    entries.check_entries(manifest, _ENTRIES)
    require(manifest["density"] in ("curves", "mixtures"), f"the density {manifest['density']!r} is unknown")
    partition = entries.read_partition(archive, manifest["bins"])
    require(1 <= partition.n_bins == manifest["bins"] < 2**31, "its number of bins does not suit its partition")
    codes = entries.read_codes(manifest["codes"], partition)
    columns = entries.read_names(manifest["columns"])
    entries.check_columns(partition._coded(codes), columns)

    scores = entries.read_floats(archive, "score")
    bins = archive["bin"]
    weight = entries.read_floats(archive, "weight").astype(scores.dtype) if manifest["weighted"] else None
    bounds = entries.read_floats(archive, "bounds").astype(scores.dtype)
    require(scores.ndim == 1 and bins.shape == scores.shape, "there is not one bin for each score")
    if manifest["density"] == "curves":
        require(((scores >= 0) & (scores <= 1)).all(), "a score lies outside [0, 1]")
        require(bounds.shape == (2,), "bounds is not a pair")
    else:
        require((scores < np.inf).all(), "a score is NaN or infinitely large")
        require(bounds.ndim == 2 and len(bounds) == 2 and bounds.size > 0, "bounds is not a pair for each output")
    entries.check_bins(bins, partition.n_bins)
    entries.check_weights(weight, scores.shape)
    if not manifest["invalid"]:
        entries.check_order(partition, bounds)

    size = padded_size(len(scores))
    rows = resized(scores, size), resized(bins, size, partition.n_bins), resized(weight, size)
    band = sort_scores(*entries.on_device(path, (partition, *rows, bounds, np.bool_(manifest["invalid"]))))
    return dataclasses.replace(band, partition=band.partition._coded(codes), columns=columns)


def as_state(band: LearnedBand) -> State:
    """The state of a band in a pickle."""
    return {
        "score": band._scores,
        "bin": band._ranked_in,
        "weight": band._weight,
        "partition": band.partition,
        "counts": band.counts,
        "bounds": band.bounds,
        "invalid": band.invalid,
        "columns": band.columns,
    }


def from_state(state: State) -> LearnedBand:
    return LearnedBand(
        partition=state["partition"],
        counts=state["counts"],
        bounds=state["bounds"],
        invalid=state["invalid"],
        _scores=state["score"],
        _ranked_in=state["bin"],
        _weight=state["weight"],
        columns=state["columns"],
        _float64=state["score"].dtype == np.float64,
    )
