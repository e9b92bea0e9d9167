"""`cops-jax fit` on a few columns of numbers or dates: a tuned band."""

import dataclasses
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from cops_jax._base import inputs
from cops_jax._cli.answers import BandPredictor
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
from cops_jax._cli.tables import note
from cops_jax._core.level_sets import describe
from cops_jax._host.api.trend_tuning import tune_around_trend
from cops_jax._host.devices import host_float64
from cops_jax._host.possible_values import Guess, Support, has_real_modes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BandFit:
    """A tuned band for a few columns of numbers or dates, with its picture and its summary."""

    @host_float64()
    def __init__(self, sample: FitTable, arguments: Namespace) -> None:
        self.x = sample.x
        self.y = sample.y[:, 0]
        self.alpha = arguments.alpha
        y = self.y.to_numpy()
        self.band, trend, self.gain, tuning = tune_around_trend(
            self.x, y, self.alpha, arguments.seed, arguments.score, arguments.bounds
        )
        self.predictor = BandPredictor(self.band, self.alpha, trend)
        if arguments.score is None or arguments.whole:
            has_bounds = arguments.bounds is not None or arguments.score is not None
            support = Support.guess(y[tuning], has_bounds=has_bounds, whole=WHOLE[arguments.whole])
            bins = self.predictor.bins(self.x)
            guess = Guess.of(support, y[~tuning], bins[~tuning], self.band.partition.n_bins)
            if guess.notice:
                note(f"{guess.notice} To spare that, give --bounds and --whole.")
            some = self.predictor.sets(self.x[some_rows(len(y))])
            joins_pieces = arguments.score is None and not has_real_modes(
                np.asarray(some.lower), np.asarray(some.upper)
            )
            self.predictor = dataclasses.replace(self.predictor, guess=guess, joins_pieces=joins_pieces)

    @host_float64()
    def draw(self, figure: "Figure") -> None:
        from cops_jax import plot
        from cops_jax.plot import _bands

        ax = figure.subplots()
        if self.x.width == 1:
            _bands.band_as_shown(self.band, self.predictor.shown, self.x, self.y, self.alpha, ax)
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
            SummaryLine(str(names[i]), str(rows[i]), str(counts[number]), describe(sets.lower[i], sets.upper[i]))
            for i, number in enumerate(used)
        ]
        where = "within each of these bins" if len(used) > 1 else "over all x together"
        parts = [
            f"{title(self.alpha, self.x.columns, [self.y.name], len(self.y))} in {len(used)} bin(s).\n"
            f"{len(bins) - counts.sum():,} rows chose the bins and bandwidths. The other {counts.sum():,} are ranked.",
            aligned([SummaryLine(" x ".join(self.x.columns), "rows", "ranked", self.y.name), *lines]),
            "\n".join([*self._remarks(len(used)), f"Guarantee: coverage is at least {percent(self.alpha)} {where}."]),
        ]
        return "\n\n".join(parts)

    def _remarks(self, n_bins: int) -> list[str]:
        remarks = said_of_support(self.y.name, self.predictor.support)
        if self.band._trend is not None:
            moves = "moves" if self.band._trend.scale is None else "moves and stretches"
            remarks += [
                f"The residuals of a trend in x are ranked. Sets of y itself are {self.gain:.3g} times as long.",
                f"So a set {moves} with x within its bin. It is shown at a middle row.",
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
