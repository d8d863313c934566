"""From a fit to the result: its measures, its quality and its findings."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import numpy as np

from vndm.analysis.measures import analyse
from vndm.analysis.segments import SEGMENTS
from vndm.analysis.slices import SliceStrain, slice_strain
from vndm.analysis.uncertainty import UNSPOILT, standard_errors_of
from vndm.core.arrays import Points, Trajectory, transform
from vndm.core.findings import Finding
from vndm.core.records import stamp
from vndm.reporting.recovery import NewRecovery
from vndm.study.checks.artefacts import artefact_findings, spoilt_segments
from vndm.study.checks.insertion import insertion_findings, insertion_in_heart
from vndm.study.checks.physiology import implausible
from vndm.study.checks.slips import with_unconfirmed_tags_weighed
from vndm.study.coverage import coverage_of
from vndm.study.fitted import Fitted
from vndm.study.paths import check_points, path_table
from vndm.study.trust import assess, reliability_findings, weighed

if TYPE_CHECKING:
    from vndm.segmentation.mask import CineMask


def analysed(
    fitted: Fitted,
    named: tuple[list[str], Points] | None,
    rv_insertion: Sequence[float] | None,
    engineering: bool,
    made: "CineMask | None",
) -> NewRecovery:
    wall, placement = fitted.wall, fitted.wall.placement
    insertion, walls = insertion_in_heart(rv_insertion, placement), fitted.motion.trajectory()
    known, unseen = coverage_of(placement.ed, fitted.planes, insertion)
    known = replace(known, volumes=known.volumes and wall.has_ends, ed_volumes=wall.has_ends)
    spoilage = fitted.spoilage
    spoilt = spoilage.by_segment(placement.ed, insertion) if spoilage else UNSPOILT
    function = analyse(
        walls,
        placement.ed,
        times_ms=fitted.times_ms,
        engineering=engineering,
        rv_insertion=insertion,
        scale=wall.scale,
        known=known,
        errors=standard_errors_of(
            fitted.motion, placement.surface_sd_mm, known.segments, insertion, spoilt
        ),
    )
    figures = function.summary()
    green = dict(figures)
    if engineering:
        peaks = {key: green[key] for key in ("peak_ecc", "peak_ell", "peak_err")}
        green |= {key: x + x**2 / 2 for key, x in peaks.items() if x is not None}
    quality = assess(fitted, insertion, known.volumes)
    quality["segments_with_artefacts"] = SEGMENTS[spoilt_segments(spoilt).any(axis=0)].tolist()
    of_wall = weighed(wall.findings, green)
    if insertion is not None and not wall.ventricle:  # the user has said where the RV is
        of_wall = [one for one in of_wall if one.code != "no_right_ventricle"]
    findings: list[Finding] = [
        *of_wall,
        *fitted.findings,
        *(artefact_findings(spoilage, spoilt) if spoilage else []),
        *unseen,
        *insertion_findings(insertion, wall),
        *reliability_findings(fitted, walls, quality["expected_error_mm"]),
        *implausible(green, not wall.ventricle or wall.ventricle.oriented),
    ]
    findings = with_unconfirmed_tags_weighed(findings)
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
        "wall_mass_g": function.wall_mass_g if np.isfinite(function.wall_mass_g) else None,
    }
    world_from_heart = np.linalg.inv(placement.heart_from_world)
    return NewRecovery(
        transform(world_from_heart, walls),
        path_table(*named, fitted, known.volumes) if named else None,
        summary,
        function,
        placement.heart_from_world,
        transform(world_from_heart, placement.ed),
        fitted.times_ms,
        fitted.tags,
        fitted.image_series,
        made,
        wall.has_rv,
        _slices(fitted, walls, engineering),
    )


def _slices(fitted: Fitted, walls: Trajectory, engineering: bool) -> dict[str, SliceStrain]:
    planes = {p.slice_name or p.name: p for p in fitted.planes if p.is_sax and len(p.tags)}
    ed = fitted.wall.placement.ed
    return {
        name: slice_strain(walls, ed, plane.tags.mean(axis=0), plane.normal, engineering)
        for name, plane in planes.items()
    }
