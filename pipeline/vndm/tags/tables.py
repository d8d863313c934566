"""Tables as people save them: any column order, case or title, with or without units."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from vndm.core.errors import VndmError
from vndm.tags.sheets import Rows, readings
from vndm.tags.units import MM_PER, split_unit, unit_of

AXES = ("x", "y", "z")
LONGEST_HEADING = 80
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_NUMBER = re.compile(r"[+-]?(\d{1,20}(\.\d*)?|\.\d+)([eE][+-]?\d{1,2})?")
_INVISIBLE = re.compile("[\ufeff\u200b\x1a\x00]")


@dataclass(frozen=True)
class Table:
    path: Path
    lines: list[int]
    columns: dict[str, list[str]]
    units: dict[str, str]  # of the columns that state one

    def error(self, row: int, problem: str) -> VndmError:
        return VndmError(f"{self.path}, line {self.lines[row]}: {problem}")

    def only(self, rows: np.ndarray) -> "Table":
        columns = {name: list(compress(cells, rows)) for name, cells in self.columns.items()}
        return Table(self.path, list(compress(self.lines, rows)), columns, self.units)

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
                elif _NUMBER.fullmatch(plain):
                    values[row, index] = float(plain)
                else:
                    raise self.error(
                        row,
                        f"expected a number for '{name}', found '{text}'. Write plain numbers "
                        "with one decimal mark throughout, and no units or thousands separators.",
                    )
        return values

    def positions_mm(self) -> tuple[np.ndarray, np.ndarray]:
        """x, y and z, in millimetres and as written."""
        stated = [self.units[axis] for axis in AXES if axis in self.units]
        if wrong := [unit for unit in stated if unit not in MM_PER]:
            raise VndmError(
                f"{self.path}: x, y and z are in {wrong[0]}. Convert them to the mask's world "
                "coordinates, in mm."
            )
        factors = [MM_PER[self.units.get(axis, stated[0] if stated else "mm")] for axis in AXES]
        written = self.numbers(*AXES)
        missing = np.isnan(written)
        for row in np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))[:1]:
            raise self.error(row, "x, y or z is empty. Give all three, or delete the row.")
        return written * factors, written


def read_table(
    path: Path,
    wanted: tuple[str, ...],
    choose: Callable[[list[str]], tuple[str, ...]] | None = None,
) -> Table:
    """`choose` names the columns to read, given a row's headings; by default they are `wanted`."""
    fewest = list(wanted)
    for rows in readings(path):
        for start, row in enumerate(rows[:100]):
            header = [_heading(cell)[0] for cell in row]
            chosen = choose(header) if choose else wanted
            missing = sorted(set(chosen) - set(header), key=chosen.index)
            if not missing:
                return _table(path, rows, start, chosen)
            fewest = min(fewest, missing, key=len)
    raise VndmError(
        f"{path}: expected a header row with {', '.join(wanted)}; {', '.join(fewest)} not found. "
        "Name the columns so, and save the table as CSV or xlsx."
    )


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).strip()


def _heading(cell: str) -> tuple[str, str | None]:
    """The name and the unit."""
    text = " ".join(_clean(cell[:LONGEST_HEADING]).lower().removeprefix("#").split())
    name, unit = split_unit(text)
    # In 'x_40ms' the unit belongs to the number, which is part of the name.
    return (f"{name}{unit}", None) if unit in ("ms", "s") and name[-1:].isdigit() else (name, unit)


def _table(path: Path, rows: Rows, start: int, wanted: tuple[str, ...]) -> Table:
    headings = [_heading(cell) for cell in rows[start]]
    header = [name for name, _ in headings]
    positions = _positions(path, headings, wanted)
    units = {name: unit for name, at in positions.items() if (unit := headings[at][1])}
    table = Table(path, [], {name: [] for name in wanted}, units)
    first_heading, last, unit_row = _clean(rows[start][0]), max(positions.values()), None
    for line, raw in enumerate(rows[start + 1 :], start + 2):
        row = [_clean(cell) for cell in raw]
        if not any(row) or (row[0].startswith("#") and not any(row[1:])) or row == unit_row:
            continue
        if row[0].lower() in (header[0], first_heading.lower()) and (
            [_heading(cell) for cell in row] == headings
        ):
            continue
        if not table.lines and _take_units(table, row, positions):
            unit_row = row
            continue
        table.lines.append(line)
        if any(row[len(header) :]) or len(row) <= last:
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


def _positions(
    path: Path, headings: list[tuple[str, str | None]], wanted: tuple[str, ...]
) -> dict[str, int]:
    """Where each column is. Of 'x_px' and 'x_mm' the second is meant."""
    preference = {"mm": 0, None: 0, "ms": -1, "pixels": 2}
    found: dict[str, list[tuple[int, int]]] = {}
    for position, (name, unit) in enumerate(headings):
        found.setdefault(name, []).append((preference.get(unit, 1), position))
    for name in wanted:
        ranks = sorted(rank for rank, _ in found[name])
        if ranks.count(ranks[0]) > 1:
            raise VndmError(f"{path}: two columns are named '{name}'. Remove or rename one.")
    return {name: min(found[name])[1] for name in wanted}


def _take_units(table: Table, row: list[str], positions: dict[str, int]) -> bool:
    """Whether this is a row of units, which the table then takes."""
    cells = {name: row[at] for name, at in positions.items() if at < len(row)}
    units = {name: unit for name, cell in cells.items() if (unit := unit_of(cell))}
    measured = set(units) - {"plane", "tag", "point"}
    if not measured or any(re.search(r"\d", cell) and cell != "1" for cell in cells.values()):
        return False
    for name in sorted(measured):
        if table.units.setdefault(name, units[name]) != units[name]:
            raise VndmError(
                f"{table.path}: '{name}' is in {table.units[name]} by its heading, but in "
                f"{units[name]} by the row below. Correct one of them."
            )
    return True


def as_text(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    formula = name.startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[+-]\d+(\.\d+)?", name)
    return f"'{name}" if formula else name


def from_text(cell: str) -> str:
    """The inverse of `as_text`."""
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell
