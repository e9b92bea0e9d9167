"""The core, the estimator and the command line read a text that they take for a date as the same moment."""

import datetime

import numpy as np
import pandas as pd
import pytest

from cops_jax._base import inputs
from cops_jax._cli.tables import Hints, Kind, Wanted, read_table
from cops_jax._cli.tables.values import read_values
from cops_jax.sklearn._reading.column_as_numbers import as_numbers, date_format

MOMENTS = [datetime.datetime(2023, 11, 20, 13, 5), datetime.datetime(1999, 2, 28, 1, 30)]
ISO = ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H%M", "%Y-%m-%d %H:%M UTC", "%Y-%m-%dT%H:%M:%S,000Z"]
OTHERS = [
    "%Y/%m/%d %H:%M",
    "%d.%m.%Y %H:%M:%S.000",
    "%m/%d/%Y %I:%M %p",
    "%d-%b-%Y %H:%M +0000",
    "%A, %B %d, %Y at %H:%M",
    "%H:%M %d/%m/%Y",
    "%d %b %Y %H%M",
]


def seconds(moments):
    return [moment.replace(tzinfo=datetime.UTC).timestamp() for moment in moments]


@pytest.mark.parametrize("form", ISO + OTHERS)
def test_all_read_the_same_moments(form, tmp_path):
    texts = [moment.strftime(form) for moment in MOMENTS]
    column = pd.Series(texts, dtype=object)
    assert as_numbers("at", column, date_format(column)).values.tolist() == seconds(MOMENTS)

    path = tmp_path / "table.csv"
    path.write_text("at;y\n" + "".join(f"{text};1\n" for text in texts))
    wanted = [Wanted("at", Kind.TIMES)]
    read = read_values(read_table(str(path), ["at"], Hints()), wanted, Hints())
    assert seconds(read.frame["at"]) == seconds(MOMENTS)

    if form in ISO:
        assert (inputs.as_times(texts).elapsed / np.timedelta64(1, "s")).tolist() == seconds(MOMENTS)


@pytest.mark.parametrize(
    ("text", "form"),
    [
        ("2023-1-5 3:4", "ISO8601"),
        ("20230105T0304", "ISO8601"),
        (" 2023.01.05 05:04:00.0000001 +2", "ISO8601"),
        ("Mon 5TH January 2023 03:04", "%a %dth %B %Y %H:%M"),
        ("05/01/2023 04:04 CET", "%d/%m/%Y %H:%M %Z"),
        ("05/01/2023 03:04:00,000", "%d/%m/%Y %H:%M:%S,%f"),
    ],
)
def test_a_stored_form_reads_all_that_it_did(text, form):
    """Stored estimators hold forms that pandas read, and it is lax in these ways."""
    assert as_numbers("at", pd.Series([text]), form).values.tolist() == seconds([datetime.datetime(2023, 1, 5, 3, 4)])


@pytest.mark.parametrize("labels", [["1.2.10", "1.3.11"], ["Q1 2023", "Q2 2023"], ["2023-W47"], ["2023-01", "\ud800"]])
def test_the_estimator_keeps_as_labels_what_may_be_labels(labels):
    assert date_format(pd.Series(labels, dtype=object)) is None
