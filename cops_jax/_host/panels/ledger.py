"""The *ledger* of a job lists every row that it has seen. Here the rows of today's table join it."""

import polars as pl

from cops_jax._base import inputs
from cops_jax._host.panels.rows import KEY, series_name
from cops_jax._host.panels.setups import Origin, Setup
from cops_jax._host.panels.times import DAY, HOUR, evenly, is_at_a_change_of_clocks, shown

STREAM = ["series", "lead"]

# The rows are sorted by their stream, and then by their cutoff and time.
LEDGER = {
    "series": pl.String,
    "lead": pl.Int64,  # the place of the time among those of its cutoff, from 1; or 0 if there are no cutoffs
    "cutoff": pl.Float64,
    "time": pl.Float64,
    "y": pl.Float64,
    "forecast": pl.Float64,
    "x": pl.Float64,  # a number, or a place among the job's labels
    "bin_low": pl.Float64,
    "bin_high": pl.Float64,
    "is_issued": pl.Boolean,  # whether its set is final
    "has_arrived": pl.Boolean,  # whether its y was handed in, or passed over
}

_ROUNDING = 1e-12  # A spreadsheet keeps 15 digits.
_RECENT_STEPS = 500
_FEWEST_STEPS = 3
_USUAL_QUANTILE = 0.95  # of the steps between times, so that weekends are usual among working days
_LEEWAY = 1.2  # for months, which differ in length


def joined(
    ledger: pl.DataFrame, rows: pl.DataFrame, setup: Setup, kind: str, origin: Origin
) -> tuple[pl.DataFrame, list[str]]:
    """The ledger with today's rows, and notices. `row` is a row's place in today's table, and `entry` in the ledger."""
    today = rows.rename({name: f"new_{name}" for name in ("y", "forecast", "x")})
    both = ledger.with_row_index("entry").join(today, on=KEY, how="full", coalesce=True)
    both = both.with_columns(pl.col("is_issued", "has_arrived").fill_null(False))
    _refuse_changes(both, setup, kind, origin)

    is_issued = pl.col("is_issued")
    is_late = pl.col("has_arrived") & pl.col("y").is_null() & pl.col("new_y").is_not_null()
    is_revised = is_issued & (_differs("forecast") | _differs("x"))
    notices = [
        *origin.counted(
            both.filter(is_late), f"bring a {setup.y!r} that was missing when it was due, and is not counted."
        ),
        *origin.counted(
            both.filter(is_revised), "have another forecast or x than when their sets were made, which stay."
        ),
    ]

    y = pl.coalesce("y", "new_y")
    if setup.cutoff is not None:  # One row's y serves all forecasts of its time.
        y = y.fill_null(y.max().over("series", "time"))
    lead = pl.lit(0) if setup.cutoff is None else pl.col("time").rank("dense").over("series", "cutoff")
    both = both.with_columns(
        forecast=pl.when(is_issued).then("forecast").otherwise(pl.coalesce("new_forecast", "forecast")),
        x=pl.when(is_issued).then("x").otherwise(pl.coalesce("new_x", "x")),
        y=pl.when("has_arrived").then("y").otherwise(y),
        earlier_lead="lead",
        lead=lead.cast(pl.Int64),
    ).sort(*STREAM, "cutoff", "time")
    if len(ledger):
        _refuse_insertions(both, kind, origin)
        notices += _check_gaps(both, setup, kind, origin)
        newcomers = both.filter(pl.col("entry").is_null().all().over("series"))
        notices += origin.counted(newcomers, "belong to series that no earlier run has seen.")
    return both.select(*LEDGER, "row", "entry"), notices


def firsts(rows: pl.DataFrame) -> list[int]:
    """Where each stream's rows begin."""
    return rows.select(pl.struct(STREAM).is_first_distinct().arg_true()).to_series().to_list()


def _differs(name: str) -> pl.Expr:
    old = pl.col(name)
    new = pl.col(f"new_{name}")
    return ((new != old) & ~((new - old).abs() < _ROUNDING * old.abs())).fill_null(False)


def _when(row: dict, kind: str) -> str:
    series = f" of {series_name(row['series'])!r}" if row["series"] else ""
    return shown(row["time"], kind) + series


