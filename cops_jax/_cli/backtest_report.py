"""What `cops-jax backtest` shows of a job: a summary and a picture."""

from typing import TYPE_CHECKING

import polars as pl

from cops_jax._cli.outputs import SummaryLine, aligned, percent
from cops_jax._cli.tables import note, shortened
from cops_jax._core.online import LIMIT
from cops_jax._host import panels
from cops_jax._host.panels import DailyJob

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 30  # of series, leads or values, where there are several streams
_WORST_LINES = 10
_MOST_PLOTS = 4
_WHOSE_BINS = {  # by whether there are several series, and several leads
    (False, False): "",
    (True, False): " Each series has bins of its own.",
    (False, True): " Each lead has bins of its own.",
    (True, True): " Each series has bins of its own. So has each lead.",
}


def summary(job: DailyJob, rows: pl.DataFrame, longest_delay: int) -> str:
    """`rows` are the job's, as `panels.described` gives them."""
    setup = job.setup
    counted = rows.drop_nulls(["covered", "bin"])
    n_series = rows["series"].n_unique()
    n_leads = rows["lead"].n_unique()
    is_one_stream = n_series == n_leads == 1
    tables = [_of_bins(job, counted)] if is_one_stream else _of_streams(job, counted, n_series, n_leads)

    ahead = f"{setup.horizon} step(s) ahead" if setup.cutoff is None else f"at {n_leads:,} lead(s)"
    in_series = f" in {n_series:,} series" if setup.series else ""
    excess = LIMIT + (1 - setup.alpha) * longest_delay
    own = _WHOSE_BINS[n_series > 1, n_leads > 1]
    return "\n\n".join(
        [
            f"{percent(setup.alpha)} sets for {setup.y} around {setup.forecast}, {ahead}: {len(rows):,} rows"
            f"{in_series}, of which {rows['is_line'].sum():,} got the whole line.",
            *filter(None, tables),
            f"A bin of n rows has fewer than {setup.alpha:g} n + {excess:g} misses.{own} No single row has a promise.",
        ]
    )


def _of_bins(job: DailyJob, rows: pl.DataFrame) -> str:
    if job.labels is None:
        rows = rows.sort(pl.col("bin_low") == pl.col("bin_high"), "bin_low", pl.col("bin_high").neg())
    else:
        rows = rows.sort("bin")
    return _table(job.setup.x or job.setup.forecast, rows, "bin", most=len(rows))


def _of_streams(job: DailyJob, rows: pl.DataFrame, n_series: int, n_leads: int) -> list[str]:
    """By series, by lead and by single values. Ranges differ from stream to stream, but a value is the same in all."""
    setup = job.setup
    tables = []
    if n_series > 1:
        tables.append(_table(", ".join(setup.series), rows, "series"))
    if n_leads > 1:
        tables.append(_table("lead", rows.sort("lead"), "lead"))
    is_shared = pl.col("series").n_unique().over("bin_low", "bin_high") >= min(n_series, 2)
    is_value = (pl.col("bin_low") == pl.col("bin_high")) & (is_shared | (setup.x is not None))
    name = pl.when(is_value).then("bin").otherwise(pl.lit("other values"))
    values = rows.sort(~is_value, "bin_low").with_columns(bin=name)
    if values["bin"].n_unique() > 1:
        tables.append(_table(setup.x or setup.forecast, values, "bin"))
    return tables


def _table(title: str, rows: pl.DataFrame, by: str, most: int = _MOST_LINES) -> str:
    """A line for each group and one for all; or of many groups, only for those with the lowest coverage."""
    if rows.is_empty():
        return ""
    figures = pl.len(), pl.col("covered").mean(), pl.col("length").median()
    groups = rows.group_by(pl.col(by).cast(pl.String), maintain_order=True).agg(figures)
    lines = groups.rows()
    if len(groups) > most:
        title += f": the {_WORST_LINES} lowest of {len(groups):,}"
        lines = groups.sort("covered", maintain_order=True).head(_WORST_LINES).rows()
    if len(groups) > 1:
        lines.append(("all rows", *rows.select(figures).row(0)))
    shown = [
        SummaryLine(shortened(name), f"{n:,}", f"{share:.3f}", f"{length:.4g}") for name, n, share, length in lines
    ]
    return aligned([SummaryLine(title, "rows", "coverage", "median length"), *shown])


def draw(figure: "Figure", job: DailyJob, rows: pl.DataFrame) -> None:
    """One stream with its rolling coverage; or the first few series, each at its longest lead."""
    from cops_jax import plot

    rows = rows.with_row_index("entry")
    streams = rows.filter(pl.col("lead") == pl.col("lead").max().over("series")).partition_by("series")
    if len(streams) > _MOST_PLOTS:
        note(f"The picture shows the first {_MOST_PLOTS} of {len(streams):,} series.")
    if len(streams) == 1:
        figure.set_size_inches(9, 5.5)
        axes = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    else:
        figure.set_size_inches(9, 2.6 * len(streams[:_MOST_PLOTS]))
        axes = figure.subplots(len(streams[:_MOST_PLOTS]))
    for ax, stream in zip(axes, streams, strict=False):
        stream = stream.sort("time")
        sets = job.sets[stream["entry"].to_numpy()]
        y = stream["y"].alias(job.setup.y)
        time = job.setup.time and panels.as_column(stream["time"], job.kind).alias(job.setup.time)
        plot.stream(sets, y, time, job.setup.alpha, ax=ax).set_xlabel("")
        series = f"{', '.join(job.setup.series)} {stream['series'][0]}".strip()
        lead = f"lead {stream['lead'][0]}" * (job.setup.cutoff is not None)
        ax.set_title(", ".join(filter(None, [series, lead])), parse_math=False)
    if len(streams) == 1:
        plot.rolling_coverage(sets, y, time, job.setup.alpha, ax=axes[1])
