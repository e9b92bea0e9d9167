"""The fit for categories, groups and many columns: sets around the estimator's built-in model."""

from argparse import Namespace
from typing import Any

import numpy as np
import polars as pl

from cops_jax._cli.showing import aligned, some_rows, title
from cops_jax._level_sets import Sets


class EstimatorFit:
    """It can predict, draw itself and sum itself up."""

    def __init__(self, x: pl.DataFrame, y: pl.Series, arguments: Namespace) -> None:
        from cops_jax.sklearn import COPSRegressor

        groups = x.columns[x.width - len(arguments.group or ()) :]
        self.x, self.y, self.alpha, self.groups = x, y, arguments.alpha, groups
        self.model = COPSRegressor(None, self.alpha, arguments.seed, group_by=groups or None, bounds=arguments.bounds)
        self.model.fit(x, y.to_numpy(), **self._one_group(x))

    def _one_group(self, x: pl.DataFrame) -> dict[str, Any]:
        """Any group rules out the paper's own scores, which a few numeric columns would get in place of residuals."""
        return {} if self.groups else {"groups": np.zeros(len(x), int)}

    def predict(self, x: pl.DataFrame) -> Sets:
        return self.model.predict_set(x, **self._one_group(x))

    def draw(self, ax: Any) -> None:
        """Only of rows that trained no model: the others would look better than new rows will."""
        from cops_jax import plot

        ranked = np.flatnonzero(self.model.ranked_)
        plot.rows(self.predict(self.x[rows := ranked[some_rows(len(ranked))]]), self.y[rows], ax=ax)

    def summary(self) -> str:
        """The rows and the typical length of the sets, in each group or overall."""
        names, members = np.unique(self._group_names(), return_inverse=True)
        lines = [self._line(name, members == group) for group, name in enumerate(names)]
        return (
            f"{title(self.alpha, self.x.columns, self.y)}.\n"
            f"{self.model.ranked_.sum():,} of them are ranked. The others trained the model at the sets' centre.\n\n"
            + aligned([(", ".join(self.groups), "rows", "ranked", "median length"), *lines])
        )

    def _group_names(self) -> np.ndarray:
        if not self.groups:
            return np.full(len(self.y), "all")
        joined = pl.concat_str(pl.all().fill_null("<missing>"), separator=", ")
        return self.x[self.groups].select(joined).to_series().to_numpy()

    def _line(self, name: str, members: np.ndarray) -> tuple[str, str, str, str]:
        ranked = np.flatnonzero(self.model.ranked_ & members)
        length = np.median(self.predict(self.x[ranked[some_rows(len(ranked))]]).length) if len(ranked) else np.inf
        return name, str(members.sum()), str(len(ranked)), f"{length:.4g}"