def _refuse_changes(both: pl.DataFrame, setup: Setup, kind: str, origin: Origin) -> None:
    if kind == inputs.DATES and setup.cutoff is None:
        latest = pl.col("time").filter(pl.col("is_issued")).max().over("series")
        is_in_last_hour = pl.col("is_issued") & (latest - pl.col("time") < HOUR) & (pl.col("time") % DAY > 0)
        recent = both.filter(is_in_last_hour & (_differs("y") | _differs("forecast")))
        twice = list(filter(is_at_a_change_of_clocks, recent["time"].unique()))
        origin.refuse(
            recent.filter(pl.col("time").is_in(twice)),
            lambda row: (
                f"differs from the row that an earlier run had at {_when(row, kind)}, a time that local clocks may "
                "show twice. Give the rows of both those hours in one table, or write times with their offsets."
            ),
        )
    origin.refuse(
        both.filter(_differs("y")),
        lambda row: (
            f"has {row['new_y']:.15g} for {setup.y!r} at {_when(row, kind)}, which was {row['y']:.15g} in an earlier "
            "run. A past y cannot be changed, since later sets rest on it. Leave out that row to go on as before, or "
            "start a new state file from the corrected history."
        ),
    )


def _refuse_insertions(both: pl.DataFrame, kind: str, origin: Origin) -> None:
    is_issued = pl.col("is_issued")
    comes_before_a_set = is_issued.cast(pl.Int8).cum_max(reverse=True).over(STREAM) > 0
    shifts_leads = (is_issued & (pl.col("lead") != pl.col("earlier_lead"))).any().over("series", "cutoff")
    origin.refuse(
        both.filter(pl.col("entry").is_null() & (comes_before_a_set | shifts_leads)),
        lambda row: (
            f"is new, but {_when(row, kind)} lies before rows that already have their sets. Leave it out, or start a "
            "new state file from the whole history."
        ),
    )


def _check_gaps(both: pl.DataFrame, setup: Setup, kind: str, origin: Origin) -> list[str]:
    """Refuse a table that starts too long after the ledger ends. If it also has the row before, the gap is real."""
    clock = pl.col("time" if setup.cutoff is None else "cutoff")
    is_new = pl.col("entry").is_null()
    rows = both.with_columns(now=pl.Series(evenly(both.select(clock).to_series().to_numpy(), kind)))
    rows = rows.with_columns(
        step=pl.col("now").diff().over(STREAM),
        before=clock.shift().over(STREAM),
        follows_a_given_row=pl.col("row").shift().over(STREAM).is_not_null(),
    )
    earlier_steps = pl.col("step").filter(~is_new).tail(_RECENT_STEPS)
    usual = earlier_steps.quantile(_USUAL_QUANTILE, "higher").over(STREAM)
    if kind in (inputs.DATES, inputs.ZONED_DATES):  # Three days are usual only after a Friday.
        rows = rows.with_columns(weekday=pl.col("before") // DAY % 7)
        on_weekday = earlier_steps.quantile(_USUAL_QUANTILE, "higher").over(*STREAM, "weekday")
        is_telling = earlier_steps.count().over(*STREAM, "weekday") >= _FEWEST_STEPS
        usual = pl.when(is_telling).then(on_weekday).otherwise(usual)
    gaps = rows.with_columns(usual=usual).filter(is_new & (pl.col("step") > _LEEWAY * pl.col("usual")))
    if kind == inputs.DATES:  # Local times skip an hour in spring.
        last_skipped = gaps.select(clock - pl.col("usual")).to_series()
        skipped = list(filter(is_at_a_change_of_clocks, last_skipped.unique()))
        gaps = gaps.filter(~(last_skipped.is_in(skipped) & (pl.col("step") <= pl.col("usual") + HOUR)))
    origin.refuse(
        gaps.filter(~pl.col("follows_a_given_row")),
        lambda row: (
            f"leaves a gap: it is at {_when(row | {'time': row[clock.meta.output_name()]}, kind)}, and the last run "
            f"ended at {shown(row['before'], kind)}. Give the rows between or, if there are none, that last row."
        ),
    )
    return origin.counted(gaps, "follow a gap in time. The stream goes on as if there were none.")
