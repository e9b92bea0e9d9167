"""What a band or a model says of a table's rows: the columns that it takes and adds, and how well those did."""

import dataclasses
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import numpy as np
import polars as pl

import cops_jax as cops
from cops_jax._base import inputs
from cops_jax._base.inputs.labels import MISSING_LABEL
from cops_jax._cli.outputs import percent
from cops_jax._cli.rows import FileRows
from cops_jax._cli.tables import Kind, listed, note, with_flags_as_digits
from cops_jax._core.bands import Band, Trend
from cops_jax._core.level_sets import Sets
from cops_jax._host.added_columns import set_columns
from cops_jax._host.api.covariates import read_x
from cops_jax._host.api.predict import predict_quietly
from cops_jax._host.api.regions import Regions
from cops_jax._host.devices import host_float64
from cops_jax._host.possible_values import Guess, Support, without_minor_gaps
from cops_jax._host.promises import Promise, promise_of_band
from cops_jax._host.stored.entries import describe_trend

_DRAWS = 512  # for a region's volume
_FEWEST_ROWS_FOR_A_REPORT = 20


class FittedColumn(NamedTuple):
    """What one column of x held."""

    kind: Kind
    time: str | None = None  # such as "dates"
    labels: list[str] | None = None  # those that a model knows


@dataclasses.dataclass(frozen=True)
class BandPredictor:
    fitted: Band
    alpha: float
    trend: Trend | None  # A band from `cops.save` or an earlier release has none, and so no point prediction.
    guess: Guess | None = None  # of the values that y can take.
    joins_pieces: bool = False  # whether gaps that save little are closed

    takes_missing_values: ClassVar = False
    rows_at_once: ClassVar = 2**18

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.fitted.columns

    def columns(self, given: int) -> list[FittedColumn]:
        """What each column of x must hold.

        A band that was fitted on arrays takes as many columns as are `given`, and checks that itself.
        """
        codes = self.fitted.partition._codes or [None] * (len(self.names) if self.names else given)
        return list(map(_column_of, codes))

    def sets(self, x: pl.DataFrame) -> Sets:
        return self.shown(self.fitted, x)

    @host_float64()
    def shown(self, band: Band, x: Any) -> Sets:
        """The sets of the fitted band, or of its twin that takes dates as numbers."""

        def at(alpha: np.ndarray) -> Sets:
            predict = cops.predict if alpha == self.alpha else predict_quietly  # A warning must name the user's alpha.
            return jax.tree.map(np.asarray, predict(band, x, float(alpha)))

        if self.guess is None:
            return at(np.asarray(self.alpha))
        found = self.guess.sets(
            at, np.asarray(self.alpha), lambda: np.asarray(band.partition.assign(x)), np.asarray(band.bounds)
        )
        return without_minor_gaps(found, is_whole=self.guess.support.is_whole) if self.joins_pieces else found

    @host_float64()
    def bins(self, x: pl.DataFrame) -> np.ndarray:
        return np.asarray(self.fitted.partition.assign(x))

    @property
    def support(self) -> Support:
        return (Support() if self.guess is None else self.guess.support).within(jax.device_get(self.fitted.bounds))

    def promise(self) -> Promise:
        return promise_of_band(self.fitted, self.alpha, None if self.trend is None else self.support)

    @host_float64()
    def prediction(self, x: pl.DataFrame) -> np.ndarray | None:
        if self.trend is None:
            return None
        return np.asarray(self.trend(read_x(self.fitted, x, stacklevel=1))).clip(self.support.low, self.support.high)

    def as_notes(self) -> dict[str, Any]:
        notes = {"alpha": self.alpha, "trend": self.trend and describe_trend(self.trend)}
        return (
            notes
            if self.guess is None
            else notes | {"support": self.guess.as_notes(), "joins_pieces": self.joins_pieces}
        )


def _column_of(code: inputs.Code) -> FittedColumn:
    if isinstance(code, inputs.Clock):
        return FittedColumn(Kind.TIMES, code.kind)
    return FittedColumn(Kind.NUMBERS if code is None else Kind.LABELS)


