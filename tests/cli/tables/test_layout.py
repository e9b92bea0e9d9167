"""What stands above, among and below a table's rows is left out with a note, and no row goes with it."""

import gzip

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cops_jax._cli.tables import Hints, Kind, Wanted, read_table, read_values

ROWS = [(1, 2), (3, 5)]
COMMENTS = "".join(f"# comment {number}\n" for number in range(300))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def rows(path, names=("x", "y"), **hints):
    table = read_table(str(path), names, Hints(**hints))
    return read_values(table, [Wanted(name, Kind.NUMBERS) for name in names], Hints(**hints)).frame.rows()


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1,2\n3,5\n,\nSource: ONS,\n",
        "x,y\n1,2\n3,5\nSource:,ONS\n",
        "x,y\n1,2\n3,5\nSource: ONS, 2023\n",
        "x,y\n1,2\n3,5\nSource: ONS, table 4, 2023\n",
        "x,y\n1,2\n3,5\n,\nNotes,\n1. Provisional,\n,\nCrown copyright,\n",
        "x,y\n1,2\n3,5\n\nProvisional figures\nCrown copyright\n",
        "x,y\n1,2\n3,5\nAll figures are rounded up,\n",
        "town,x,y\nA,1,2\nB,3,5\nSource: ONS,,\n",
        "town,x,y\nA,1,2\nB,3,5\n,,\nCrown copyright,,\n",
        "x,y\n1,2\n# sensor changed,\n3,5\n",
        "x,y\nm,kg\n1,2\n3,5\n",
        "x,y\n-,-\n1,2\n3,5\n",
        "day,x,y\n,-,-\n2021-01-01,1,2\n2021-01-02,3,5\n",
        "town,x,y,price\n,-,-,EUR\nA,1,2,7\nB,3,5,8\n",
        "x,y,price\n,,EUR\n1,2,7\n3,5,8\n",
        "x,y\n,[kg]\n1,2\n3,5\n",
        "town,x,y\nname,°C,%\n,mean,max\nA,1,2\nB,3,5\n",
        "|x|y|\n|---|---|\n|1|2|\n|3|5|\n",
        COMMENTS + "x,y\n1,2\n3,5\n",
        COMMENTS + "# x y\n1 2\n3 5\n",
        COMMENTS.replace("#", "Key:") + "x;y\n1;2\n3;5\n",
    ],
    ids=lambda text: text[-30:],
)
def test_left_out_with_a_note(text, path, capsys):
    path.write_text(text, encoding="utf-8")
    assert rows(path) == ROWS
    assert "left out" in capsys.readouterr().err


def test_many_comments_above_a_table_with_no_header(path):
    path.write_text(COMMENTS + "1.0,2.0\n3.0,5.0\n")
    assert rows(path, ["1", "2"]) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        "town,x,y\nA,1,2\nB,3,5\nSan Juan de la Cruz,,\n",
        "town,x,y\n\nA,1,2\n\nB,3,5\n\nCologne,,\n",
        "town,x,y\nCologne,NA,\nA,1,2\nB,3,5\n",
        "town,x,y\nCologne,-,-\nA,1,2\nB,3,5\n",
        "town,x,y,price\nCologne,,,unknown\nA,1,2,7\nB,3,5,8\n",
        "x,y\n1,2\n3,5\n-,-\n",
        "x,y,z\n-,-,\n1,2,7\n3,5,8\n",
        "x,y,z\n,,closed\n1,2,7\n3,5,8\n",
        "code,x,y\n7,1,2\n8,3,5\nNew: 9,4,\n",
        "town,x,y\nA,1,2\nB,3,5\nNorth: Leeds,4,\n",
    ],
)
def test_a_row_with_missing_values_keeps_its_place(text, path):
    path.write_text(text)
    assert len(rows(path)) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\nm,2\n1,2\n3,5\n", "line 2, column 'x'"),
        ("town,x,y\nA,unknown,\nB,1,2\nC,3,5\n", "line 2, column 'x'"),
        ("x,y\n1,2\nm,kg\n3,5\n", "line 3, column 'x'"),
        ("x,y\n1,2\n3,5\n#DIV/0!,\n", "line 4, column 'x'"),
        ("x,y\n1,2\n\nLeeds\n3,5\n", "line 4 has 1 fields"),
        ("x,y\n1,2\n\n3\n", "line 4 has 1 fields"),
    ],
)
def test_a_slip_is_not_taken_for_a_remark(text, message, path):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        rows(path)


def test_units_and_notes_on_a_sheet(path, capsys):
    book = openpyxl.Workbook()
    for row in (["Table 4"], ["x", "y"], ["m", "kg"], *ROWS, [], ["Notes"], ["a", "Provisional"], ["Source: ONS"]):
        book.active.append(row)
    book.save(path)
    assert rows(path) == rows(path, skip=1) == ROWS
    assert "3 line(s)" in capsys.readouterr().err


def test_skip_leaves_out_anything_and_keeps_the_numbers_of_lines(path):
    preamble = 'x,y,"columns\n9,9,9\n'
    path.write_text(preamble + "x,y\n1,2\n3,5\n")
    assert rows(path, skip=2) == ROWS
    path.write_bytes(gzip.compress(f"{preamble}x,y\n1,2\n3,?!\n".encode()))
    with pytest.raises(ValueError, match="line 5"):
        rows(path, skip=2)


@pytest.mark.parametrize("first", ["x^2", "x\x01", "\ufeffa"])
def test_a_first_cell_is_never_taken_for_a_files_signature(first, path):
    path.write_text(f"term,x,y\n{first},1,2\nb,3,5\n", encoding="utf-8")
    assert rows(path) == ROWS
    assert read_table(str(path), ["x"], Hints()).columns[0].text[0] == first


@pytest.mark.parametrize(
    ("zone", "text"),
    [
        ("+05:30", "1970-01-01 05:30:00+05:30"),
        ("-03:30", "1969-12-31 20:30:00-03:30"),
        ("Asia/Tokyo", "1970-01-01 09:00:00+09:00"),
        ("No/Where", "1970-01-01 00:00:00+00:00"),
    ],
)
def test_parquet_in_any_time_zone(zone, text, path):
    never = pa.array([0, 2**63 - 1], pa.timestamp("us"))
    at = pa.array([0, None], pa.timestamp("us", zone))
    pq.write_table(pa.table({"at": at, "never": never, "x": [1, 3], "y": [2, 5]}), path)
    assert rows(path) == ROWS
    assert read_table(str(path), ["x"], Hints()).columns[0].text.to_list() == [text, None]


def test_dashes_are_no_units_where_they_mark_missing_values(path):
    path.write_text("x,y\n-,-\n1,2\n3,5\n-,4\n6,-\n")
    assert rows(path) == [(None, None), *ROWS, (None, 4), (6, None)]
