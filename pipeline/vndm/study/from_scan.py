"""The fit to a scan's images, and what is shown of it."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from vndm.alignment.images import MaskAlignment, align_mask
from vndm.alignment.pixels import PlaneImages
from vndm.alignment.placement import Placement
from vndm.alignment.posterior import WallPrior
from vndm.core.arrays import Vector, transform
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.core.threads import in_threads
from vndm.fit.pixels.cross_check import cross_checks
from vndm.fit.pixels.fit import ImageFit, fit_images
from vndm.fit.pixels.overlays import tag_lines, wall_outlines
from vndm.fit.pixels.placing import WallEstimate
from vndm.fit.pixels.tracks import (
    SEED_MM,
    PlaneTracks,
    faded_images,
    measure_corrections,
    plane_tracks,
)
from vndm.fit.pixels.views import View, crop_about, pace_of, view_of
from vndm.fit.settings import TagFitSettings
from vndm.reporting.result import ImageSeries
from vndm.scans.series import Scan, Series, pixel_spacing
from vndm.study.checks.artefacts import Spoilage, arrhythmia_findings
from vndm.study.checks.images import image_findings, left_out
from vndm.study.checks.slips import disputed_mm, slip_findings
from vndm.study.checks.surfaces import far_from_start, surfaces_moved
from vndm.study.fitted import Fitted, PlaneFit, mean_mm
from vndm.study.wall import StudyWall

BARE_VIEW_MM = 120.0
NO_MASK_SD_MM = 0.4  # added to the wall's, since the segments' borders are then less precise

log = logging.getLogger("vndm")


def views_of(scan: Scan, placement: Placement, offset_mm: Vector) -> list[View]:
    wall = placement.ed + offset_mm
    views = in_threads(lambda one: view_of(one, placement.heart_from_world, wall), scan.tagged)
    return [view for view in views if view]


def aligned(scan: Scan, wall: StudyWall) -> MaskAlignment:
    images = []
    for one in scan.tagged:
        series = one.series.from_first_tagged()
        heart_from_pixel = wall.placement.heart_from_world @ series.world_from_pixel
        wave = one.pattern.waves[0] @ np.linalg.inv(heart_from_pixel)[:2, :3]
        times = series.times_ms / pace_of(series.duration_ms)
        sizes = series.thickness_mm / wall.scale, float(2 * np.pi / np.linalg.norm(wave))
        images.append(PlaneImages(series.pixels, times, heart_from_pixel, *sizes, one.cspamm))
    assert wall.ventricle
    return align_mask(wall.placement, wall.ventricle, images)


def fit_scan(scan: Scan, wall: StudyWall, alignment: MaskAlignment, keep_wall: bool) -> Fitted:
    """The motion and the wall that the images show. A mask that is at fault is not bent to fit."""
    placement = wall.placement
    views = views_of(scan, placement, alignment.offset_mm)
    findings = [*scan.findings, *alignment.findings, *left_out(scan, views, placement)]
    if not views:
        raise VndmError(
            f"None of the scan's {len(scan.tagged)} tagged series meets the mask's wall. Give a "
            "mask from the same visit, saved with its images' position and orientation."
        )
    used = {view.name for view in views}
    if missing := [one.series for one in scan.tagged if one.series.name not in used]:
        names = ", ".join(series.name for series in missing)
        message = f"Left out, since their planes miss the wall: {names}."
        findings.append(Finding("series_miss_wall", "note", message))
    log.info("Fitting the motion to %d images", sum(len(view.times_ms) for view in views))
    surface_sd_mm = float(np.hypot(placement.surface_sd_mm, alignment.added_sd_mm))
    held = keep_wall or any(finding.level == "serious" for finding in alignment.findings)
    far = {scan.tagged[n].series.name: one for n, one in alignment.far_shifts.items()}
    shifts = np.array([alignment.offset_mm + far.get(view.name, 0) for view in views])
    start = WallEstimate.of_mask(placement.ed, WallPrior(surface_sd_mm), held, shifts)
    fit = fit_images(start, views, TagFitSettings())
    log.info("Measuring the tags in each image")
    fitted = _described(fit, wall, findings)
    return replace(
        fitted,
        image_series=fitted.image_series + [_bare_series(series, wall) for series in missing],
    )


def _bare_series(series: Series, wall: StudyWall) -> ImageSeries:
    """A plane that misses the wall, for the user to see that it does."""
    centre = np.linalg.inv(wall.placement.heart_from_world)[:3, 3]
    row_mm, column_mm = pixel_spacing(series.world_from_pixel)
    pixels, nothing = (
        crop_about(series, centre, BARE_VIEW_MM * wall.scale),
        [()] * len(series.pixels),
    )
    return ImageSeries(series.name, pixels, (row_mm, column_mm), series.times_ms, nothing, nothing)


def _described(fit: ImageFit, wall: StudyWall, findings: list[Finding]) -> Fitted:
    corrections, held_out = measure_corrections(fit), fit.held_out_change_mm()
    faded, stack = faded_images(fit), fit.stack
    names = dict.fromkeys(view.plane for view in stack.views)
    tracks = {name: plane_tracks(fit, corrections, name) for name in names}
    present = stack.has_direction[fit.cells.series]
    in_wall = fit.pixels.muscle.mean(axis=0) > 0.5
    residuals = np.where(in_wall, np.linalg.norm(corrections.mm * present, axis=1), np.nan)
    unseen = np.linalg.norm((corrections.mm - held_out) * present, axis=1)
    planes = [
        PlaneFit(
            view.name,
            view.normal,
            tracks[view.plane].seeds,
            mean_mm(residuals[fit.cells.series == number]),
            (SEED_MM / view.tag_spacing_mm) ** 2 * len(view.waves) / 2,
            _frame_number(view, _faded_from(faded[stack.series == number])),
            view.plane,
        )
        for number, view in enumerate(stack.views)
    ]
    nearest = np.abs(stack.times[:, None] - fit.times).argmin(axis=1)
    faded_from = _faded_from(np.sign(np.bincount(nearest, faded, len(fit.times))))
    noise = mean_mm(corrections.sd_mm[present & in_wall[:, None]]) or 0.0
    checks, motion = cross_checks(fit, faded < 0), fit.motion
    findings += image_findings(fit, planes, faded, faded_from, wall.scale) + slip_findings(checks)
    moved = surfaces_moved(fit.state.wall)
    findings += far_from_start(moved, wall) + arrhythmia_findings(fit)
    sd_mm = float(np.hypot(fit.wall_sd_mm, 0 if wall.ventricle else NO_MASK_SD_MM))
    return Fitted(
        replace(
            wall,
            placement=replace(wall.placement, ed=fit.reference.ed, surface_sd_mm=sd_mm),
        ),
        replace(motion, noise_mm=noise, disputed_mm=disputed_mm(checks, fit.times)),
        planes,
        fit.offset_mm,
        mean_mm(residuals),
        mean_mm(unseen[in_wall]),
        findings,
        times_ms=fit.times,
        faded_from_frame=faded_from,
        tags=_tag_table(fit, tracks, wall.placement),
        image_series=[_image_series(fit, number, wall) for number in range(len(stack.views))],
        moved=moved,
        spoilage=Spoilage.of(fit),
    )


def _frame_number(view: View, image: int | None) -> int | None:
    return None if image is None else int(view.frames[image])


def _faded_from(faded: np.ndarray) -> int | None:
    """The frame from which most are faded, so that one poor image does not count."""
    excess = np.cumsum(faded[::-1])[::-1] * (faded > 0)
    return int(excess.argmax()) if excess.max() > 0 else None


def _tag_table(fit: ImageFit, tracks: dict[str, PlaneTracks], placement: Placement) -> pd.DataFrame:
    world_from_heart, parts = np.linalg.inv(placement.heart_from_world), []
    for name, plane in tracks.items():
        view = fit.stack.views[plane.series]
        times, points = view.frame_times_ms, plane.points
        if view.unused_ms:  # a damaged image keeps its rows, which lie between its neighbours'
            points = make_interp_spline(view.times_ms, points, 1, check_finite=False)(times)
            points[view.frames] = plane.points
        tag, frame = np.nonzero(np.isfinite(points[..., 0].T))
        x, y, z = transform(world_from_heart, points[frame, tag]).T
        columns = {"plane": name, "tag": tag, "frame": frame, "x": x, "y": y, "z": z}
        parts.append(pd.DataFrame(columns | {"time_ms": times[frame]}))
    return pd.concat(parts, ignore_index=True)


def _image_series(fit: ImageFit, series: int, wall: StudyWall) -> ImageSeries:
    view = fit.stack.views[series]
    row_mm, column_mm = view.spacing_mm * wall.scale
    lines, outlines = tag_lines(fit, series), wall_outlines(fit, series)
    given = (
        wall_outlines(fit, series, of_mask=True)
        if wall.ventricle and not fit.state.wall.held
        else ()
    )
    return ImageSeries(
        view.name, view.pixels, (row_mm, column_mm), view.times_ms, lines, outlines, given
    )
