"""From a tagged scan, or a mask and tracked tags, to 3D motion and strain."""

import logging
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from vndm.alignment.tables import Placement
from vndm.analysis.function import analyse
from vndm.analysis.uncertainty import spread_of
from vndm.core.arrays import Points, Vector, transform
from vndm.core.errors import VndmError
from vndm.core.findings import LABELS, Finding
from vndm.core.records import stamp
from vndm.masks.settings import MaskSettings, load_mask_settings
from vndm.reporting.destination import check_destination
from vndm.reporting.outputs import write_result
from vndm.reporting.result import Recovery
from vndm.scans.sources import is_scan
from vndm.study.checks.physiology import implausible
from vndm.study.coverage import coverage_of
from vndm.study.fitted import Fitted
from vndm.study.from_cine import holds_mask
from vndm.study.from_table import fit_table
from vndm.study.paths import check_points, path_table
from vndm.study.trust import assess, doubts, weighed
from vndm.study.wall import StudyWall, best_form, fit_wall
from vndm.tags.inputs import TagTable, read_points, read_tags

if TYPE_CHECKING:
    from vndm.scans.series import Scan
    from vndm.segmentation.mask import CineMask

PathLike = str | os.PathLike[str]
INSERTION_REACH_MM = 20.0

log = logging.getLogger("vndm")


def recover(
    mask: PathLike | None = None,
    tags: PathLike | None = None,
    *,
    out: PathLike | None = None,
    points: PathLike | None = None,
    model: PathLike | None = None,
    lps: bool = False,
    params: PathLike | None = None,
    series: str | None = None,
    engineering: bool = False,
    rv_insertion: Sequence[float] | None = None,
    light: bool = False,
    cine: str | None = None,
    keep_wall: bool = False,
) -> Recovery:
    """Recover a study, and write the result files to `out` if it is given.

    `tags` is a folder or archive of tagged images, or a table of tracked tags. `lps` says that the
    tables and `rv_insertion` are in DICOM's coordinates. docs/studies.md explains the rest.
    `recover(scan)` or `recover(tags=scan)` uses a mask that lies in the scan's folder, or makes
    one from its short-axis cine, or else finds the wall in the tagged images. `keep_wall` reads
    strain on the mask's wall as it is. Raises `VndmError` for input that cannot be right.
    """
    if tags is None:
        mask, tags = None, mask
    if tags is None:
        raise TypeError("recover() needs a scan, or a mask and a scan or table.")
    if out is not None:
        check_destination(Path(out), [Path(p) for p in (mask, tags, points, model) if p])
    settings = load_mask_settings(Path(params) if params else None)
    named = read_points(Path(points)) if points else None
    mask = _given_mask(mask, Path(tags), settings, cine)
    # These matrices are too small to gain from threads.
    with threadpool_limits(1):
        if is_scan(Path(tags)):
            scan = _read_scan(Path(tags), series, model)
            fitted, made = _fit_scan(scan, mask, settings, lps, rv_insertion, cine, keep_wall)
        else:
            table = _read_table(Path(tags), series)
            assert mask is not None
            wall = _wall_of_mask(mask, settings, lps, rv_insertion)
            fitted, made = (
                fit_table(table, wall, mask, settings, Path(model) if model else None),
                None,
            )
        result = _analysed(fitted, named, rv_insertion, engineering, made)
    for finding in sorted(result.summary["findings"], key=lambda one: one["level"] == "serious"):
        level = logging.INFO if finding["level"] == "note" else logging.WARNING
        log.log(level, "%s: %s", LABELS[finding["level"]], finding["message"])
    if out is not None:
        # A scan's folder is often named after the patient.
        write_result(result, Path(out), "tagged scan" if fitted.films else Path(tags).name, light)
    return result


def _given_mask(
    mask: PathLike | None, tags: Path, settings: MaskSettings, cine: str | None
) -> Path | None:
    """A user's mask always wins over the cine, even if it only lies among the scan's files."""
    if mask is None and tags.exists() and not is_scan(tags):
        raise VndmError(f"{tags} is no scan, and a table needs a mask: vndm recover MASK TABLE.")
    if mask is None and holds_mask(tags, settings):
        log.info("Using the mask that is among the scan's files")
        mask = tags
    if mask is not None and cine is not None:
        raise VndmError(
            "--cine picks the series to make a mask from, but there is a mask. Leave one out."
        )
    return None if mask is None else Path(mask)


def _read_table(tags: Path, series: str | None) -> TagTable:
    if series is not None:
        raise VndmError(f"--series picks from a DICOM scan, and {tags} is none. Leave it out.")
    return read_tags(tags)


def _read_scan(tags: Path, series: str | None, model: PathLike | None) -> "Scan":
    if model:
        raise VndmError(
            "--model works on a table of tags, not on images. Leave it out; or give it the "
            "tags.csv that a run without it writes."
        )
    from vndm.scans.reading import read_scan  # a table needs no pydicom

    log.info("Reading the scan")
    return read_scan(tags, series)


