"""The cells of a file: text in any encoding and with any delimiter, or xlsx."""

import codecs
import csv
import io
import logging
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

from vndm.core.errors import VndmError

Rows = list[list[str]]

MAX_UNPACKED_MB = 500
MAX_ROWS = 2**20  # Excel's own limit
MAX_CELLS = 20_000_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def readings(path: Path, delimiters: str = ",;\t| ") -> Iterator[Rows]:
    """Each way to read the file as rows: one per sheet, or one per delimiter."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise VndmError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if content.startswith(b"PK\x03\x04"):
        return _sheets(path, content)
    return _splits(_decode(path, content), delimiters)


def _decode(path: Path, content: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Only names can hold such bytes, so a wrong guess of the code page changes no number.
        logging.getLogger("vndm").warning(
            "Warning: %s is not UTF-8, so its names are read as Windows-1252. If they look "
            "wrong, save it as UTF-8.",
            path,
        )
        return content.decode(encoding or "cp1252", errors="backslashreplace")


def _splits(text: str, delimiters: str) -> Iterator[Rows]:
    text = text.replace("\ufeff", "")
    for delimiter in delimiters:
        try:
            yield list(
                csv.reader(
                    io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
                )
            )
        except csv.Error:
            continue


def _sheets(path: Path, content: bytes) -> Iterator[Rows]:
    import openpyxl  # slow to import, and most tables are text

    try:
        _check_archive(path, content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = [_cells(path, sheet) for sheet in book.worksheets]
    except VndmError:
        raise
    except Exception as error:  # openpyxl passes on whatever zip, XML or its own parsers raise
        raise VndmError(
            f"{path} is not a whole xlsx file. Save it again as xlsx or CSV."
        ) from error
    return iter(sheets)


def _check_archive(path: Path, content: bytes) -> None:
    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if sum(member.file_size for member in members) > MAX_UNPACKED_MB * 1e6:
        raise VndmError(f"{path} unpacks to over {MAX_UNPACKED_MB} MB. Save the table as CSV.")
    for name in (PureWindowsPath(member.filename) for member in members):
        if name.anchor or ".." in name.parts:
            raise VndmError(f"{path} names a path outside itself. Save it again as xlsx or CSV.")


def _cells(path: Path, sheet: Any) -> Rows:
    sheet.reset_dimensions()  # the stated size is often wrong
    rows: Rows = []
    cells = 0
    for row in sheet.values:
        cells += len(row)
        if cells > MAX_CELLS or len(rows) >= MAX_ROWS:
            raise VndmError(f"{path} has too many cells. Save the table alone, as CSV.")
        rows.append(["" if cell is None else str(cell) for cell in row])
    # A sheet leaves out the empty cells that end a row.
    width = max(map(len, rows[:100]), default=0)
    if width * sum(map(bool, rows)) > MAX_CELLS:
        raise VndmError(f"{path} has too many cells. Save the table alone, as CSV.")
    return [row and row + [""] * (width - len(row)) for row in rows]
