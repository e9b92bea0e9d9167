"""`cops-jax fit` on any other table: sets around the built-in model."""

import math
from argparse import Namespace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from cops_jax._base import inputs
from cops_jax._cli.answers import ModelPredictor, sizes
from cops_jax._cli.arguments import WHOLE
from cops_jax._cli.fit_table import FitTable
from cops_jax._cli.outputs import (
    SummaryLine,
    aligned,
    percent,
    said_of_support,
    some_rows,
    title,
)
from cops_jax._core.level_sets import Sets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 8


def curve_columns(x: pl.DataFrame) -> tuple[str, str | None] | None:
    """The names of the one number or time, and of the group if there is one; or None if x is more than that."""
    along, *others = sorted(x, key=lambda column: (column.dtype == pl.String, -column.n_unique()))
    if along.dtype == pl.String or along.n_unique() < 3 or len(others) > 1:
        return None
    if others and others[0].n_unique() > _MOST_PANELS:
        return None
    return along.name, others[0].name if others else None


class ModelFit:
    """The built-in model for categories, groups, many columns or several outputs, with its picture and its summary."""

    def __init__(self, sample: FitTable, arguments: Namespace) -> None:
        from cops_jax.sklearn import COPSRegressor

        self.x = sample.x
        self.y = sample.y
        self.subjects = sample.subjects
        self.centiles = arguments.centiles
        self.curve = curve_columns(self.x)
        if self.centiles and self.curve is None:
            raise ValueError(
                f"--centiles are drawn along one number or date, with at most one more column of up to "
                f"{_MOST_PANELS} groups. "
                f"Here x is {', '.join(self.x.columns)}. Give fewer columns, or join the groups into one."
            )
        self.alpha = arguments.alpha
        self.groups = self.x.columns[self.x.width - len(arguments.group or ()) :]
        self.model = COPSRegressor(
            None,
            self.alpha,
            arguments.seed,
            group_by=self.groups or None,
            bounds=arguments.bounds,
            route="model",
            connected=arguments.connected,
            whole=WHOLE[arguments.whole],
        )
        y = self.y if self.y.width > 1 else self.y[:, 0].to_numpy()
        self.model.fit(self.x, y, subjects=None if self.subjects is None else self.subjects.to_numpy())
        self.predictor = ModelPredictor(self.model, self.alpha)

    def draw(self, figure: "Figure") -> None:
        """Draw only rows that trained no model, since the others would look better than new rows will."""
        from cops_jax import plot

        ranked = np.flatnonzero(self.model.ranked_)
        rows = ranked[some_rows(len(ranked))]
        x = self.x[rows]
        y = self.y[rows]
        if y.width == 2:
            self._draw_regions(figure, rows)
        elif y.width > 2:
            self._draw_boxes(figure, rows)
        elif self.curve is not None and (x.width > 1 or self.centiles):
            self._draw_along(figure, *self.curve, rows)
        elif x.width == 1 and not x[:, 0].has_nulls():
            plot.band(self.model, x, y[:, 0], ax=figure.subplots())
        else:
            ax = plot.rows(self.predictor.sets(x), y[:, 0], alpha=self.alpha, ax=figure.subplots())
            if self.model.augmented_:
                ax.set_title("These rows taught the centre, so new rows will miss more often", fontsize="medium")

    def _draw_along(self, figure: "Figure", x: str, by: str | None, rows: np.ndarray) -> None:
        """A panel for each group."""
        from cops_jax import plot

        labels = np.zeros(len(rows)) if by is None else inputs.as_labels(self.x[by][rows])
        groups = np.unique(labels[self.x[x][rows].is_not_null().to_numpy()])
        lines = math.ceil(len(groups) / 2)
        if len(groups) > 1:
            figure.set_size_inches(11, 4.2 * lines)
        first = None
        for place, group in enumerate(groups):
            own = rows[labels == group]
            ax = figure.add_subplot(lines, min(len(groups), 2), place + 1, sharex=first, sharey=first)
            plot.along(self.model, self.x[own], self.y[own, 0], x=x, by=by, levels=self.centiles, ax=ax)
            first = first or ax

    def _draw_regions(self, figure: "Figure", rows: np.ndarray) -> None:
        """Draw the regions of two rows that differ in their first prediction."""
        from cops_jax import plot

        figure.set_size_inches(10, 5)
        order = rows[np.argsort(self.model.predict(self.x[rows])[:, 0])]
        shown = {"low": int(order[len(order) // 5]), "high": int(order[4 * len(order) // 5])}
        for ax, (level, row) in zip(figure.subplots(1, 2), shown.items(), strict=True):
            region = self.predictor.sets(self.x[row])
            plot.region(region, self.y[row], data=self.y[some_rows(len(self.y))], alpha=self.alpha, ax=ax)
            ax.set_title(f"A row with a {level} first prediction")

    def _draw_boxes(self, figure: "Figure", rows: np.ndarray) -> None:
        """A panel for each output, with its side of the box around each row's region."""
        from cops_jax import plot

        rows = rows[:: len(rows) // 100 + 1]
        box = self.predictor.sets(self.x[rows]).box
        lines = math.ceil(self.y.width / 2)
        figure.set_size_inches(11, 3.4 * lines)
        for place, y in enumerate(self.y[rows]):
            sides = Sets(box[:, place, 0], box[:, place, 1], np.zeros(len(rows), bool))  # type: ignore[arg-type]
            ax = figure.add_subplot(lines, 2, place + 1)
            plot.rows(sides, y, label=f"box around the {percent(self.alpha)} region", ax=ax)

    def summary(self) -> str:
        """The rows and the typical size of the sets, in each group or overall."""
        groups = self._rows_of_groups()
        ranked = {name: rows[self.model.ranked_[rows]] for name, rows in groups.items()}
        shown = {name: rows[some_rows(len(rows))] for name, rows in ranked.items()}
        asked = np.concatenate(list(shown.values()))
        found = np.full(len(self.y), np.nan)
        if len(asked):
            found[asked] = sizes(self.predictor.sets(self.x[asked]))
        lines = [
            SummaryLine(
                ", ".join(self.groups), "rows", "ranked", "median volume" if self.y.width > 1 else "median length"
            )
        ]
        for name, rows in groups.items():
            median = np.median(found[shown[name]]) if len(shown[name]) else np.inf
            lines.append(SummaryLine(name, str(len(rows)), str(len(ranked[name])), f"{median:.4g}"))
        remarks = "\n".join([*said_of_support(self.y.columns[0], self.predictor.support), self._guarantee(len(groups))])
        return (
            f"{title(self.alpha, self.x.columns, self.y.columns, len(self.y))}.\n"
            f"{self.model.ranked_.sum():,} of them are ranked, by their residuals. The others trained the model.\n\n"
            f"{aligned(lines)}\n\n{remarks}"
        )

    def _guarantee(self, n_groups: int) -> str:
        places = ["overall"]
        if self.groups:
            places.append("within each group")
        if self.model.band_.partition.n_bins > n_groups:
            places.append(f"within each range of the predicted {self.model.bin_by_} that the fit chose")
        whom = "" if self.subjects is None else f", for a random row of a new {self.subjects.name}"
        return (
            f"Guarantee: coverage is at least {percent(self.alpha)} {' and '.join(places)}{whom}.\n"
            "It is not promised within ranges of a covariate. For each category of one, name that with --group."
        )

    def _rows_of_groups(self) -> dict[str, np.ndarray]:
        """The row numbers of each group, in the order of the groups' names."""
        if not self.groups:
            return {"all": np.arange(len(self.y))}
        labels = zip(*(inputs.as_labels(self.x[name]) for name in self.groups), strict=True)
        names, members, counts = np.unique(list(map(", ".join, labels)), return_inverse=True, return_counts=True)
        rows = np.split(np.argsort(members, kind="stable"), counts.cumsum()[:-1])
        return dict(zip(names.tolist(), rows, strict=True))
