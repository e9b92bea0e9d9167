"""A band or a model, as `fit` makes it and `predict` reads it: which columns it takes, and what it says of them."""

import dataclasses
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import numpy as np
import polars as pl

import cops_jax as cops
from cops_jax._base import inputs
from cops_jax._cli.tables import Kind
from cops_jax._core.bands import Band, Trend
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.covariates import read_x
from cops_jax._host.devices import host_float64
from cops_jax._host.stored.entries import describe_trend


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

    takes_missing_values: ClassVar = False
    rows_at_once: ClassVar = 2**18

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.fitted.columns

    def columns(self, given: int) -> list[FittedColumn]:
        """A band that was fitted on arrays takes as many columns as are `given`, and checks that itself."""
        codes = self.fitted.partition._codes or [None] * (len(self.names) if self.names else given)
        return list(map(_column_of, codes))

    @host_float64()
    def sets(self, x: pl.DataFrame) -> Sets:
        return jax.tree.map(np.asarray, cops.predict(self.fitted, x, self.alpha))

    @host_float64()
    def prediction(self, x: pl.DataFrame) -> np.ndarray | None:
        if self.trend is None:
            return None
        return np.asarray(self.trend(read_x(self.fitted, x, stacklevel=1))).clip(*np.asarray(self.fitted.bounds))

    def as_notes(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "trend": self.trend and describe_trend(self.trend)}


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
            return self.fitted.predict(self._as_fitted(x)).clip(*self.fitted._bounds)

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
