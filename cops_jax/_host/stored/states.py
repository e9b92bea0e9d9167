"""The plain state that each type of the core is pickled as. A band keeps its rows and choices, and is fitted again."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from cops_jax._base import is_traced, resized
from cops_jax._base.inputs import read_codes, write_codes
from cops_jax._core import online
from cops_jax._core.bands import Band, Boxes, Labels, Partition, Trend, Whole, assemble
from cops_jax._core.conformity import Sample
from cops_jax._core.density import Kernel
from cops_jax._core.learned import Curves, LearnedBand, trusted_curves
from cops_jax._core.learned.several import Mixtures, trusted_mixtures
from cops_jax._core.level_sets import Sets, trusted_sets
from cops_jax._core.tuning.tuned import Tuned
from cops_jax._host.api.learned import Regions
from cops_jax._host.api.online import Backtest
from cops_jax._host.devices import float64, host_float64
from cops_jax._host.stored import streams
from cops_jax.pickles import State, register, register_record

_ROWS = ("x", "y", "bin", "ranked_in", "weight", "bandwidth", "x_bandwidth")
_TUNED = ("band", "bins", "candidates", "objective", "lengths", "grid", "ranked")


def register_core_types() -> None:
    """Have `pickle` write these types as plain state."""
    register("cops_jax.Band", [Band], _write_band, _read_band)
    register("cops_jax.Partition", [Whole, Labels, Boxes], _write_partition, _read_partition)
    register("cops_jax.Tuned", [Tuned], _write_tuned, _read_tuned)
    register("cops_jax.Sets", [Sets], _write_sets, _read_sets)
    register("cops_jax.learned.LearnedBand", [LearnedBand], _write_learned_band, _read_learned_band)
    register("cops_jax.learned.Curves", [Curves], vars, lambda state: trusted_curves(**state))
    register("cops_jax.learned.Mixtures", [Mixtures], vars, lambda state: trusted_mixtures(**state))
    register("cops_jax.learned.Regions", [Regions], vars, lambda state: Regions(**state))
    register("cops_jax.online.State", [online.State], _write_stream, _read_stream)
    register("cops_jax.online.Ticket", [online.Ticket], streams.ticket_as_arrays, streams.ticket_from)
    register_record("cops_jax.online.Backtest", Backtest)
    register("cops_jax.Kernel", [Kernel], _write_kernel, lambda state: Kernel(**state))


def _write_band(band: Band) -> State:
    sample = band._sample
    batch = np.shape(band.invalid)
    if not hasattr(sample.y, "__array__") or sample.y.shape[:-1] != batch:
        raise ValueError(
            "Only a band of arrays, with any batch axes first, can be pickled. Pickle it as fit or "
            "vmap(..., out_axes=0) returns it."
        )
    choices = ("partition", "bounds", "invalid", "score", "kernel", "columns")
    trend = None if band._trend is None else vars(band._trend)
    others = {"trend": trend, "lattice": band._on_lattice}
    return fitted_rows(band) | {name: getattr(band, name) for name in choices} | others


def fitted_rows(band: Band) -> State:
    """The rows and bandwidths of a band, or of a batch of them, without the padding at the end."""
    sample = band._sample
    axis = np.ndim(band.invalid)
    rows = sample.x, sample.y, sample.bin, sample.ranked_in, sample.weight
    if not is_traced(band):
        used = np.nonzero(jax.device_get(sample.bin) < band.partition.n_bins)[-1]
        with float64():
            rows = resized(rows, int(used.max(initial=0)) + 1, axis=axis)
    return dict(zip(_ROWS, (*rows, sample.h, sample.x_h), strict=True))


def _read_band(state: State) -> Band:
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
    trend = Trend(**state["trend"]) if state.get("trend") else None
    return dataclasses.replace(band, columns=state["columns"], _trend=trend)


def _write_learned_band(band: LearnedBand) -> State:
    rows = {"score": band._scores, "bin": band._ranked_in, "weight": band._weight}
    return rows | {name: getattr(band, name) for name in ("partition", "counts", "bounds", "invalid", "columns")}


def _read_learned_band(state: State) -> LearnedBand:
    names = "partition", "counts", "bounds", "invalid", "score", "bin", "weight", "columns"
    fields: list[Any] = [*(state[name] for name in names), state["score"].dtype == np.float64]
    return LearnedBand(*fields)


def _write_stream(stream: online.State) -> State:
    return streams.state_as_arrays(stream) | {"partition": stream.partition, "max_intervals": stream._max_intervals}


def _read_stream(state: State) -> online.State:
    return streams.state_from(state, state["partition"], state["max_intervals"])


def _write_partition(partition: Partition) -> State:
    return _write_bins(partition) | {"codes": write_codes(partition._codes)}


def _read_partition(state: State) -> Partition:
    return _read_bins(state)._coded(read_codes(state.get("codes")))


def _write_bins(partition: Partition) -> State:
    if isinstance(partition, Boxes):
        return {"kind": "boxes", "edges": partition.edges, "columns": partition.columns, "even": partition.even}
    return {"kind": "labels", "n_labels": partition.n_bins} if isinstance(partition, Labels) else {"kind": "whole"}


def _read_bins(state: State) -> Partition:
    if state["kind"] == "boxes":
        return Boxes(state["edges"], state["columns"], state["even"])
    return Labels(state["n_labels"]) if state["kind"] == "labels" else Whole()


def _write_tuned(tuned: Tuned) -> State:
    return {name: getattr(tuned, name) for name in _TUNED} | {"shares": tuned._shares, "relative": tuned._relative}


def _read_tuned(state: State) -> Tuned:
    return Tuned(**{name: state[name] for name in _TUNED}, _shares=state["shares"], _relative=state["relative"])


def _write_sets(sets: Sets) -> State:
    return {"lower": sets.lower, "upper": sets.upper, "merged": sets.merged}


def _read_sets(state: State) -> Sets:
    return trusted_sets(state["lower"], state["upper"], state["merged"])


def _write_kernel(kernel: Kernel) -> State:
    return {"function": kernel.function, "radius": kernel.radius}
