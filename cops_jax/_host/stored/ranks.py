"""The codecs of `Ranks`, and of a `LearnedBand`, which adds bounds. They hold the scores, and nothing of a model.

A band's scores are stored negated, so that a larger one is more typical.
"""

from typing import Any, BinaryIO

import jax
import numpy as np

from cops_jax._base import AnyArray, inputs, padded_size, resized, to_device
from cops_jax._core.learned import LearnedBand
from cops_jax._core.scores import Ranks
from cops_jax._host.files import Archive, PathLike, write_archive
from cops_jax._host.stored import entries
from cops_jax._host.stored.entries import require
from cops_jax.pickles import State

_OF_RANKS = "cops_jax.ranks"
_OF_A_BAND = "cops_jax.learned_band"
FORMATS = {_OF_RANKS: 1, _OF_A_BAND: 2}  # and the newest version of each
_ENTRIES: dict[str, Any] = {
    "partition": dict,
    "bins": int,
    "columns": list | None,
    "codes": list | None,
    "weighted": bool,
    "invalid": bool,
}


def write(file: BinaryIO, ranks: Ranks) -> None:
    ranks = jax.device_get(ranks)
    described, edges = entries.describe_partition(ranks.partition)
    manifest = {
        "format": _OF_RANKS,
        "version": 1,
        "partition": described,
        "bins": ranks.partition.n_bins,
        "columns": ranks.columns,
        "codes": inputs.write_codes(ranks.partition._codes),
        "weighted": ranks._weight is not None,
        "invalid": bool(ranks.invalid),
    }
    is_ranked = ranks._ranked_in < ranks.partition.n_bins
    rows = {"score": ranks._scores, "bin": ranks._ranked_in, "weight": ranks._weight}
    arrays = {name: column[is_ranked] for name, column in rows.items() if column is not None}
    if isinstance(ranks, LearnedBand):
        arrays |= {"score": -arrays["score"], "bounds": ranks.bounds}
        density = "curves" if ranks._outputs is None else "mixtures"
        density = density if _suit(density, arrays["score"]) else "any"
        manifest |= {"format": _OF_A_BAND, "version": 2 if density == "any" else 1, "density": density}
    else:
        manifest["entries"] = ranks._entries
    write_archive(file, manifest, arrays | edges)


def _suit(density: str, stored: AnyArray) -> bool:
    """Whether these can be the stored scores of that kind of density."""
    if density == "curves":
        return bool(((stored >= 0) & (stored <= 1)).all())
    return bool((stored < np.inf).all()) if density == "mixtures" else density == "any"


def read(path: PathLike, archive: Archive) -> Ranks:
    manifest = archive.manifest
    form = manifest["format"]
    entries.check_version(path, manifest, form, FORMATS[form])
    entries.check_entries(manifest, _ENTRIES)
    partition = entries.read_partition(archive, manifest["bins"])
    require(1 <= partition.n_bins == manifest["bins"] < 2**31, "its number of bins does not suit its partition")
    codes = entries.read_codes(manifest["codes"], partition)
    columns = entries.read_names(manifest["columns"])
    entries.check_columns(partition._coded(codes), columns)

    scores = entries.read_floats(archive, "score")
    bins = archive["bin"]
    weight = entries.read_floats(archive, "weight").astype(scores.dtype) if manifest["weighted"] else None
    require(scores.ndim and bins.shape == scores.shape[:1], "there is not one bin for each score")
    bounds = _read_bounds(archive, scores) if form == _OF_A_BAND else None
    require(all(scores.shape[1:]) and not np.isnan(scores).any(), "a score is NaN or missing")
    entries.check_bins(bins, partition.n_bins)
    entries.check_weights(weight, bins.shape)
    if not manifest["invalid"]:
        entries.check_order(partition, np.array([-np.inf, np.inf]) if bounds is None else bounds)

    size = padded_size(len(scores))
    arrays = {
        "partition": partition,
        "counts": np.bincount(bins, minlength=partition.n_bins + 1)[:-1].astype(np.int32),
        "invalid": np.bool_(manifest["invalid"]),
        "score": resized(scores, size),
        "bin": resized(bins, size, partition.n_bins),
        "weight": resized(weight, size),
        "bounds": bounds,
    }
    state = entries.on_device(path, arrays) | {
        "columns": columns,
        "entries": entries.read_names(manifest.get("entries")),
    }
    state["partition"] = state["partition"]._coded(codes)
    return from_state(state) if bounds is None else band_from_state(state)


def _read_bounds(archive: Archive, scores: np.ndarray) -> np.ndarray:
    """A band's bounds, once they and its scores are found to suit its density."""
    entries.check_entries(archive.manifest, {"density": str})
    density = archive.manifest["density"]
    require(density in ("curves", "mixtures", "any"), f"the density {density!r} is unknown")
    require(scores.ndim == 1, "there is not one bin for each score")
    require(_suit(density, scores), "a score lies outside [0, 1]" if density == "curves" else "a score is too large")
    bounds = entries.read_floats(archive, "bounds").astype(scores.dtype)
    axes = {"curves": (1,), "mixtures": (2,), "any": (1, 2)}[density]
    require(bounds.ndim in axes and len(bounds) == 2 and bounds.size > 0, "bounds is not a pair for each output")
    return bounds


def as_state(ranks: Ranks) -> State:
    """The state of ranks in a pickle."""
    return {
        "score": ranks._scores,
        "bin": ranks._ranked_in,
        "weight": ranks._weight,
        "partition": ranks.partition,
        "counts": ranks.counts,
        "invalid": ranks.invalid,
        "columns": ranks.columns,
        "entries": ranks._entries,
    }


def from_state(state: State) -> Ranks:
    return Ranks(
        partition=state["partition"],
        counts=state["counts"],
        invalid=state["invalid"],
        _scores=state["score"],
        _ranked_in=state["bin"],
        _weight=state["weight"],
        columns=state["columns"],
        _float64=state["score"].dtype == np.float64,
        _entries=state.get("entries"),
    )


def band_as_state(band: LearnedBand) -> State:
    """The state of a band in a pickle."""
    state = as_state(band) | {"score": _negated(band._scores), "bounds": band.bounds}
    del state["entries"]
    return state


def band_from_state(state: State) -> LearnedBand:
    return LearnedBand._of(from_state(state | {"score": _negated(state["score"])}), state["bounds"])


def _negated(scores: AnyArray) -> AnyArray:
    """Minus the scores. JAX would round float64 ones while that is off, so those stay with NumPy."""
    if inputs.is_traced(scores):
        return -scores
    negated = -np.asarray(jax.device_get(scores))
    stays = isinstance(scores, np.ndarray) or jax.dtypes.canonicalize_dtype(scores.dtype) != scores.dtype
    return negated if stays else to_device(negated)
