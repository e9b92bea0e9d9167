"""A table past a limit is refused with a message that names it."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt

from cops_jax._cli.tables import Hints, limits, read_table, sheets

SWOLLEN = b"x,y\n" + b"1,2\n" * 300_000


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.fixture
def one_megabyte(monkeypatch):
    monkeypatch.setattr(limits, "_UNPACKED_BYTES", 10**6)


def read(path):
    return read_table(str(path), ["x", "y"], Hints())


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": lambda data: bz2.compress(data[:4]) + bz2.compress(data[4:40_004]) * 30,
    "xz": lzma.compress,
    "zip": lambda data: zipped({"table.csv": data}),
    "xlsx": lambda data: zipped({"[Content_Types].xml": "", "xl/sharedStrings.xml": data}),
    "ods": lambda data: zipped({"content.xml": data}),
    "xlsx in gzip": lambda data: gzip.compress(zipped({"[Content_Types].xml": data})),
}


@pytest.mark.usefixtures("one_megabyte")
@pytest.mark.parametrize("packer", PACKERS)
def test_unpacked_size(packer, path):
    path.write_bytes(PACKERS[packer](SWOLLEN))
    with pytest.raises(ValueError, match=r"unpacks to more than the limit of 0\.001 GB"):
        read(path)


@pytest.mark.usefixtures("one_megabyte")
def test_a_large_file_that_packs_as_real_data_do_is_read(path, rng):
    text = pd.DataFrame(rng.random((40_000, 2)), columns=["x", "y"]).to_csv().encode()
    assert len(text) > 10**6
    path.write_bytes(gzip.compress(text, 1))
    assert len(read(path)) == 40_000


@pytest.mark.usefixtures("one_megabyte")
@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("a" * 2000, {}),
        (["a" * 2000], {}),
        ({"text": "a" * 2000}, {}),
        ("a" * 2000, {"use_dictionary": False, "compression": "zstd"}),
        ("a" * 2000, {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}),
    ],
    ids=["dictionary", "list", "struct", "plain", "prefixes"],
)
def test_parquet_that_holds_one_text_many_times(cell, options, path):
    pq.write_table(pa.table({"x": [cell] * 100}), path, **options)
    assert len(read(path)) == 100
    pq.write_table(pa.table({"x": [cell] * 1000}), path, **options)
    with pytest.raises(ValueError, match=r"limit of 0\.001 GB"):
        read(path)


def test_cells(path, monkeypatch):
    monkeypatch.setattr(limits, "_CELLS", 500_000)
    path.write_bytes(gzip.compress(SWOLLEN))
    with pytest.raises(ValueError, match="limit of 500,000 cells"):
        read(path)
    pq.write_table(pa.table({"x": [[0] * 1000] * 1000}), path)
    with pytest.raises(ValueError, match="limit of 500,000 cells"):
        read(path)


def test_columns(path):
    path.write_text("x,y" + ",a" * 100_000 + "\n1,2" + ",3" * 100_000 + "\n")
    with pytest.raises(ValueError, match="limit of 100,000 columns"):
        read(path)


@pytest.mark.parametrize("rows_before", [1, 3_000_000])
def test_line_length(rows_before, path):
    path.write_bytes(b"x,y\n" + b"1,2\n" * rows_before + b"1" * 10_000_001 + b"\n")
    with pytest.raises(ValueError, match=f"line {rows_before + 2} is longer than the limit of 10 MB"):
        read(path)


def test_a_long_cell(path):
    path.write_text("x,y\n1," + "a" * 200_000 + "\n")
    with pytest.raises(ValueError, match="line 2 has a cell past the limit of 131,072 characters"):
        read(path)


ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="only Linux holds a process to a limit on memory")


@ON_LINUX
def test_a_stray_cell_in_xlsx(path):
    book = openpyxl.Workbook()
    book.active.append(["x", "y"])
    book.active.append([1, 2])
    book.active["XFD1048576"].number_format = "0.00"
    book.save(path)
    assert len(read(path)) == 1
    book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="limit of 50,000,000 cells"):
        read(path)


def test_a_stray_cell_in_xls(path, monkeypatch):
    monkeypatch.setattr(sheets, "SHEET_CELLS", 10_000)
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    sheet.write(0, 0, "x")
    sheet.write(100, 255, 1)
    book.save(path)
    with pytest.raises(ValueError, match="limit of 10,000 cells"):
        read(path)


@ON_LINUX
def test_a_repeated_cell_in_ods(path):
    pd.DataFrame({"x": [1], "y": [2]}).to_excel(path, engine="odf", index=False)
    members = members_of(path)
    row = (
        b'<table:table-row table:number-rows-repeated="1000000"><table:table-cell office:value-type="float" '
        b'office:value="1" table:number-columns-repeated="16000"/></table:table-row></table:table>'
    )
    members["content.xml"] = members["content.xml"].replace(b"</table:table>", row)
    path.write_bytes(zipped(members))
    with pytest.raises(ValueError, match="limit of 50,000,000 cells"):
        read(path)
