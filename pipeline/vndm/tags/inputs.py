"""The tag and point tables of a study."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from vndm.core.arrays import Points
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.tags.tables import AXES, Table, read_table

SAME_POSITION_MM = 1e-3


@dataclass(frozen=True)
class TagTable:
    points: np.ndarray  # (frame, tag, 3) in the table's own coordinates; NaN where not seen
    plane: np.ndarray  # per tag
    plane_names: list[str]
    first_frame: int  # the number that the table gives ED
    times_ms: np.ndarray | None = None  # (frame, plane), since tagging; NaN where a plane lacks it
    findings: list[Finding] = field(default_factory=list)


def _identities(names: list[str]) -> tuple[np.ndarray, list[str]]:
    """A code per row, whatever the case or row order, and a spelling per code."""
    keys = [re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(name.casefold().split())) for name in names]
    spellings = dict(sorted(zip(keys, names, strict=True), reverse=True))
    code = {key: index for index, key in enumerate(sorted(spellings))}
    return np.array([code[key] for key in keys]), [spellings[key] for key in code]


def _positions(table: Table) -> Points:
    positions = table.numbers(*AXES)
    missing = np.isnan(positions)
    for row in np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))[:1]:
        raise table.error(row, "x, y or z is empty. Give all three, or delete the row.")
    return positions


def _frames(table: Table) -> tuple[np.ndarray, int]:
    frames = table.numbers("frame")[:, 0]
    for row in np.flatnonzero(~(frames >= 0) | (frames != frames.round()))[:1]:
        found = table.columns["frame"][row]
        raise table.error(row, f"expected a frame number (0, 1, 2 ...), found '{found}'.")
    first, last = int(frames.min()), int(frames.max())
    if first > 1:
        raise VndmError(
            f"{table.path} has no first frame: it starts at {first}. Include the frame of the ED "
            "mask, in which the tags are laid down, and number it 0 or 1."
        )
    if first == last:
        raise VndmError(f"{table.path} has only one frame, so no motion. Export all frames.")
    if len(set(frames)) < (last - first + 1) / 2:
        raise table.error(
            int(frames.argmax()),
            f"most frames between {first} and this row's {last} are absent. Remove any row of "
            "totals, and number the frames 0, 1, 2 ... and not by their times.",
        )
    return frames.astype(int) - first, first


def _check_duplicates(table: Table, keys: np.ndarray, positions: Points, what: str) -> None:
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    twin = first[group]
    same = np.isclose(positions, positions[twin], rtol=0, atol=SAME_POSITION_MM, equal_nan=True)
    for row in np.flatnonzero(~same.all(axis=1))[:1]:
        raise table.error(
            row,
            f"conflicting duplicate of line {table.lines[twin[row]]}: the same {what} at another "
            "position. Delete one of the rows, or give each its own name.",
        )


def read_tags(path: Path) -> TagTable:
    table = read_table(path, ("plane", "tag", "frame", *AXES))
    plane, plane_names = _identities(table.names("plane"))
    name = _identities(table.names("tag"))[0]
    _, first_row, tag = np.unique(plane * len(name) + name, return_index=True, return_inverse=True)
    (frame, first_frame), positions = _frames(table), _positions(table)
    _check_duplicates(table, frame * len(tag) + tag, positions, "plane, tag and frame")
    points = np.full((frame.max() + 1, len(first_row), 3), np.nan)
    points[frame, tag] = positions
    return TagTable(points, plane[first_row], plane_names, first_frame)


def read_points(path: Path) -> tuple[list[str], Points]:
    table = read_table(path, ("point", *AXES))
    names, positions = table.names("point"), _positions(table)
    for row in np.flatnonzero(np.isnan(positions[:, 0]))[:1]:
        raise table.error(row, "the point has no position. Give x, y and z, or delete the row.")
    _check_duplicates(table, np.array(names), positions, "point")
    unique = dict(zip(names, positions, strict=True))
    return list(unique), np.array(list(unique.values()))
