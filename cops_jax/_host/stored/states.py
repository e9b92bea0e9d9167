"""The plain state that each type of the core is pickled as. Its version is that of `cops_jax.pickles`."""

from cops_jax._base.inputs import read_codes, write_codes
from cops_jax._core import online
from cops_jax._core.bands import Band, Boxes, Labels, Partition, Whole
from cops_jax._core.density import Kernel
from cops_jax._core.learned import LearnedBand
from cops_jax._core.level_sets import Sets, trusted_sets
from cops_jax._core.scores import Ranks
from cops_jax._core.tuning.algorithm import Tuned
from cops_jax._host.api.curves import Curves, trusted_curves
from cops_jax._host.api.mixtures import Mixtures, trusted_mixtures
from cops_jax._host.api.online import Backtest
from cops_jax._host.api.regions import Regions
from cops_jax._host.api.training import TrainedModel
from cops_jax._host.stored import bands, ranks, streams, trained
from cops_jax.pickles import State, register, register_record

_TUNED = ("band", "bins", "candidates", "objective", "lengths", "grid", "ranked")


def register_core_types() -> None:
    """Have `pickle` write these types as plain state."""
    register("cops_jax.Band", [Band], bands.as_state, bands.from_state)
    register("cops_jax.Partition", [Whole, Labels, Boxes], _write_partition, _read_partition)
    register("cops_jax.Tuned", [Tuned], _write_tuned, _read_tuned)
    register("cops_jax.learned.LearnedBand", [LearnedBand], ranks.band_as_state, ranks.band_from_state)
    register("cops_jax.scores.Ranks", [Ranks], ranks.as_state, ranks.from_state)
    register("cops_jax.online.State", [online.State], streams.as_state, streams.from_state)
    register("cops_jax.online.Ticket", [online.Ticket], streams.ticket_as_state, streams.ticket_from_state)
    register_record("cops_jax.Kernel", Kernel, "function radius")
    register_record("cops_jax.Sets", Sets, "lower upper merged", trusted_sets)
    register("cops_jax.learned.Curves", [Curves], _write_curves, _read_curves)
    register("cops_jax.learned.TrainedModel", [TrainedModel], trained.as_state, trained.from_state)
    register_record("cops_jax.learned.Mixtures", Mixtures, "weights means roots df", trusted_mixtures)
    register_record("cops_jax.learned.Regions", Regions, "density level bounds names")
    register_record("cops_jax.online.Backtest", Backtest, "sets state")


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


def _write_curves(curves: Curves) -> State:
    return {"nodes": curves.nodes, "values": curves.values, "slack": curves._slack}


def _read_curves(state: State) -> Curves:
    return trusted_curves(state["nodes"], state["values"], slack=state.get("slack", 0.0))


def _write_tuned(tuned: Tuned) -> State:
    return {name: getattr(tuned, name) for name in _TUNED} | {"shares": tuned._shares, "relative": tuned._relative}


def _read_tuned(state: State) -> Tuned:
    return Tuned(**{name: state[name] for name in _TUNED}, _shares=state["shares"], _relative=state["relative"])
