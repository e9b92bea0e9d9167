"""`save` and `load`, which hand each kind of object to the codec of its file."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias

from cops_jax._base import is_traced
from cops_jax._core.bands import Band
from cops_jax._core.density import Kernel
from cops_jax._core.online import State
from cops_jax._core.scores import Ranks
from cops_jax._host.api.covariates import check_band
from cops_jax._host.api.training import TrainedModel
from cops_jax._host.files import DamagedArchiveError, PathLike, open_archive, replacing
from cops_jax._host.stored import bands, ranks, streams, trained
from cops_jax._host.stored.entries import JOB_FORMAT, MODEL_FORMAT

if TYPE_CHECKING:
    from cops_jax.sklearn import COPSRegressor

Saveable: TypeAlias = "Band | Ranks | TrainedModel | State | COPSRegressor"


def save(path: PathLike, band: Saveable) -> None:
    """Write a band, a stream's state or a model to one file, which appears whole or not at all.

    The file holds plain arrays and no code, and every later release opens it. It holds the fitted rows, or their
    scores, so share it only with those who may see them.

    Args:
        path: where to write.
        band: a `Band`, a `LearnedBand`, `scores.Ranks`, a `learned.TrainedModel`, an `online.State`, or a fitted
            `COPSRegressor` with the built-in model.
    """
    with replacing(path) as file:
        write(file, band, {})


def load(path: PathLike, *, kernel: Kernel | None = None) -> Saveable:
    """Read what `save` or the command line wrote. It is of the kind that was saved.

    A `Band` is fitted again, which takes as long as at first. A model trains nothing again, and needs the `sklearn`
    extra. A file holds no code, so if the band has your own `Kernel`, pass the same one as `kernel`.
    """
    return read(path, kernel)[0]


def write(file: BinaryIO, fitted: Saveable, notes: Mapping[str, Any]) -> None:
    """Write to an open file. That of a `Band` or a model also holds the command line's `notes`."""
    if isinstance(fitted, State):
        streams.write(file, fitted)
        return
    if hasattr(fitted, "predict_set"):
        from cops_jax.sklearn import _model_file  # It needs an extra.

        _model_file.write(file, fitted, notes)
        return
    if not isinstance(fitted, TrainedModel):
        check_band(fitted, Ranks if isinstance(fitted, Ranks) else Band)
    if is_traced(fitted):
        raise ValueError("A traced band or model has no values to save. Return it from the jitted function first.")
    if isinstance(fitted, TrainedModel):
        trained.write(file, fitted)
    elif isinstance(fitted, Ranks):
        ranks.write(file, fitted)
    else:
        bands.write(file, fitted, notes)


def read(path: PathLike, kernel: Kernel | None = None) -> tuple[Saveable, dict[str, Any]]:
    """Read what a file holds, and its notes."""
    form = None
    try:
        with open_archive(path) as archive:
            form = archive.manifest.get("format")
            if form == JOB_FORMAT:
                raise ValueError(
                    f"{path} holds a daily job. Give it to `cops-jax backtest --state` or frames.backtest."
                )
            if form not in (*ranks.FORMATS, streams.FORMAT, trained.FORMAT, MODEL_FORMAT):
                return bands.read(path, archive, kernel), archive.manifest["notes"]
            if kernel is not None:
                raise ValueError(f"{path} holds no band with a kernel of your own. Leave out kernel=.")
            if form == MODEL_FORMAT:
                from cops_jax.sklearn import _model_file  # It needs an extra.

                return _model_file.read(path, archive), archive.manifest["notes"]
            return {streams.FORMAT: streams, trained.FORMAT: trained}.get(form, ranks).read(path, archive), {}
    except DamagedArchiveError as error:
        kind = "model" if form in (MODEL_FORMAT, trained.FORMAT) else "band"
        raise ValueError(
            f"{path} is not a cops_jax {kind}, or is cut short or damaged: {error}. Copy it again, or refit and save."
        ) from error
