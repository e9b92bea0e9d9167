"""The script that reads a workbook, in a process of its own.

Calamine allocates every cell of a sheet's extent before it tells that extent, and may end the process if that
fails. Here that ends only this process, whatever the format. The script imports nothing of cops_jax, to start at once.

The arguments are the most bytes of memory and the most cells of a sheet. The workbook comes on standard input, and a
pickle of the sheets goes to standard output.
"""

import contextlib
import io
import pickle
import sys
import tempfile
from pathlib import Path
from typing import Any

TOO_LARGE = 3  # exit statuses
UNREADABLE = 4  # with the cause on standard output


def _limit_memory(most: int) -> None:
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with contextlib.suppress(ValueError, OSError):  # The limit is lower already, or the system has none.
            resource.setrlimit(resource.RLIMIT_AS, (most, most))


def _read_sheets(data: bytes, most_cells: int) -> dict[str, list[tuple[int, list[Any]]]]:
    """The filled rows of each worksheet, with their numbers."""
    import python_calamine as calamine

    try:
        book = calamine.load_workbook(io.BytesIO(data))
    except calamine.CalamineError:
        # It has tried each format, and dropped their errors. Told the format by a file's name, it gives the cause.
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "book" + _suffix(data))
            path.write_bytes(data)
            calamine.load_workbook(str(path)).close()
        raise
    sheets = {}
    for entry in book.sheets_metadata:
        if entry.typ == calamine.SheetTypeEnum.WorkSheet:
            sheets[entry.name] = _filled_rows(book.get_sheet_by_name(entry.name), most_cells)
    return sheets


def _suffix(data: bytes) -> str:
    if not data.startswith(b"PK"):
        return ".xls"
    if b"content.xml" in data:
        return ".ods"
    return ".xlsb" if b"workbook.bin" in data else ".xlsx"


def _filled_rows(sheet: Any, most_cells: int) -> list[tuple[int, list[Any]]]:
    last_row, last_column = sheet.end or (0, 0)
    if (last_row + 1) * (last_column + 1) > most_cells:
        sys.exit(TOO_LARGE)
    rows = sheet.to_python(skip_empty_area=False)
    return [(number, cells) for number, cells in enumerate(rows, 1) if cells.count("") < len(cells)]


def _main() -> None:
    most_memory, most_cells = map(int, sys.argv[1:])
    _limit_memory(most_memory)
    try:
        pickler = pickle.Pickler(sys.stdout.buffer)
        pickler.fast = True  # No memo of every cell.
        pickler.dump(_read_sheets(sys.stdin.buffer.read(), most_cells))
    except MemoryError:
        sys.exit(TOO_LARGE)
    except SystemExit:
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        if "cell limit" in str(error).lower():  # Newer versions of calamine have a higher one of their own.
            sys.exit(TOO_LARGE)
        sys.stdout.buffer.write(str(error).encode(errors="replace"))
        sys.exit(UNREADABLE)


if __name__ == "__main__":
    _main()
