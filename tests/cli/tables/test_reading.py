"""Tables as people save them are read as they were meant, or refused for the right cause."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from cops_jax._cli.tables import Hints, Kind, Wanted, read_table, read_values
from cops_jax._cli.tables.text import _is_regular, _read_irregular, _read_regular

CLEAN = 'name,größe,price\nAnn,1.5,1200.25\nBob,,3\n"C, D",-2,4.5\n'
VALUES = [[1.5, 1200.25], [np.nan, 3], [-2, 4.5]]
GERMAN = "name;größe;price\r\nAnn;1,5;1.200,25\r\nBob;;3\r\nC, D;-2;4,5\r\n"


def values(path, wanted=("größe", "price"), kind=Kind.NUMBERS, **hints):
    table = read_table(str(path), wanted, Hints(**hints))
    return read_values(table, [Wanted(name, kind) for name in wanted], Hints(**hints)).frame


def numbers(path, *arguments, **hints):
    return values(path, *arguments, **hints).to_numpy()


@pytest.fixture
def file(tmp_path):
    def holding(content):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return holding


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        GERMAN.encode("cp1252"),
        ("sep=;\n" + GERMAN).encode(),
        GERMAN.replace(";", "\t").encode("utf-16"),
        ("Prices, by size\nexported 2024\n\n" + CLEAN.replace("\nBob", "\n,,\n\nBob") + "\n\n").encode(),
        CLEAN.replace("größe,price", " GRÖSSE , Price\u00a0").replace("-2", " \u22122 ").replace(",,", ",NA,").encode(),
        *(module.compress(CLEAN.encode()) for module in (bz2, lzma)),
        gzip.compress(CLEAN.encode(), mtime=0),
        '"größe" "price"\n"Ann" 1.5 1200.25\n"Bob" NA 3\n"C, D" -2 4.5\n'.encode(),
        '"größe"\t"price"\n"1"\t1.5\t1200.25\n"2"\tNA\t3\n"3"\t-2\t4.5\n'.encode(),
        "# made today\n# größe price\n1.5e+00 1.20025e+03\nnan 3.0e+00\n-2.0e+00 4.5e+00\n# end\n".encode(),
        "# größe,price\n1.5,1200.25\nnan,3\n-2,4.5\n".encode(),
        "  größe    price \n    1.5  1200.25 \n     NA        3 \n     -2      4.5 \n".encode(),
        'größe,price\n$1.5,"$1,200.25"\n,3\n($2.00),$ 4.5\n'.encode(),
        "größe;price\n1,5 %;1.200,25 €\n;3 €\n-2%;4,5€\n".encode(),
        "# größe, price\n1.5 1200.25\nnan 3\n-2 4.5\n".encode(),
        '"größe","price"\n"1",1.5,1200.25\n"2",NA,3\n"3",-2,4.5\n'.encode(),
        (CLEAN + "\nSource: the census\n").encode(),
        CLEAN.replace("\n", ",\r").replace("1200.25", '"1,200.25"').encode(),
    ],
)
def test_files_as_people_save_them(data, tmp_path):
    (tmp_path / "t.csv").write_bytes(data)
    np.testing.assert_array_equal(numbers(tmp_path / "t.csv"), VALUES)


def test_workbooks_and_parquet(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    frame.to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
        frame[["name"]].to_excel(writer, sheet_name="notes")
        frame.to_excel(writer, sheet_name="data", startrow=2, startcol=1, index=False)
    for name in ("t.parquet", "t.xlsx"):
        np.testing.assert_array_equal(numbers(tmp_path / name), VALUES)
    with pd.ExcelWriter(tmp_path / "t.xlsx", mode="a") as writer:
        frame.assign(price="=1+1").to_excel(writer, sheet_name="formulas")
    with pytest.raises(ValueError, match="--sheet"):
        numbers(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match=r"'=1\+1'"):
        numbers(tmp_path / "t.xlsx", sheet="formulas")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("größe;price\n1;1.200\n", r"line 2, column 'price' holds '1.200', which may be 1.2 or 1200. Give --decimal"),
        ("größe;price\n1;1.5\n2;2,5\n", "mixed"),
        ("größe,price\n1,5,2,5\n", "line 2 has 4 fields"),
        ("größe,price\n1,2\n3\n", "line 3 has 1 fields"),
        ('größe,price\n1,"2\n3,4\n', "quotation marks"),
        ("größe,price\n1,12 kg\n", "'12 kg', which is not a finite number"),
        ("größe,price\n1,10³\n", "'10³', which is not a finite number"),
        ("größe,price\n1,12.5¹\n", "not a finite number"),
        ("größe,price\n1,1e999\n", "not a finite number"),
        ("größe,price\n1,$2\n3,€4\n", "'€4', but other cells are in"),
        ("größe,price\n1,2.983 €\n3,958 €\n", "Give --decimal"),
        ("größe,price\n1,2%\n3,0.04\n", "'0.04', but other cells are in %"),
        *((f"at;größe;price\n{at};1;2.863\n", "Give --decimal") for at in ("01.2024", "10.2024", "2024.1", "24.12")),
        ("größe,price\n1,5,2\n2,5,3\n", "line 2 has 3 fields"),
        ("name größe price\nTown 1 2 3\nTown 2 4 5\n", "line 2 has 4 fields"),
        ("171 3382\n123 2585\n", "no header, so no column 'größe'. Give numbers from 1 to 2"),
        (CLEAN + "Total,9,9\n", "line 5 looks like a total"),
        ("größe,price,PRICE,price\n1,2,3,4\n", "2 columns named 'price'"),
        ("Report\nsize;cost\n1,5;2,5\n", "no column 'größe'. Its columns are: 'size', 'cost'"),
        ("größe,price\n", "no rows"),
        ("", "is empty"),
    ],
)
def test_nothing_is_silently_misread(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        numbers(tmp_path / "t.csv")


def test_other_workbooks_archives_and_standard_input(tmp_path, monkeypatch):
    frame = pd.read_csv(io.StringIO(CLEAN))
    frame.to_excel(tmp_path / "t.ods", index=False)
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for row, cells in enumerate([frame.columns, *frame.fillna({"größe": 9}).to_numpy()]):
        for place, cell in enumerate(cells):
            sheet.write(row, place, None if cell == 9 else cell)
    book.save(tmp_path / "t.xls")
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", CLEAN)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    for path in (tmp_path / "t.ods", tmp_path / "t.xls", tmp_path / "t.zip", "-"):
        np.testing.assert_array_equal(numbers(path), VALUES)


def test_an_error_in_a_workbook_is_not_a_missing_value(tmp_path):
    book = openpyxl.Workbook()
    for row in (["größe", "price"], [1, 2], [3, "#DIV/0!"]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="row 3, column 'price' holds '#DIV/0!'"):
        numbers(tmp_path / "t.xlsx")


@pytest.mark.parametrize("version", [114, 118])
def test_stata_is_named(version, tmp_path):
    pd.DataFrame({"price": [1.0]}).to_stata(tmp_path / "t.dta", version=version)
    with pytest.raises(ValueError, match="a Stata file, which is not supported"):
        numbers(tmp_path / "t.dta")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"$FL2@(#) SPSS DATA FILE\x00\x81", "an SPSS file"),
        (gzip.compress(b"X\n\x00\x00\x00\x03", mtime=0), "an R data file"),
        (np.random.default_rng(0).bytes(500), "a binary file"),
        (np.arange(300.0).tobytes(), "a binary file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be unpacked"),
    ],
    ids=range(5),
)
def test_other_binary_files_are_named(data, message, file):
    with pytest.raises(ValueError, match=message):
        numbers(file(data))


ROWS = [(171, 3382), (123, 2585), (132, 2697), (164, 3239), (96, 2020), (107, 2327), (153, 3194), (124, 2845)]
BODY = "".join(f"Town {row},{area},{price}\n" for row, (area, price) in enumerate(ROWS))


@pytest.mark.parametrize(
    ("body", "line"),
    [
        (BODY + "\n,1070,22289\n", 11),
        (BODY + ",1070,22289\n", 10),
        (BODY + "Insgesamt,1070,22289\n", 10),
        (BODY + "Total,1070,22289\nAverage,134,2786\n", 10),
        (BODY + "Total,1070,22289\nSource: the census\n", 10),
        (BODY + "Total,1070,22289\nFrom the census,,\n", 10),
        (BODY + "Total,134,22289\n\nFrom the census,,\n", 10),
        (BODY + "Insgesamt,134,22289\n", 10),
        (BODY + "Mean,134,2786\n", 10),
        (BODY + "\n,134,2786\n", 11),
        (BODY + "North subtotal,1070,22289\n" + BODY * 2, 10),
        ("All towns,1070,22289\n" + BODY, 2),
    ],
    ids=range(12),
)
def test_a_row_that_sums_up_the_others_is_named(body, line, file):
    with pytest.raises(ValueError, match=f"line {line} looks like a total"):
        numbers(file("town,größe,price\n" + body))


@pytest.mark.parametrize("last", ["Max,171,3382\n", "Town 9,134,2786\n", "\n,900,20000\n"])
def test_an_ordinary_last_row_is_kept(last, file):
    assert len(numbers(file("town,größe,price\n" + BODY + last))) == 9


def test_chance_matches_are_not_totals(file, rng):
    draws = [lambda n: rng.normal(size=n).round(1), lambda n: rng.integers(-1, 2, n), lambda n: rng.integers(1, 6, n)]
    for draw in draws * 20:
        rating = rng.choice(["Average", "All", "Good", "Poor", "Fair", ""], 60, p=[0.15, 0.15, 0.3, 0.2, 0.19, 0.01])
        frame = pd.DataFrame({"rating": rating, "größe": draw(60), "price": draw(60)})
        assert len(numbers(file(frame.to_csv(index=False)))) == 60


@pytest.mark.parametrize(
    ("content", "hints"),
    [
        ('171   3382   "Town 0"\n2     1      "Town 1"\n', {}),
        ('171   3382\t"Town 0"\n2     1\t"Town 1"\n', {}),
        ("171,3382\n2,1\n", {}),
        ("2,1\n3382,171\n1,2\n", {}),
        ("# my simulated data run\n171 3382\n2 1\n", {}),
        ("171,0;3382,0\n2,0;1,0\n", {}),
        ("area,price\n171,3382\n2,1\n", {}),
        ("0,1,2\n0,171,3382\n1,2,1\n", {}),
        ("171,3382,Town\n2,1,5\n", {"no_header": True}),
    ],
)
def test_columns_by_number(content, hints, file):
    assert numbers(file(content), ["1", "2"], **hints).tolist() == [[171, 3382], [2, 1]]


def test_a_decimal_mark_from_another_column_is_announced(file, capsys):
    assert numbers(file("größe;price\n1,75;2.863\n")).tolist() == [[1.75, 2863]]
    assert "decimal mark ',', which column 'größe' has" in capsys.readouterr().err


JUNE = datetime.datetime(2024, 6, 20)


@pytest.mark.parametrize(
    ("cell", "meant"),
    [
        *((cell, JUNE) for cell in ("2024-06-20", "2024/6/20", "20.06.2024", "20/06/2024", "6/20/2024", "6/20/24")),
        *((cell, JUNE) for cell in ("20 June 2024", "20-Jun-24", "Jun 20, 2024", "20jun2024", "2024-06-20 00:00")),
        *((cell, JUNE.replace(day=1)) for cell in ("2024-06", "06.2024", "6/2024", "June 2024")),
        ("2024-06-20T13:05:01.5", JUNE.replace(hour=13, minute=5, second=1, microsecond=500_000)),
        ("6/20/2024 1:05 PM", JUNE.replace(hour=13, minute=5)),
        *((cell, JUNE.replace(tzinfo=datetime.UTC)) for cell in ("2024-06-20T00:00:00Z", "2024-06-20 02:00+02:00")),
        ("13:05", datetime.time(13, 5)),
        ("10.25", 10.25),
        ("north", "north"),
        ("Market 10", "Market 10"),
    ],
)
def test_what_a_covariate_is_taken_for(cell, meant, file):
    assert values(file(f"at;y\n{cell};1\n;2\n"), ["at"], Kind.ANY)["at"].to_list() == [meant, None]


@pytest.mark.parametrize(
    ("cell", "form", "meant"),
    [
        ("20240620", "%Y%m%d", JUNE),
        ("06/20/24", "%D", JUNE),
        ("2024-20-06", "%Y-%d-%m", JUNE),
        ("2024-06-20 00:00 CEST", "%F %H:%M CEST", JUNE),
        ("2024-06-20", "%d/%m/%Y", JUNE),
        ("13.05", "%H.%M", datetime.time(13, 5)),
    ],
)
def test_a_form_that_the_user_gives(cell, form, meant, file):
    assert values(file(f"at;y\n{cell};1\n"), ["at"], Kind.ANY, date_format=form)["at"].to_list() == [meant]


def test_stored_durations(tmp_path):
    pd.DataFrame({"at": pd.to_timedelta([1, 30], "h")}).to_parquet(tmp_path / "t.parquet")
    book = openpyxl.Workbook()
    for cell in ["at", *(hours := [datetime.timedelta(hours=1), datetime.timedelta(hours=30)])]:
        book.active.append([cell])
    book.save(tmp_path / "t.xlsx")
    for name in ("t.parquet", "t.xlsx"):
        assert values(tmp_path / name, ["at"], Kind.ANY)["at"].to_list() == hours


def test_unclear_covariates_are_refused(file):
    with pytest.raises(ValueError, match=r"line 2.*could be swapped.*--date-format"):
        values(file("at\n01/02/2024\n03/04/2024\n"), ["at"], Kind.ANY)
    assert values(file("at\n01/02/2024\n"), ["at"], Kind.ANY, date_format="%d/%m/%Y")["at"][0].month == 2
    with pytest.raises(ValueError, match=r"line 3.*'2024-02-30', which cannot be read as a date"):
        values(file("at\n2024-02-20\n2024-02-30\n"), ["at"], Kind.ANY)
    with pytest.raises(ValueError, match="could be swapped"):
        values(file("at\n24-06-20\n"), ["at"], Kind.ANY)
    for cells in ("1\n2\nl2\n", "12 kg\n13 kg\n"):
        with pytest.raises(ValueError, match="not a finite number"):
            values(file("at\n" + cells), ["at"], Kind.ANY)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.lists(st.lists(st.text('a1 ,"\n\r#é', max_size=3), min_size=2, max_size=2), min_size=1, max_size=4))
def test_both_readers_give_what_csv_wrote(rows):
    csv.writer(written := io.StringIO()).writerows(rows)
    body = written.getvalue().encode()
    names = ["a", "b"]
    expected = list(csv.reader(io.StringIO(written.getvalue(), newline=""), skipinitialspace=True))
    bodies = [_read_irregular("", body, ",", names, 1)]
    if _is_regular(body, ",", 2):
        bodies.append(_read_regular(body, ",", 2, 1))
    for read in bodies:
        assert list(map(list, zip(*(column.fill_null("") for column in read.columns), strict=True))) == expected
