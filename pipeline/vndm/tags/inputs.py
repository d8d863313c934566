"""The tag and point tables of a study."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from vndm.core.arrays import Points
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.tags.lost import placeholders, without_frozen
from vndm.tags.tables import AXES, Table, read_table
from vndm.tags.times import TIME_NAMES, read_frames
from vndm.tags.wide import lengthen, wide_columns

TAG_COLUMNS = ("plane", "tag", "frame", *AXES)
SAME_POSITION_MM = 1e-3
MAX_SPARSENESS = 15  # frames x tags, per row of the table


@dataclass(frozen=True)
class TagTable:
    points: np.ndarray  # (frame, tag, 3) in the table's own coordinates, in mm; NaN where not seen
    plane: np.ndarray  # per tag
    plane_names: list[str]
    first_frame: int  # the number that the table gives its first frame
    times_ms: np.ndarray | None = None  # (frame, plane), since tagging; NaN where a plane lacks it
    findings: list[Finding] = field(default_factory=list)


def _identities(names: list[str]) -> tuple[np.ndarray, list[str]]:
    """A code per row, whatever the case or row order, and a spelling per code."""
    keys = [re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(name.casefold().split())) for name in names]
    spellings = dict(sorted(zip(keys, names, strict=True), reverse=True))
    code = {key: index for index, key in enumerate(sorted(spellings))}
    return np.array([code[key] for key in keys]), [spellings[key] for key in code]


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


def _tag_columns(header: list[str]) -> tuple[str, ...]:
    time = [name for name in TIME_NAMES if name in header][:1]
    if not set(AXES) <= set(header) and (wide := wide_columns(header)):
        return ("plane", "tag", *wide)
    if "frame" not in header and time:
        return ("plane", "tag", *time, *AXES)
    return (*TAG_COLUMNS, *time)


def read_tags(path: Path) -> TagTable:
    table = read_table(path, TAG_COLUMNS, _tag_columns)
    if "x" not in table.columns:
        table = lengthen(table)
    plane, plane_names = _identities(table.names("plane"))
    name = _identities(table.names("tag"))[0]
    _, first_row, tag = np.unique(plane * len(name) + name, return_index=True, return_inverse=True)
    positions, written = table.positions_mm()
    lost, findings = placeholders(written)
    positions[lost] = np.nan
    frames = read_frames(table, plane, ~np.isnan(positions[:, 0]))
    used = frames.of_row >= 0
    points = _tracks(
        table.only(used), frames.of_row[used], tag[used], positions[used], len(first_row)
    )
    points, frozen = without_frozen(points)
    findings += frozen + frames.findings
    return TagTable(points, plane[first_row], plane_names, frames.first, frames.times_ms, findings)


def _tracks(
    table: Table, frame: np.ndarray, tag: np.ndarray, positions: Points, tags: int
) -> np.ndarray:
    _check_duplicates(table, frame * tags + tag, positions, "plane, tag and frame")
    if (frame.max() + 1) * tags > max(MAX_SPARSENESS * len(tag), 10_000):
        raise VndmError(
            f"{table.path}: hardly any tag is seen in more than a few frames. Give a tag the same "
            "name in every frame, and all tags of an image the same time."
        )
    points = np.full((frame.max() + 1, tags, 3), np.nan)
    points[frame, tag] = positions
    return points


def read_points(path: Path) -> tuple[list[str], Points]:
    table = read_table(path, ("point", *AXES))
    names, positions = table.names("point"), table.positions_mm()[0]
    for row in np.flatnonzero(np.isnan(positions[:, 0]))[:1]:
        raise table.error(row, "the point has no position. Give x, y and z, or delete the row.")
    _check_duplicates(table, np.array(names), positions, "point")
    unique = dict(zip(names, positions, strict=True))
    return list(unique), np.array(list(unique.values()))
