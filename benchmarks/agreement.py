"""How well a real scan agrees with itself: python -m benchmarks.agreement MASK SCAN."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vndm.alignment.placement import Placement
from vndm.alignment.posterior import WallPrior
from vndm.analysis.measures import CardiacMeasures, analyse
from vndm.analysis.uncertainty import standard_errors_of
from vndm.core.command import plain_errors
from vndm.core.work import in_parallel
from vndm.fit.model.residuals import NormalEquations
from vndm.fit.model.solver import Solver
from vndm.fit.model.timeline import Clocks
from vndm.fit.pixels.fit import fit_images
from vndm.fit.pixels.placing import WallEstimate
from vndm.fit.pixels.tracks import measure_corrections, plane_tracks
from vndm.fit.pixels.views import View
from vndm.fit.settings import TagFitSettings
from vndm.fit.tracks.lines import MaterialLines
from vndm.masks.settings import MaskSettings
from vndm.scans.reading import read_scan
from vndm.study.from_scan import aligned, views_of
from vndm.study.wall import fit_wall
from vndm.tags.observations import Observations, consecutive

SHIFT_SD_MM = 3.0
ANCHOR_WEIGHT = 100.0  # a tag's line passes through its first position
SHIFT_STEPS = 12
LEAST_TAGS = 10


@dataclass(frozen=True)
class Part:
    """The fit to some of the planes."""

    solver: Solver
    function: CardiacMeasures
    shift_mm: np.ndarray
    tags: dict[str, Observations]


def fit_part(placement: Placement, offset_mm: np.ndarray, views: list[View], measure: bool) -> Part:
    start = WallEstimate.of_mask(placement.ed, WallPrior(placement.surface_sd_mm), False, offset_mm)
    fit = fit_images(start, views, TagFitSettings())
    motion, tags = fit.motion, {}
    errors = standard_errors_of(motion, fit.wall_sd_mm, np.ones((17, 4), bool))
    function = analyse(motion.trajectory(), fit.reference.ed, times_ms=fit.times, errors=errors)
    if measure:
        corrections = measure_corrections(fit)
        for plane in dict.fromkeys(view.plane for view in views):
            tracks = plane_tracks(fit, corrections, plane)
            tags[plane] = _observations(tracks.points, views[tracks.series])
    return Part(fit.state.solver, function, fit.offset_mm, tags)


def _observations(points: np.ndarray, view: View) -> Observations:
    points = points[:, np.isfinite(points[0, :, 0])]
    valid, plane = np.isfinite(points[..., 0]), np.zeros(points.shape[1], int)
    pose = (view.normal[None], np.array([view.is_sax]))
    return Observations(
        np.nan_to_num(points),
        valid,
        consecutive(valid),
        plane,
        *pose,
        False,
        view.times_ms[:, None],
    )


def misses_mm(part: Part, tags: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each later position's time, and its distance from its line once the shift is fitted."""
    assert tags.times_ms is not None
    solver, times = part.solver, tags.times_ms[:, 0]
    clocks = Clocks(times, np.zeros(len(times), int), 0, np.zeros(1), free=False)
    lines = MaterialLines(
        solver.reference, tags, clocks, (part.shift_mm[None], SHIFT_SD_MM**2 * np.eye(3)[None])
    )
    for _ in range(SHIFT_STEPS):
        linearised = lines.linearise(solver.controls, solver.timeline)
        weights = np.where(lines.is_first, ANCHOR_WEIGHT, 1) / np.sqrt(tags.frames)
        lines.update(NormalEquations(linearised.weighted(weights)), 0 * solver.controls)
    later = ~lines.is_first
    return times[lines.frame[later]], np.linalg.norm(linearised.residual[later], axis=1)


def in_order(views: list[View]) -> list[list[str]]:
    """The short-axis planes from the apex up, and the long-axis planes by their angle."""

    def height(view: View) -> float:
        return float(view.heart_from_pixel[:3, 3] @ view.normal / view.normal[2])

    sax = sorted((view for view in views if view.is_sax), key=height)
    lax = sorted(
        (v for v in views if not v.is_sax), key=lambda v: np.arctan2(*v.normal[:2]) % np.pi
    )
    return [list(dict.fromkeys(view.plane for view in group)) for group in (sax, lax)]


def print_left_out(whole: Part, parts: list[Part], left_out: list[list[str]], scale: float) -> None:
    assert whole.function.times_ms is not None
    es_ms, rows = whole.function.times_ms[whole.function.es], []
    for part, planes in zip(parts, left_out, strict=True):
        for plane in planes:
            if len(whole.tags[plane].plane) >= LEAST_TAGS:
                times, misses = misses_mm(part, whole.tags[plane])
                rows.append(scale * np.array([misses[times <= es_ms + 5].mean(), misses.mean()]))
                print(f"  {plane}: {rows[-1][0]:.2f} and {rows[-1][1]:.2f} mm")
    systole, cycle = np.mean(rows, axis=0)
    print(f"A plane left out: {systole:.2f} mm up to ES, {cycle:.2f} mm over the cycle")


def print_halves(whole: CardiacMeasures, first: CardiacMeasures, second: CardiacMeasures) -> None:
    assert whole.times_ms is not None and first.times_ms is not None and second.times_ms is not None
    a, b = (
        np.abs(t - whole.times_ms[whole.es]).argmin() for t in (first.times_ms, second.times_ms)
    )
    apart = np.abs(first.segment_strain[a] - second.segment_strain[b])[:16]
    sds = np.hypot(first.errors.segments[a], second.errors.segments[b])[:16, :3]
    twists = [half.summary()["peak_twist_deg"] for half in (first, second)]
    print("Two halves at ES differ by: Ecc {:.3f}, Ell {:.3f}, Err {:.3f}".format(*apart.mean(0)))
    print(
        "Within their 95 % intervals: Ecc {:.0%}, Ell {:.0%}, Err {:.0%}".format(
            *(apart < 1.96 * sds).mean(0)
        )
    )
    print("Their peak twist: {:.1f} and {:.1f} degrees".format(*twists))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mask", type=Path)
    parser.add_argument("scan", type=Path)
    parser.add_argument("--folds", type=int, default=4, help="each leaves out every n-th plane")
    arguments = parser.parse_args()
    wall = fit_wall(arguments.mask, MaskSettings(), lps=False)
    scan = read_scan(arguments.scan)
    offset = aligned(scan, wall).offset_mm
    views = views_of(scan, wall.placement, offset)
    sax, lax = in_order(views)
    if min(len(sax), len(lax)) < 2:
        parser.error("the scan needs at least two planes of each view")
    folds = [(sax + lax)[n :: arguments.folds] for n in range(min(arguments.folds, len(sax + lax)))]
    without = [[], *(sax[n::2] + lax[n::2] for n in (1, 0)), *folds]
    calls = [
        (wall.placement, offset, [v for v in views if v.plane not in out], not out)
        for out in without
    ]
    whole, first, second, *rest = in_parallel(fit_part, calls, "fits")
    print_left_out(whole, rest, folds, wall.scale)
    print_halves(whole.function, first.function, second.function)
    print(f"Global Err in the last frame: {whole.function.global_strain[-1, 2]:.3f}")


if __name__ == "__main__":
    with plain_errors():
        main()
