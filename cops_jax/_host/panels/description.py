"""A job's rows as a user reads them."""

import numpy as np
import polars as pl

from cops_jax._core.level_sets import LINE
from cops_jax._host.panels.bins import bin_names
from cops_jax._host.panels.job import DailyJob
from cops_jax._host.panels.ledger import STREAM, firsts
from cops_jax._host.panels.rows import series_names

_BIN = [*STREAM, "bin_low", "bin_high"]


def described(job: DailyJob) -> pl.DataFrame:
    """The ledger, with names for `series` and `bin`, and with each set's `length`, `is_line` and `covered`."""
    low, high = job.setup.bounds or LINE
    covered = pl.Series(job.sets.contains(job.ledger["y"].to_numpy()))
    rows = job.ledger.with_columns(
        length=pl.Series(job.sets.length),
        is_line=pl.Series((job.sets.lower[:, 0] <= low) & (job.sets.upper[:, 0] >= high)),
        covered=pl.when(pl.col("y").is_not_null()).then(covered),
    )
    rows = _without_idle_bins(rows)
    bins = rows.select(_BIN).drop_nulls().unique(maintain_order=True)
    of_streams = np.split(bins.select("bin_low", "bin_high").to_numpy(), firsts(bins)[1:])
    names = pl.Series([name for own in of_streams for name in bin_names(own, job.labels)], dtype=pl.String)
    named = rows.join(bins.with_columns(bin=names), _BIN, "left", maintain_order="left")
    return named.with_columns(series_names(pl.col("series")))


def _without_idle_bins(rows: pl.DataFrame) -> pl.DataFrame:
    """A stream's first rows cannot show whether x has few values, and may leave a bin that has only whole lines.

    Such rows join the bin where they turn out to belong. They have not missed, so its bound still holds.
    """
    is_value = pl.col("bin_low") == pl.col("bin_high")
    is_early = (pl.col("bin_low") == -np.inf) & (pl.col("bin_high") == np.inf)
    is_idle = pl.col("is_idle")
    joins_its_value = is_idle & is_early & is_value.any().over(*STREAM, "x")
    joins_the_early = is_idle & is_value & (is_early & ~is_idle).any().over(STREAM)
    return rows.with_columns(is_idle=pl.col("is_line").all().over(_BIN)).with_columns(
        pl.when(joins_its_value).then("x").when(joins_the_early).then(end).otherwise(name).alias(name)
        for name, end in (("bin_low", -np.inf), ("bin_high", np.inf))
    )
