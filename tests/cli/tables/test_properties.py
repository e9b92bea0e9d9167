"""Any table reads back as it was written, and any bytes give a table or a user error."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import os
import zipfile

import pandas as pd
import pytest
import xlwt

from cops_jax._cli.tables import Hints, Kind, Wanted, read_table, read_values

ROUNDS = int(os.environ.get("COPS_JAX_TABLE_ROUNDS", "1"))  # More make a longer search.
WANTED = [Wanted("town", Kind.LABELS), Wanted("day", Kind.ANY), Wanted("x", Kind.ANY), Wanted("y", Kind.NUMBERS)]
TOWNS = ["Köln", "São Paulo", 'The "Hub"', "a,b", "a;b|c", "x^2", "NA", "two\nlines"]
DATE_FORMS = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%A, %B %d, %Y", "%d-%b-%y", "%G-W%V-%u", "%d/%b/%Y"]
NUMBER_FORMS = [
    lambda value: f"{value}",
    lambda value: f"{value:,.2f}",
    lambda value: f"{value:.9e}",
    lambda value: f"(${-value:,.2f})" if value < 0 else f"${value:,.2f}",
    lambda value: f"{-value:.2f}-" if value < 0 else f"{value:.2f}",
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def draw_rows(rng):
    """The first row's day is past the 12th, so that the order of day and month shows."""
    rows = [("Bonn", datetime.datetime(2001, 2, 23), 0.25, -1234.75)]
    for _ in range(rng.integers(12)):
        day = datetime.datetime(1990, 1, 1) + datetime.timedelta(int(rng.integers(12_000)))
        x = None if rng.random() < 0.2 else int(rng.integers(-(10**7), 10**7)) / 100
        rows.append((pick(rng, TOWNS), day, x, int(rng.integers(-(10**5), 10**5)) / 100))
    return rows


def in_zip(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("table.csv"), data, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def as_text(rows, rng):
    date_form = pick(rng, DATE_FORMS)
    number_form = pick(rng, NUMBER_FORMS)
    marks = pick(rng, [{}, str.maketrans(".,", ",.")])
    missing = pick(rng, ["", "NA", "null"])
    ending = pick(rng, ["\n", "\r\n"])
    text = io.StringIO()
    text.write(pick(rng, ["", "Prices by town" + 2 * ending, f"# a comment{ending}" * 60]))
    quoting = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=pick(rng, ",;\t|"), lineterminator=ending, quoting=quoting)
    writer.writerow(column.name for column in WANTED)
    for town, day, *numbers in rows:
        cells = [missing if value is None else number_form(value).translate(marks) for value in numbers]
        writer.writerow([town, day.strftime(date_form), *cells])
    text.write(pick(rng, ["", ending, f"{ending}Source: a survey{ending}"]))
    return text.getvalue().encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]))


def as_packed_text(rows, rng):
    packers = [lambda data: gzip.compress(data, mtime=0), bz2.compress, lzma.compress, in_zip]
    return pick(rng, packers)(as_text(rows, rng))


def as_frame(rows):
    return pd.DataFrame(rows, columns=[column.name for column in WANTED])


def as_parquet(rows, rng):
    return as_frame(rows).to_parquet(compression=pick(rng, [None, "snappy", "zstd"]), use_dictionary=rng.random() < 0.5)


def as_workbook(engine):
    def write(rows, rng):
        file = io.BytesIO()
        as_frame(rows).to_excel(file, engine=engine, index=False, startrow=rng.integers(3), startcol=rng.integers(3))
        return file.getvalue()

    return write


def as_xls(rows, _):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for row, cells in enumerate([[column.name for column in WANTED], *rows]):
        for place, cell in enumerate(cells):
            sheet.write(row, place, cell, xlwt.easyxf(num_format_str="yyyy-mm-dd" if place == 1 else "General"))
    book.save(file := io.BytesIO())
    return file.getvalue()


FORMATS = {  # each with its number of cases
    "text": (as_text, 40),
    "packed": (as_packed_text, 12),
    "parquet": (as_parquet, 12),
    "xlsx": (as_workbook("openpyxl"), 4),
    "ods": (as_workbook("odf"), 4),
    "xls": (as_xls, 4),
}


def read(path, data, wanted=WANTED):
    path.write_bytes(data)
    table = read_table(str(path), [column.name for column in wanted], Hints())
    return read_values(table, wanted, Hints()).frame.rows()


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_a_table_reads_back_as_it_was_written(name, tmp_path, rng):
    write, cases = FORMATS[name]
    for _ in range(cases * ROUNDS):
        rows = draw_rows(rng)
        assert read(tmp_path / "table", write(rows, rng)) == rows


def check_table_or_user_error(path, data, wanted=WANTED):
    """The message of a user error is ours, so it names the file. A ValueError from a slip of ours would not."""
    try:
        rows = read(path, data, wanted)
    except ValueError as error:
        if str(path) not in str(error):
            raise
    else:
        assert rows


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(data) + 1)
        removed = pick(rng, [0, 1, 1, 1, 1, 4, 40])
        data[start : start + removed] = pick(rng, [rng.bytes(removed), b"\xff" * removed, b"9" * removed, b'"', b""])
    return bytes(data)


def with_a_mutated_member(data, rng):
    """A checksum would catch a change to the archive itself before the workbook's reader saw it."""
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
        for name in source.namelist():
            content = source.read(name)
            copy.writestr(name, mutated(content, rng) if name.endswith(("sheet1.xml", "content.xml")) else content)
    return file.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_gives_a_table_or_a_user_error(name, tmp_path, rng, capfd):
    write, cases = FORMATS[name]
    for _ in range(cases * ROUNDS):
        data = write(draw_rows(rng), rng)
        check_table_or_user_error(tmp_path / "table", mutated(data, rng))
        if name in ("xlsx", "ods"):
            check_table_or_user_error(tmp_path / "table", with_a_mutated_member(data, rng))
    assert "panicked" not in capfd.readouterr().err


STARTS = [b"", b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ\x00", b"PK\x03\x04", b"PAR1", b"\xff\xfe", b"\xef\xbb\xbf"]
PIECES = [
    *',,,;\t| \n\n\n\r"#$%()-.:',
    "x",
    "y",
    "1",
    "2",
    "2.5",
    "1,5",
    "NA",
    "é",
    "2024-01-02",
    "12:30",
    "sep=",
    "Total",
]


def test_any_bytes_give_a_table_or_a_user_error(tmp_path, rng):
    for _ in range(100 * ROUNDS):
        check_table_or_user_error(tmp_path / "table", pick(rng, STARTS) + rng.bytes(rng.integers(60)))


@pytest.mark.slow
@pytest.mark.parametrize("names", [["x", "y"], ["1", "2"], ["1"]])
def test_any_text_gives_a_table_or_a_user_error(names, tmp_path, rng):
    for _ in range(80 * ROUNDS):
        text = pick(rng, ["", "x,y\n", "x y\n"]) + "".join(rng.choice(PIECES, rng.integers(20)))
        check_table_or_user_error(tmp_path / "table", text.encode(), [Wanted(name, Kind.ANY) for name in names])
