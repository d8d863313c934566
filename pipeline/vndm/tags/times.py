"""Which frame each row of a tag table belongs to, and when each plane's frames were taken."""

from dataclasses import dataclass, field, replace

import numpy as np

from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.tags.tables import Table
from vndm.tags.units import MS_PER

TIME_NAMES = (
    "time",
    "trigger_time",
    "trigger time",
    "triggertime",
    "frame_time",
    "frame time",
    "t",
)
LONGEST_BEAT_MS = 5000.0
SAME_TIME_MS = 1.0
MAX_FRAMES = 1000


@dataclass(frozen=True)
class Frames:
    of_row: np.ndarray  # counted from 0; -1 for a row that is in no frame
    first: int  # the number that the table gives the first
    times_ms: np.ndarray | None = None  # (frame, plane)
    findings: list[Finding] = field(default_factory=list)


def read_frames(table: Table, plane: np.ndarray, seen: np.ndarray) -> Frames:
    """`seen` marks the rows with a position. Only their times count: the others may be padding."""
    time = next((name for name in TIME_NAMES if name in table.columns), None)
    numbered = any(table.columns.get("frame", ()))
    if time is None:
        return _numbered(table, "frame")
    try:
        frames = _timed(table.only(seen), time, plane[seen], plane.max() + 1)
    except VndmError as error:
        if not numbered:
            raise
        message = f"The times were not used, only the frame numbers. {error}"
        ignored = Finding("times_ignored", "warning", message)
        return replace(_numbered(table, "frame"), findings=[ignored])
    if frames is None:
        return _numbered(table, "frame" if numbered else time)
    of_row = np.full(len(seen), -1)
    of_row[seen] = frames.of_row
    return replace(frames, of_row=of_row)


def _frame_numbers(table: Table, column: str) -> np.ndarray:
    frames = table.numbers(column)[:, 0]
    for row in np.flatnonzero(~(frames >= 0) | (frames != frames.round()) | (frames > 1e9))[:1]:
        found = table.columns[column][row]
        raise table.error(row, f"expected a frame number (0, 1, 2 ...), found '{found}'.")
    return frames.astype(int)


def _numbered(table: Table, column: str) -> Frames:
    frames = _frame_numbers(table, column)
    first = int(frames.min())
    if first > 1:
        raise VndmError(
            f"{table.path} has no first frame: it starts at {first}. Include the frame of the ED "
            "mask, in which the tags are laid down, and number it 0 or 1; or add a time_ms column."
        )
    _check_count(table, frames - first)
    return Frames(frames - first, first)


def _check_count(table: Table, frames: np.ndarray) -> None:
    last = int(frames.max())
    if last == 0:
        raise VndmError(f"{table.path} has only one frame, so no motion. Export all frames.")
    if len(np.unique(frames)) < (last + 1) / 2:
        raise table.error(
            int(frames.argmax()),
            "most frames before this row's are absent. Remove any row of totals, and number the "
            "frames 0, 1, 2 ... and not by their times, which go in a column time_ms.",
        )
    if last >= MAX_FRAMES:
        raise VndmError(
            f"{table.path} has {last + 1} frames. Export one beat, with one time for all tags of "
            "an image."
        )


def _timed(table: Table, column: str, plane: np.ndarray, planes: int) -> Frames | None:
    """None if the column is empty, or only counts the frames."""
    times = table.numbers(column)[:, 0]
    distinct, unit = np.unique(times[~np.isnan(times)]), table.units.get(column)
    counts = len(distinct) > 1 and distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
    if not distinct.size or (counts and unit is None):
        return None
    findings = []
    if unit is None:
        unit = "s" if distinct[-1] < LONGEST_BEAT_MS / 1000 else "ms"
        message = f"Column '{column}' states no unit, and was read as {unit}."
        findings.append(Finding("time_unit_assumed", "note", message))
    times = _in_ms(table, column, times, unit)
    if any(table.columns.get("frame", ())):
        numbers = _frame_numbers(table, "frame")
    else:
        numbers = _ranks(table, column, times, plane)
    starts = np.full(plane.max() + 1, numbers.max())
    np.minimum.at(starts, plane, numbers)
    frames = numbers - starts[plane]
    _check_count(table, frames)
    times_ms = np.full((frames.max() + 1, planes), np.nan)
    for rows in _rows_by(plane):
        own = _plane_times(table, rows, times, frames)
        times_ms[: len(own), plane[rows[0]]] = own
    return Frames(frames, int(numbers.min()), times_ms, findings)


def _in_ms(table: Table, column: str, times: np.ndarray, unit: str) -> np.ndarray:
    if unit not in MS_PER:
        raise VndmError(f"{table.path}: column '{column}' is in {unit}. Give times in ms or s.")
    times = (times * MS_PER[unit]).round(3)
    for row in np.flatnonzero((times < 0) | (times > LONGEST_BEAT_MS))[:1]:
        raise table.error(
            row,
            f"{times[row]:g} ms is not within a beat. Give the time since the tags were laid "
            "down, and check its unit.",
        )
    if 0 < np.nanmax(times) < LONGEST_BEAT_MS / 1000:
        raise VndmError(f"{table.path}: the beat lasts {np.nanmax(times):g} ms. Check the unit.")
    return times


def _ranks(table: Table, column: str, times: np.ndarray, plane: np.ndarray) -> np.ndarray:
    for row in np.flatnonzero(np.isnan(times))[:1]:
        raise table.error(row, f"'{column}' is empty. Fill it in on every row.")
    # Times that differ only by their rounding are one frame's.
    tolerance = min(SAME_TIME_MS, np.ptp(times) / 500)
    ranks = np.zeros(len(times), int)
    for rows in _rows_by(plane):
        distinct, which = np.unique(times[rows], return_inverse=True)
        ranks[rows] = np.append(0, np.cumsum(_frames_apart(np.diff(distinct), tolerance)))[which]
    # What every plane skips is no gap, but a slower rate.
    return np.unique(ranks, return_inverse=True)[1]


def _frames_apart(steps_ms: np.ndarray, tolerance_ms: float) -> np.ndarray:
    """A plane whose tags all leave it for a while has no rows then, but keeps those frames."""
    distinct = steps_ms > tolerance_ms
    if not distinct.any():
        return distinct
    steps = steps_ms / np.median(steps_ms[distinct])
    whole = (np.abs(steps - steps.round()) < 0.2) & (steps > 1)
    return np.where(whole, steps.round(), distinct).astype(int)


def _rows_by(key: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(key, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1)


def _plane_times(
    table: Table, rows: np.ndarray, times: np.ndarray, frames: np.ndarray
) -> np.ndarray:
    """One time for each frame up to a plane's last. A frame without rows gets one in between."""
    timed, last = rows[~np.isnan(times[rows])], frames[rows].max()
    if not timed.size or np.ptp(frames[timed]) < last:
        raise table.error(rows[np.isnan(times[rows])][0], "the time is empty. Fill it in.")
    groups = [timed[group] for group in _rows_by(frames[timed])]
    for group in groups:
        if np.ptp(times[group]) > 2 * SAME_TIME_MS:
            raise table.error(
                group[times[group].argmax()],
                "this plane and frame has another time on another row. Give it one time.",
            )
    known = np.array([np.median(times[group]) for group in groups])
    for late in np.flatnonzero(np.diff(known) <= 0)[:1]:
        raise table.error(
            groups[late + 1][0],
            "the time is no later than the frame before's. Give the time since the tags were laid "
            "down.",
        )
    return np.interp(np.arange(last + 1), [frames[group[0]] for group in groups], known)