@dataclasses.dataclass(frozen=True)
class ModelPredictor:
    fitted: Any  # a `COPSRegressor`
    alpha: float

    takes_missing_values: ClassVar = True
    rows_at_once: ClassVar = 2**14

    @property
    def names(self) -> tuple[str, ...] | None:
        return self._layout.feature_names

    def columns(self, given: int) -> list[FittedColumn]:
        return list(map(self._column, self._layout.keys))

    def sets(self, x: pl.DataFrame) -> Any:
        with _without_warning_of_labels():
            return self.fitted.predict_set(self._as_fitted(x), self.alpha)

    def prediction(self, x: pl.DataFrame) -> np.ndarray:
        with _without_warning_of_labels():
            found = self.fitted.predict(self._as_fitted(x)).clip(*self.fitted._bounds)
        return found.clip(self.support.low, self.support.high)

    def bins(self, x: pl.DataFrame) -> np.ndarray:
        with _without_warning_of_labels():
            return self.fitted.assign_bins(self._as_fitted(x))

    @property
    def support(self) -> Support:
        return Support(*getattr(self.fitted, "support_", {}).values())

    def promise(self) -> Promise:
        return self.fitted._promise(self.alpha)

    def as_notes(self) -> dict[str, Any]:
        return {"alpha": self.alpha}

    @property
    def _layout(self) -> Any:
        return self.fitted._splits[0].predictor.layout

    def _column(self, key: Any) -> FittedColumn:
        layout = self._layout
        if key in layout.categories or key in layout.dates:  # The model itself reads the dates that it got as text.
            return FittedColumn(Kind.LABELS, labels=layout.categories.get(key))
        held = (layout.kinds or {}).get(key, "numbers")
        return FittedColumn(Kind.NUMBERS) if held == "numbers" else FittedColumn(Kind.TIMES, held)

    def _as_fitted(self, x: pl.DataFrame) -> Any:
        return x if self.names else x.to_numpy()


def _without_warning_of_labels() -> AbstractContextManager[None]:
    """The command has a note of its own on new labels, which names the file."""
    from cops_jax.sklearn._reading.known_labels import unchecked_labels

    return unchecked_labels()


Predictor: TypeAlias = BandPredictor | ModelPredictor


class AddedColumns(NamedTuple):
    """The columns that are written beside a table's own. A row that got no set has nulls."""

    sets: pl.DataFrame
    predictions: pl.DataFrame
    report: str | None


def answer(
    predictor: Predictor, rows: FileRows, x: pl.DataFrame, truth: pl.DataFrame | None, outputs: Sequence[str]
) -> AddedColumns:
    """Find the sets of a table's rows, and how well they did where y is known.

    `x` is `rows.values` under the names that were fitted. `outputs` names the columns of y.
    """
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
    report = _report(predictor, x.filter(known), sets.filter(known), covered[known], outputs) if known.any() else None
    if len(outputs) > 1 and known.any():  # The box does not tell.
        sets = sets.with_columns(covered=pl.Series(covered.astype(np.int64)).set(pl.Series(~known), None))
    predictions = _spread_out(pl.concat(predicted), complete) if predicted else pl.DataFrame()
    return AddedColumns(_spread_out(sets, complete), predictions, report)


_NO_SETS = Sets(np.zeros((0, 1)), np.zeros((0, 1)), np.zeros(0, bool))  # type: ignore[arg-type]


def _spread_out(columns: pl.DataFrame, complete: np.ndarray) -> pl.DataFrame:
    places = pl.Series(complete.cumsum() - 1).set(pl.Series(~complete), None)
    return columns.select(pl.all().gather(places))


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


def _report(
    predictor: Predictor, x: pl.DataFrame, sets: pl.DataFrame, covered: np.ndarray, outputs: Sequence[str]
) -> str:
    """Two lines on all rows together and, if those are enough, the report for a reviewer."""
    measure = "volume" if len(outputs) > 1 else "length"
    size = sets[measure].to_numpy()
    unbounded = f" {np.isinf(size).sum():,} are unbounded." if np.isinf(size).any() else ""
    headline = (
        f"Coverage of {', '.join(outputs)}: {covered.mean():.1%}, or {covered.sum():,} of {len(covered):,} rows, by "
        f"{percent(predictor.alpha)} sets.\nMean {measure} {size.mean():.4g}, median {np.median(size):.4g}.{unbounded}"
    )
    if len(x) < _FEWEST_ROWS_FOR_A_REPORT:
        return headline
    from cops_jax.diagnostics._report import HeldOut, report_on  # SciPy's statistics are slow to import.

    blocks = [
        predictor.bins(x[first : first + predictor.rows_at_once]) for first in range(0, len(x), predictor.rows_at_once)
    ]
    report = report_on(HeldOut(covered, size, np.concatenate(blocks), measure), x, predictor.promise())
    return f"{headline}\n\n{report}"
