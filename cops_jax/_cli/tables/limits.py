"""How large a table may be. docs/reference/reading-tables.md states these limits.

A plain file's size is there for all to see, and memory follows it. A packed file can hold thousands of times its size,
so its limits grow with that size: a large file of real data passes, and a small one that swells does not.
"""

from typing import NamedTuple

COLUMNS = 100_000
LINE_BYTES = 10_000_000
SHEET_CELLS = 50_000_000

_UNPACKED_BYTES = 1_000_000_000
_UNPACKED_BYTES_PER_BYTE = 20
_CELLS = 100_000_000
_CELLS_PER_BYTE = 10
_WORKBOOK_MEMORY = 3_000_000_000
_WORKBOOK_MEMORY_PER_BYTE = 100


class Limits(NamedTuple):
    """The limits for one file."""

    path: str
    size: int  # of the file as it is stored

    @property
    def unpacked_bytes(self) -> int:
        return max(_UNPACKED_BYTES, _UNPACKED_BYTES_PER_BYTE * self.size)

    @property
    def cells(self) -> int:
        return max(_CELLS, _CELLS_PER_BYTE * self.size)

    @property
    def workbook_memory(self) -> int:
        return max(_WORKBOOK_MEMORY, _WORKBOOK_MEMORY_PER_BYTE * self.size)

    def check_unpacked(self, size: int) -> None:
        if size > self.unpacked_bytes:
            raise ValueError(
                f"{self.path} unpacks to more than the limit of {gigabytes(self.unpacked_bytes)}. "
                "Give fewer rows or columns, or a plain CSV file."
            )

    def check_cells_in_text(self, data: bytes) -> None:
        """Refuse a text with too many line breaks and separators, before it is decoded or cut."""
        if len(data) > self.cells:
            for mark in b"\n\r,;\t|":
                self.check_cells(data.count(mark))

    def check_cells(self, cells: int) -> None:
        if cells > self.cells:
            raise ValueError(
                f"{self.path} unpacks to more than the limit of {self.cells:,} cells. "
                "Give fewer rows or columns, or a plain CSV file."
            )


def check_columns(path: str, columns: int) -> None:
    if columns > COLUMNS:
        raise ValueError(f"{path} has more than the limit of {COLUMNS:,} columns. Keep only those that you need.")


def check_line_lengths(path: str, data: bytes) -> None:
    """Refuse a line that is too long. Each step jumps to the last line break within reach, so this is quick."""
    start = 0
    while len(data) - start > LINE_BYTES:
        reach = start + LINE_BYTES + 1
        last_break = max(data.rfind(b"\n", start, reach), data.rfind(b"\r", start, reach))
        if last_break < 0:
            line = 1 + max(data.count(b"\n", 0, start), data.count(b"\r", 0, start))
            raise ValueError(
                f"{path}, line {line} is longer than the limit of {LINE_BYTES / 1e6:g} MB. "
                "Give a text table with one row on each line, and only the columns that you need."
            )
        start = last_break + 1


def gigabytes(size: int) -> str:
    return f"{size / 1e9:.3g} GB"
