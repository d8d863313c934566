"""Tables as people save them: any encoding, delimiter, column order or title; or xlsx."""

import codecs
import csv
import io
import logging
import math
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openpyxl

from vndm.core.errors import VndmError

AXES = ("x", "y", "z")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Table:
    path: Path
    lines: list[int]
    columns: dict[str, list[str]]

    def error(self, row: int, problem: str) -> VndmError:
        return VndmError(f"{self.path}, line {self.lines[row]}: {problem}")

    def names(self, column: str) -> list[str]:
        for row, text in enumerate(self.columns[column]):
            if not text:
                raise self.error(row, f"'{column}' is empty. Fill it in on every row.")
        return self.columns[column]

    def numbers(self, *columns: str) -> np.ndarray:
        """(row, column), with NaN for empty cells. One decimal mark holds for all of them."""
        texts = [[text.replace("\u2212", "-") for text in self.columns[name]] for name in columns]
        comma = not any("." in text for column in texts for text in column)
        values = np.empty((len(self.lines), len(columns)))
        for index, (name, column) in enumerate(zip(columns, texts, strict=True)):
            for row, text in enumerate(column):
                plain = text.replace(",", ".") if comma else text
                if text.lower() in _MISSING:
                    values[row, index] = math.nan
                elif re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", plain):
                    values[row, index] = float(plain)
                else:
                    raise self.error(
                        row,
                        f"expected a number for '{name}', found '{text}'. Write plain numbers "
                        "with one decimal mark throughout, and no units or thousands separators.",
                    )
        return values


def read_table(path: Path, wanted: tuple[str, ...]) -> Table:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise VndmError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    readings = (
        _sheets(path, content)
        if content.startswith(b"PK\x03\x04")
        else _splits(_decode(path, content))
    )
    closest: set[str] = set()
    for rows in readings:
        for start, row in enumerate(rows[:100]):
            header = [_heading(cell) for cell in row]
            if set(wanted) <= set(header):
                return _table(path, header, rows, start, wanted)
            closest = max(closest, set(wanted) & set(header), key=len)
    missing = ", ".join(name for name in wanted if name not in closest)
    raise VndmError(
        f"{path}: expected a header row with {', '.join(wanted)}; {missing} not found. Name the "
        "columns so, and save the table as CSV or xlsx."
    )


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x1a\x00]", "", cell)).strip()


def _heading(cell: str) -> str:
    return re.sub(r"^#\s*|[\s_]*[(\[]?mm[)\]]?$", "", _clean(cell).lower())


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


def _splits(text: str) -> Iterator[list[list[str]]]:
    text = text.replace("\ufeff", "")
    for delimiter in ",;\t| ":
        try:
            yield list(
                csv.reader(
                    io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
                )
            )
        except csv.Error:
            continue


def _sheets(path: Path, content: bytes) -> Iterator[list[list[str]]]:
    try:
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError) as error:
        raise VndmError(
            f"{path} is not a whole xlsx file. Save it again as xlsx or CSV."
        ) from error
    for sheet in book.worksheets:
        yield [["" if cell is None else str(cell) for cell in row] for row in sheet.values]


def _table(
    path: Path, header: list[str], rows: list[list[str]], start: int, wanted: tuple[str, ...]
) -> Table:
    if repeated := [name for name in wanted if header.count(name) > 1]:
        raise VndmError(f"{path}: two columns are named '{repeated[0]}'. Remove or rename one.")
    table = Table(path, [], {name: [] for name in wanted})
    positions = {name: header.index(name) for name in wanted}
    for line, raw in enumerate(rows[start + 1 :], start + 2):
        row = [_clean(cell) for cell in raw]
        comment = bool(row) and row[0].startswith("#") and not any(row[1:])
        if (
            not any(row)
            or comment
            or (row[0].lower() == header[0] and [_heading(c) for c in row] == header)
        ):
            continue
        table.lines.append(line)
        if any(row[len(header) :]) or len(row) <= max(positions.values()):
            raise table.error(
                -1,
                f"expected {len(header)} cells, found {len(row)}. Remove notes below the table; "
                "with decimal commas, separate the cells by semicolons.",
            )
        for name, position in positions.items():
            table.columns[name].append(row[position])
    if not table.lines:
        raise VndmError(f"{path} has a header but no rows. Export it again.")
    return table


def as_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    formula = name.startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[+-]\d+(\.\d+)?", name)
    return f"'{name}" if formula else name
