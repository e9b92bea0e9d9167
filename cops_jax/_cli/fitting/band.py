"""The fit for a few columns of numbers or dates: a tuned band over bins of x."""

from argparse import Namespace
from typing import Any

import numpy as np
import polars as pl

from cops_jax._base import inputs
from cops_jax._cli.fitting.sample import Sample
from cops_jax._cli.predictors import BandPredictor
from cops_jax._cli.showing import Line, aligned, percent, some_rows, title
from cops_jax._core.level_sets import describe
from cops_jax._host.api.trend_tuning import tune_around_trend
from cops_jax._host.devices import host_float64


class BandFit:
    """It has a predictor, and can draw itself and sum itself up."""

    @host_float64()
    def __init__(self, sample: Sample, arguments: Namespace) -> None:
        self.x = sample.x
        self.y = sample.y[:, 0]
        self.alpha = arguments.alpha
        self.band, trend, self.gain = tune_around_trend(
            self.x, self.y.to_numpy(), self.alpha, arguments.seed, arguments.score, arguments.bounds
        )
        self.predictor = BandPredictor(self.band, self.alpha, trend)

    @host_float64()
    def draw(self, figure: Any) -> None:
        from cops_jax import plot

        ax = figure.subplots()
        if self.x.width == 1:
            plot.band(self.band, self.x, self.y, self.alpha, ax=ax)
        else:
            rows = some_rows(len(self.y))
            plot.rows(self.predictor.sets(self.x[rows]), self.y[rows], alpha=self.alpha, ax=ax)

    @host_float64()
    def summary(self) -> str:
        """Each bin's set, at its middle row by the first covariate."""
        band = self.band
        bins = np.asarray(band.partition.assign(self.x))
        leading = self.x[:, 0]
        order = np.lexsort([leading.to_physical().to_numpy(), bins])
        used, first, rows = np.unique(bins[order], return_index=True, return_counts=True)
        sets = self.predictor.sets(self.x[order[first + rows // 2]])
        counts = np.asarray(band.counts)
        names = list(map(band.partition._names().get, used))
        if self.x.width == 1 and leading.dtype.is_temporal():  # Nothing is promised beyond the dates that were seen.
            names = _spans(leading[order[first]], leading[order[first + rows - 1]])
        lines = [
            Line(str(names[i]), str(rows[i]), str(counts[number]), describe(sets.lower[i], sets.upper[i]))
            for i, number in enumerate(used)
        ]
        where = "within each of these bins" if len(used) > 1 else "over all x together"
        parts = [
            f"{title(self.alpha, self.x.columns, [self.y.name], len(self.y))} in {len(used)} bin(s).\n"
            f"{len(bins) - counts.sum():,} rows chose the bins and bandwidths. The other {counts.sum():,} are ranked.",
            aligned([Line(" x ".join(self.x.columns), "rows", "ranked", self.y.name), *lines]),
            "\n".join([*self._remarks(len(used)), f"Guarantee: coverage is at least {percent(self.alpha)} {where}."]),
        ]
        return "\n\n".join(parts)

    def _remarks(self, n_bins: int) -> list[str]:
        remarks = []
        if self.band._trend is not None:
            remarks += [
                f"The residuals of a trend in x are ranked, since sets of y itself are {self.gain:.3g} times as long.",
                "So a set moves with x within its bin. It is shown at a middle row.",
            ]
        elif self.band.score != "local":
            remarks.append(
                f"With the {self.band.score} score the set varies within a bin. It is shown at a middle row."
            )
        elif n_bins == 1:
            remarks += [
                "With one bin the set is the same for all x: the rows are too few to cut, or cutting gained nothing.",
                "For sets that follow x, try --score residual.",
            ]
        if self.x.width > 2:
            remarks.append("With this many covariates, --score residual may give far shorter sets.")
        return remarks


def _spans(first: pl.Series, last: pl.Series) -> Any:
    ends = pl.concat([first, last])
    times = inputs.as_times(ends)
    assert times is not None
    clock = inputs.Clock.learn(times)
    texts = clock.show(clock.encode(ends))
    return [f"{start} to {stop}" for start, stop in zip(texts, texts[len(first) :], strict=False)]
