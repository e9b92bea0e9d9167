"""The codec of a `TrainedModel`, for files and pickles: its arrays, by the names that stand here."""

from collections.abc import Callable
from typing import BinaryIO

import jax
import numpy as np

from cops_jax._base import AnyArray
from cops_jax._core.learner import Encoding, Ensemble, Hyperparameters, Learner, NetworkWeights, Process, learner_curves
from cops_jax._host.api.training import TrainedModel
from cops_jax._host.files import Archive, DamagedArchiveError, PathLike, write_archive
from cops_jax._host.stored import entries
from cops_jax.pickles import State

FORMAT = "cops_jax.trained_model"
_VERSION = 1


def _built(entry: Callable[[str], AnyArray]) -> Learner:
    """The learner whose arrays are the entries of these names."""

    def encoding(name: str) -> Encoding:
        return Encoding(knots=entry(f"{name}.knots"), unit=entry(f"{name}.unit"), has_gaps=entry(f"{name}.has_gaps"))

    def ensemble(name: str) -> Ensemble:
        weights = NetworkWeights(
            first=entry(f"{name}.weights0"),
            first_bias=entry(f"{name}.bias0"),
            second=entry(f"{name}.weights1"),
            second_bias=entry(f"{name}.bias1"),
            last=entry(f"{name}.weights2"),
            last_bias=entry(f"{name}.bias2"),
        )
        return Ensemble(weights, floor=entry(f"{name}.floor"))

    hyperparameters = Hyperparameters(
        inverse_lengths=entry("process.log_inverse_lengths"),
        amplitude=entry("process.log_amplitude"),
        slope=entry("process.log_slope"),
        noise=entry("process.log_noise"),
    )
    process = Process(
        hyperparameters,
        directions=entry("process.directions"),
        cuts=entry("process.cuts"),
        inputs=entry("process.inputs"),
        dual=entry("process.dual"),
    )
    return Learner(
        middle=entry("y.middle"),
        unit=entry("y.unit"),
        encoding=encoding("columns"),
        first=ensemble("first"),
        process=process,
        blend=entry("blend"),
        hint_encoding=encoding("hints"),
        residual_unit=entry("residual_unit"),
        second=ensemble("second"),
        shares=entry("shares"),
    )


def _arrays(model: TrainedModel) -> dict[str, AnyArray]:
    return dict(zip(jax.tree.leaves(_built(str)), jax.tree.leaves(model._learner), strict=True))


def write(file: BinaryIO, model: TrainedModel) -> None:
    if model._learner.encoding.knots.ndim != 2:
        raise ValueError("This is a batch of models. Pick one with jax.tree.map, or pickle them all.")
    write_archive(
        file, {"format": FORMAT, "version": _VERSION, "columns": model.columns}, jax.device_get(_arrays(model))
    )


def read(path: PathLike, archive: Archive) -> TrainedModel:
    entries.check_version(path, archive.manifest, FORMAT, _VERSION)
    learner = entries.on_device(path, _built(lambda name: entries.read_floats(archive, name)))
    columns = entries.read_names(archive.manifest.get("columns"))
    knots = learner.encoding.knots
    try:
        jax.eval_shape(learner_curves, learner, np.zeros((1, len(knots if columns is None else columns)), knots.dtype))
    except (IndexError, TypeError, ValueError) as error:
        raise DamagedArchiveError("the shapes of its arrays disagree") from error
    return TrainedModel(learner, columns)


def as_state(model: TrainedModel) -> State:
    """The state of a model in a pickle."""
    return _arrays(model) | {"columns": model.columns}


def from_state(state: State) -> TrainedModel:
    return TrainedModel(_built(state.__getitem__), state["columns"])
