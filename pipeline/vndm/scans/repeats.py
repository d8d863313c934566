"""Tagged series that show the same plane: crossing lines, repeats, and copies of one another."""

from dataclasses import replace

import numpy as np

from vndm.core.arrays import unit
from vndm.scans.judging import Verdict
from vndm.scans.series import Series, has_directions

SAME_PLANE = 0.1  # of the slice's thickness, anywhere in the image


def series_of(verdict: Verdict) -> Series:
    assert verdict.series
    return verdict.series


def same_tags(first: Verdict, second: Verdict) -> bool:
    """Whether the second has every direction of tags that the first has."""
    return has_directions(_directions(second), _directions(first))


def coplanar(first: Series, second: Series) -> bool:
    rows, columns = second.pixels.shape[1:]
    corners = np.array([[row, column, 0, 1] for row in (0, rows) for column in (0, columns)])
    heights = np.linalg.solve(first.world_from_pixel, second.world_from_pixel @ corners.T)[2]
    return bool(np.abs(heights).max() < SAME_PLANE * first.thickness_mm)


def without_copies(verdicts: list[Verdict]) -> list[Verdict]:
    """A copy would count the same noise twice, and narrow the intervals."""
    used = [verdict for verdict in verdicts if verdict.series]
    clock_runs = len({verdict.cine.images[0].acquired_ms for verdict in used} - {None}) > 1
    kept: list[Verdict] = []
    copies = {}
    for verdict in sorted(used, key=lambda one: one.cine.images[0].uncorrected):
        if twins := [other for other in kept if _one_acquisition(other, verdict, clock_runs)]:
            reason = f"a copy of {twins[0].cine.name}"
            copies[verdict.cine.name] = Verdict(verdict.cine, reason, is_copy=True)
        else:
            kept.append(verdict)
    return [copies.get(verdict.cine.name, verdict) for verdict in verdicts]


def with_planes(verdicts: list[Verdict]) -> list[Verdict]:
    """A plane takes the name of its first series."""
    firsts: list[Series] = []
    named = []
    for verdict in verdicts:
        if series := verdict.series:
            first = next((first for first in firsts if coplanar(first, series)), series)
            firsts += [series] * (first is series)
            verdict = replace(verdict, plane=first.name)
        named.append(verdict)
    return named


def _one_acquisition(first: Verdict, second: Verdict, clock_runs: bool) -> bool:
    """The same pixels, or another reconstruction: filtered, or corrected for distortion."""
    one, other = series_of(first), series_of(second)
    if not coplanar(one, other):
        return False
    if np.array_equal(one.pixels, other.pixels):
        return True
    a, b = first.cine.images[0], second.cine.images[0]
    if clock_runs and None not in (a.acquired_ms, b.acquired_ms):
        at_once = a.acquired_ms == b.acquired_ms
    else:
        at_once = a.uncorrected != b.uncorrected
    alike = np.array_equal(one.times_ms, other.times_ms) and a.origin.day == b.origin.day
    return at_once and alike and same_tags(second, first)


def _directions(verdict: Verdict) -> np.ndarray:
    assert verdict.pattern
    return unit(verdict.pattern.waves @ np.linalg.inv(series_of(verdict).world_from_pixel)[:2, :3])
