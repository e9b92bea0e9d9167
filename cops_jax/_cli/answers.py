"""The columns that are written beside a table's rows, and how well they did where y is known."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from cops_jax._base.inputs.labels import MISSING_LABEL
from cops_jax._cli.predictors import Predictor
from cops_jax._cli.rows import Rows
from cops_jax._cli.showing import percent
from cops_jax._cli.tables import listed, note, with_flags_as_digits
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.learned import Regions
from cops_jax._host.devices import host_float64

_DRAWS = 512  # for a region's volume


class Answers(NamedTuple):
    """For each row of a table. One that got no set has nulls."""

    sets: pl.DataFrame
    predictions: pl.DataFrame
    report: str | None


def answer(
    predictor: Predictor, rows: Rows, x: pl.DataFrame, truth: pl.DataFrame | None, outputs: Sequence[str]
) -> Answers:
    """`x` is `rows.values` under the names that were fitted. `outputs` names the columns of y."""
    complete = rows.complete([] if predictor.takes_missing_values else rows.values.columns, "given no set")
    x = _with_fitted_categories(predictor, x, rows.table.path)
    y = np.full((len(x), max(len(outputs), 1)), np.nan) if truth is None else truth.to_numpy()
    x = x.filter(complete)
    y = y[complete]
    blocks = [slice(first, first + predictor.rows_at_once) for first in range(0, len(x), predictor.rows_at_once)]
    described = []
    covered = np.zeros(len(x), bool)
    predicted = []
    for block in blocks:
        found: Any = predictor.sets(x[block])
        is_several = isinstance(found, Regions)
        described.append(_region_columns(found, outputs) if is_several else set_columns(found))
        if truth is not None:
            covered[block] = found.contains(np.nan_to_num(y[block] if is_several else y[block, 0]))
        if (prediction := predictor.prediction(x[block])) is not None:
            names = [f"prediction_{name}" for name in outputs] if is_several else ["prediction"]
            predicted.append(pl.DataFrame(prediction.reshape(-1, len(names)), names, orient="row"))

    sets = pl.concat(described or [set_columns(_NO_SETS)], how="diagonal")
    known = ~np.isnan(y).any(axis=1)
    report = _report(sets.filter(known), covered[known], outputs, predictor.alpha) if known.any() else None
    if len(outputs) > 1 and known.any():  # The box does not tell.
        sets = sets.with_columns(covered=pl.Series(covered.astype(np.int64)).set(pl.Series(~known), None))
    predictions = _spread_out(pl.concat(predicted), complete) if predicted else pl.DataFrame()
    return Answers(_spread_out(sets, complete), predictions, report)


_NO_SETS = Sets(np.zeros((0, 1)), np.zeros((0, 1)), np.zeros(0, bool))  # type: ignore[arg-type]


def _spread_out(columns: pl.DataFrame, complete: np.ndarray) -> pl.DataFrame:
    places = pl.Series(complete.cumsum() - 1).set(pl.Series(~complete), None)
    return columns.select(pl.all().gather(places))


def set_columns(sets: Sets) -> pl.DataFrame:
    """`pieces`, `length` and the ends of each piece."""
    lower = np.asarray(sets.lower)
    upper = np.asarray(sets.upper)
    count = np.asarray(sets.count)
    columns: dict[str, Any] = {"pieces": count.astype(np.int64), "length": sizes(sets)}
    for piece in range(count.max(initial=1)):
        for name, ends in (("lower", lower), ("upper", upper)):
            columns[f"{name}_{piece + 1}"] = np.where(count > piece, ends[:, piece].astype(np.float64), np.nan)
    return pl.DataFrame(columns, nan_to_null=True)


def _region_columns(regions: Regions, outputs: Sequence[str]) -> pl.DataFrame:
    """`volume`, and the ends of the box around each region."""
    box = np.array(regions.box)
    box[(box[..., 0] > box[..., 1]).any(axis=1)] = np.nan
    columns = {"volume": sizes(regions)}
    for place, name in enumerate(outputs):
        columns[f"lower_{name}"] = box[:, place, 0]
        columns[f"upper_{name}"] = box[:, place, 1]
    return pl.DataFrame(columns, nan_to_null=True)


@host_float64()
def sizes(found: Sets | Regions) -> np.ndarray:
    """Each set's length, or an estimate of each region's volume."""
    return np.asarray(found.length if isinstance(found, Sets) else found.volume(jax.random.key(0), _DRAWS)[0], float)


def _with_fitted_categories(predictor: Predictor, x: pl.DataFrame, path: str) -> pl.DataFrame:
    """Labels as they were fitted: a model from Python may know them with margins. Any that is new is noted."""
    for fitted, column in zip(predictor.columns(x.width), x.get_columns(), strict=True):
        if fitted.labels is None:
            continue
        column = column.replace({label.strip(): label for label in fitted.labels if label.strip() not in fitted.labels})
        if set(fitted.labels) <= {"0", "1", MISSING_LABEL}:
            column = with_flags_as_digits(column)
        x = x.with_columns(column)
        if unseen := sorted(set(column.drop_nulls()) - set(fitted.labels)):
            note(
                f"Column {column.name!r} of {path} has categories that were not fitted, or were too rare to learn "
                f"from: {listed(unseen, 8)}. Letter case counts."
            )
    return x


def _report(sets: pl.DataFrame, covered: np.ndarray, outputs: Sequence[str], alpha: float) -> str:
    measure = "volume" if len(outputs) > 1 else "length"
    size = sets[measure].to_numpy()
    unbounded = f" {np.isinf(size).sum():,} are unbounded." if np.isinf(size).any() else ""
    return (
        f"Coverage of {', '.join(outputs)}: {covered.mean():.1%}, or {covered.sum():,} of {len(covered):,} rows, by "
        f"{percent(alpha)} sets.\nMean {measure} {size.mean():.4g}, median {np.median(size):.4g}.{unbounded}"
    )