def _wall_of_mask(
    mask: Path, settings: MaskSettings, lps: bool, rv_insertion: Sequence[float] | None
) -> StudyWall:
    """The mask's wall. A wrong `rv_insertion` is refused here, before the long fit."""
    log.info("Fitting the wall to the mask")
    wall = fit_wall(mask, settings, lps)
    if wall.ventricle and wall.ventricle.other_world is None:  # or the tags must choose the world
        _insertion(rv_insertion, wall.placement)
    return wall


def _fit_scan(
    scan: "Scan",
    mask: Path | None,
    settings: MaskSettings,
    lps: bool,
    rv_insertion: Sequence[float] | None,
    cine: str | None,
    keep_wall: bool,
) -> tuple[Fitted, "CineMask | None"]:
    """The fit to a scan, and the mask that was made from its cine, if one was used."""
    # A table needs none of these.
    from vndm.study.first_wall import wall_without_mask
    from vndm.study.from_scan import aligned, fit_scan

    if mask is None:
        wall, alignment, made = wall_without_mask(scan, cine, settings, lps)
        _insertion(rv_insertion, wall.placement)
    else:
        wall, made = _wall_of_mask(mask, settings, lps, rv_insertion), None
        wall = best_form(wall, mask, settings, lambda one: aligned(scan, one).agreement)
        alignment = aligned(scan, wall)
    return fit_scan(scan, wall, alignment, keep_wall and wall.ventricle is not None), made


def _insertion(point: Sequence[float] | None, placement: Placement) -> Vector | None:
    if point is None:
        return None
    if len(point) != 3 or not np.isfinite(point).all():
        raise VndmError(f"The RV's insertion point needs three numbers, x y z; found {point}.")
    place = placement.to_heart(np.array(point, float))
    if (distance := placement.distances_mm(place[None])[0]) > INSERTION_REACH_MM:
        raise VndmError(
            f"The RV's insertion point is {distance * placement.scale:.3g} mm from the wall. Give "
            "it in the mask's world mm (RAS), or in LPS with --lps."
        )
    return place


def _analysed(
    fitted: Fitted,
    named: tuple[list[str], Points] | None,
    rv_insertion: Sequence[float] | None,
    engineering: bool,
    made: "CineMask | None",
) -> Recovery:
    wall, placement = fitted.wall, fitted.wall.placement
    insertion, walls = _insertion(rv_insertion, placement), fitted.motion.trajectory()
    known, unseen = coverage_of(placement.ed, fitted.planes, insertion)
    known = replace(known, volumes=known.volumes and wall.has_ends, ed_volumes=wall.has_ends)
    function = analyse(
        walls,
        placement.ed,
        times_ms=fitted.times_ms,
        engineering=engineering,
        rv_insertion=insertion,
        scale=wall.scale,
        known=known,
        spread=spread_of(fitted.motion, placement.surface_sd_mm, known.segments, insertion),
    )
    figures = function.summary()
    green = dict(figures)
    if engineering:
        peaks = {key: green[key] for key in ("peak_ecc", "peak_ell", "peak_err")}
        green |= {key: x + x**2 / 2 for key, x in peaks.items() if x is not None}
    quality = assess(fitted, insertion, known.volumes)
    of_wall = weighed(wall.findings, green)
    if insertion is not None and not wall.ventricle:  # the user has said where the RV is
        of_wall = [one for one in of_wall if one.code != "no_right_ventricle"]
    findings: list[Finding] = [
        *of_wall,
        *fitted.findings,
        *unseen,
        *doubts(fitted, walls, quality["expected_error_mm"]),
        *implausible(green, not wall.ventricle or wall.ventricle.oriented),
    ]
    findings += check_points(*named, placement, findings) if named else []
    summary = {
        **stamp("summary", "world"),
        "method": fitted.method,
        "ed_frame": fitted.first_frame,
        "es_frame": fitted.first_frame + function.es,
        **figures,
        "quality": quality,
        "warnings": [finding.message for finding in findings if finding.level != "note"],
        "findings": [asdict(finding) for finding in findings],
        "mask_source": "cine" if made else "given" if wall.ventricle else "tags",
        "mask_series": made.stack.name if made else None,
        "wall_source": "images" if fitted.wall_is_fitted else "mask",
    }
    world_from_heart = np.linalg.inv(placement.heart_from_world)
    return Recovery(
        transform(world_from_heart, walls),
        path_table(*named, fitted, known.volumes) if named else None,
        summary,
        function,
        placement.heart_from_world,
        transform(world_from_heart, placement.ed),
        fitted.times_ms,
        fitted.tags,
        fitted.films,
        made,
        wall.has_rv,
    )
