"""The century of a year that is written with two digits."""

import datetime

import numpy as np
import polars as pl

USUAL_LAST_YEAR = 2069  # by the custom that 70 is 1970


def likely_last_year(times: pl.Series) -> int:
    """The last year of the hundred in which these times, read by the custom, most likely lie.

    Years still to come move back a century if that brings the column closer together: 55 beside 85 is 1955.
    """
    years = times.dt.year().drop_nulls().unique().sort().to_numpy()
    if len(years) < 2:
        return USUAL_LAST_YEAR
    gaps = np.where(years[1:] > datetime.date.today().year, np.diff(years), 0)
    gap_between_centuries = years[0] + 100 - years[-1]
    if gaps.max() <= gap_between_centuries:
        return USUAL_LAST_YEAR
    return int(years[gaps.argmax()])


def ending_in(times: pl.Series, last_year: int) -> pl.Series:
    """The times, moved by whole centuries into the hundred years that end with `last_year`."""
    centuries = (last_year - times.dt.year()) // 100
    if not (centuries != 0).any():
        return times
    return times.dt.offset_by((100 * centuries).cast(pl.String) + "y")


def last_year_around(times: pl.Series) -> int:
    """The last year of the hundred that has these times in its middle."""
    years = times.dt.year().drop_nulls().to_numpy()
    return (int(years.min()) + int(years.max()) + 100) // 2
