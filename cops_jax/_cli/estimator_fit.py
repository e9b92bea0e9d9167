"""The fit for categories, groups and many columns: sets around the estimator's built-in model."""

from argparse import Namespace
from typing import Any

import numpy as np
import polars as pl

from cops_jax._base import inputs
from cops_jax._cli.showing import Line, aligned, some_rows, title
from cops_jax._core.level_sets import Sets


class EstimatorFit:
    """It can predict, draw itself and sum itself up."""

    def __init__(self, x: pl.DataFrame, y: pl.Series, arguments: Namespace) -> None:
        from cops_jax.sklearn import COPSRegressor

        self.x = x
        self.y = y
        self.alpha = arguments.alpha
        self.groups = x.columns[x.width - len(arguments.group or ()) :]
        self.model = COPSRegressor(
            None, self.alpha, arguments.seed, group_by=self.groups or None, bounds=arguments.bounds, route="model"
        )
        self.model.fit(x, y.to_numpy())

    def predict(self, x: pl.DataFrame) -> Sets:
        return self.model.predict_set(x)

    def draw(self, ax: Any) -> None:
        """Only of rows that trained no model: the others would look better than new rows will."""
        from cops_jax import plot

        ranked = np.flatnonzero(self.model.ranked_)
        rows = ranked[some_rows(len(ranked))]
        plot.rows(self.predict(self.x[rows]), self.y[rows], ax=ax)

    def summary(self) -> str:
        """The rows and the typical length of the sets, in each group or overall."""
        groups = self._rows_of_groups()
        ranked = {name: rows[self.model.ranked_[rows]] for name, rows in groups.items()}
        shown = {name: rows[some_rows(len(rows))] for name, rows in ranked.items()}
        asked = np.concatenate(list(shown.values()))
        lengths = np.full(len(self.y), np.nan)
        if len(asked):
            lengths[asked] = self.predict(self.x[asked]).length
        lines = [Line(", ".join(self.groups), "rows", "ranked", "median length")]
        for name, rows in groups.items():
            median = np.median(lengths[shown[name]]) if len(shown[name]) else np.inf
            lines.append(Line(name, str(len(rows)), str(len(ranked[name])), f"{median:.4g}"))
        return (
            f"{title(self.alpha, self.x.columns, self.y)}.\n"
            f"{self.model.ranked_.sum():,} of them are ranked. The others trained the model at the sets' centre.\n\n"
            + aligned(lines)
        )

    def _rows_of_groups(self) -> dict[str, np.ndarray]:
        """By the groups' names, in order."""
        if not self.groups:
            return {"all": np.arange(len(self.y))}
        labels = zip(*(inputs.as_labels(self.x[name]) for name in self.groups), strict=True)
        names, members, counts = np.unique(list(map(", ".join, labels)), return_inverse=True, return_counts=True)
        rows = np.split(np.argsort(members, kind="stable"), counts.cumsum()[:-1])
        return dict(zip(names.tolist(), rows, strict=True))
