"""The fit that can be saved: a tuned band over bins of x."""

from argparse import Namespace
from typing import Any, BinaryIO

import jax
import numpy as np
import polars as pl

import cops_jax as cops
from cops_jax._base import inputs
from cops_jax._cli.remembered import Remembered
from cops_jax._cli.showing import Line, aligned, some_rows, title
from cops_jax._core.level_sets import Sets, describe
from cops_jax._core.tuning.candidates import default_bins
from cops_jax._host.devices import host_float64
from cops_jax._host.stored.bands import write_band

_MOST_TUNING_ROWS = 2**17  # More would cost seconds, and hardly change the choice.


class BandFit:
    """It can predict, draw itself and sum itself up."""

    @host_float64()
    def __init__(self, x: pl.DataFrame, y: pl.Series, arguments: Namespace) -> None:
        self.x = x
        self.y = y
        self.alpha = arguments.alpha
        score = arguments.score or "local"
        bins = None if score != "local" else _local_bins(min(len(y) // 2, _MOST_TUNING_ROWS), x.width)
        key = jax.random.key(arguments.seed)
        ranked = None
        if len(y) > 2 * _MOST_TUNING_ROWS:
            ranked = np.random.default_rng(arguments.seed).permutation(len(y)) >= _MOST_TUNING_ROWS
        self.band = cops.tune(key, x, y, self.alpha, bins, score=score, bounds=arguments.bounds, ranked=ranked).band

    @host_float64()
    def predict(self, x: pl.DataFrame) -> Sets:
        return jax.tree.map(np.asarray, cops.predict(self.band, x, self.alpha))

    @host_float64()
    def save(self, file: BinaryIO, remembered: Remembered) -> None:
        write_band(file, self.band, {"alpha": self.alpha, "y": self.y.name} | remembered.as_notes())

    @host_float64()
    def draw(self, ax: Any) -> None:
        from cops_jax import plot

        if self.x.width == 1:
            plot.band(self.band, self.x, self.y, self.alpha, ax=ax)
        else:
            rows = some_rows(len(self.y))
            plot.rows(self.predict(self.x[rows]), self.y[rows], ax=ax)

    @host_float64()
    def summary(self) -> str:
        """Each bin's set, at its middle row by the first covariate."""
        band = self.band
        bins = np.asarray(band.partition.assign(self.x))
        leading = self.x[:, 0]
        order = np.lexsort([leading.to_physical().to_numpy(), bins])
        used, first, rows = np.unique(bins[order], return_index=True, return_counts=True)
        sets = self.predict(self.x[order[first + rows // 2]])
        counts = np.asarray(band.counts)
        names = list(map(band.partition._names().get, used))
        if self.x.width == 1 and leading.dtype.is_temporal():  # Nothing is promised beyond the dates that were seen.
            names = _spans(leading[order[first]], leading[order[first + rows - 1]])
        lines = [
            Line(str(names[i]), str(rows[i]), str(counts[number]), describe(sets.lower[i], sets.upper[i]))
            for i, number in enumerate(used)
        ]
        parts = [
            f"{title(self.alpha, self.x.columns, self.y)} in {len(used)} bin(s).\n"
            f"{len(bins) - counts.sum():,} rows chose the bins and bandwidths. The other {counts.sum():,} are ranked.",
            aligned([Line(" x ".join(self.x.columns), "rows", "ranked", self.y.name), *lines]),
        ]
        if band.score != "local":
            parts.append(f"With the {band.score} score the set varies within a bin. It is shown at a middle row.")
        elif len(used) == 1:
            parts.append(
                "With one bin the set is the same for all x: the rows are too few to cut, or cutting gained nothing.\n"
                "For sets that follow x, try --score residual."
            )
        elif self.x.width > 2:
            parts.append("With this many covariates, --score residual may give far shorter sets.")
        return "\n\n".join(parts)


def _local_bins(rows: int, dimensions: int) -> list[int]:
    """With many covariates the default candidates stop at one bin, which would ignore them all."""
    return [1, 2] if dimensions > 3 else default_bins(rows, dimensions, "local")


def _spans(first: pl.Series, last: pl.Series) -> Any:
    ends = pl.concat([first, last])
    times = inputs.as_times(ends)
    assert times is not None
    clock = inputs.Clock.learn(times)
    texts = clock.show(clock.encode(ends))
    return [f"{start} to {stop}" for start, stop in zip(texts, texts[len(first) :], strict=False)]
