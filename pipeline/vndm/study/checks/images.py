"""The findings of a fit to images."""

import numpy as np

from vndm.alignment.offset import image_offset_findings
from vndm.alignment.placement import Placement
from vndm.core.arrays import transform, unit
from vndm.core.findings import Finding
from vndm.fit.pixels.fit import ImageFit
from vndm.fit.pixels.term import FASTEST
from vndm.fit.pixels.views import View
from vndm.geometry.planes import is_short_axis
from vndm.scans.series import Scan
from vndm.study.fitted import PlaneFit

LARGE_SHIFT_MM = 7.0
ENOUGH_PLANES = {True: 3, False: 2}  # short-axis, and long-axis
POOR_MM, POOR_TIMES_MEDIAN = 0.5, 2.0
LATE_START_MS = 100.0
ACROSS = 0.25  # the least share of tag directions that a view needs along each of its axes


def image_findings(
    fit: ImageFit, planes: list[PlaneFit], faded: np.ndarray, faded_from: int | None, scale: float
) -> list[Finding]:
    """The findings on shifts, heart rates and tags. `faded` is that of `faded_images`."""
    findings = [*_far_shifted(fit, scale), *other_heart_rates(fit), *_poor_series(planes)]
    findings += image_offset_findings(fit.offset_mm, scale) + _one_direction(fit)
    if faded_from is not None:
        es = int(np.abs(fit.motion.displacement).sum(axis=(1, 2)).argmax())
        message = (
            f"The tags have faded past use from frame {faded_from} "
            f"({fit.times[faded_from]:.0f} ms). The motion from there on is poorly constrained."
        )
        findings.append(
            Finding("tags_faded", "serious" if faded_from <= es else "warning", message)
        )
    with_tags = fit.stack.times[faded <= 0]
    if len(with_tags) and (first := with_tags.min()) > LATE_START_MS:
        message = (
            f"The first image with tags is at {first:.0f} ms, when the wall may have moved by over "
            "half a tag. Export the early frames too, and check the tag lines in the report."
        )
        findings.append(Finding("late_first_image", "serious", message))
    return findings


def left_out(scan: Scan, views: list[View], placement: Placement) -> list[Finding]:
    """Series that may be tagged and cannot be used, where too few others show their view."""
    names = []
    for cine in scan.left_out:
        if cine.world_from_pixel is None:
            continue
        heart_from_pixel = placement.heart_from_world @ cine.world_from_pixel
        heights = transform(np.linalg.inv(heart_from_pixel), placement.ed)[..., 2]
        is_sax = bool(is_short_axis(unit(heart_from_pixel[:3, 2])))
        # Lines in one direction are half of a plane.
        others = sum(len(view.waves) / 2 for view in views if view.is_sax == is_sax)
        if heights.min() < 0 < heights.max() and others < ENOUGH_PLANES[is_sax]:
            names.append(cine.name)
    message = (
        f"The result would differ with {', '.join(names)}, since few other planes show that view. "
        "See above why it is not used, or leave it out with --series if it has no tags."
    )
    return [Finding("needed_series_left_out", "serious", message)] if names else []


def _named(fit: ImageFit, chosen: np.ndarray) -> str:
    return ", ".join(fit.stack.views[series].name for series in np.flatnonzero(chosen))


def _far_shifted(fit: ImageFit, scale: float) -> list[Finding]:
    names = _named(fit, np.linalg.norm(fit.term.shift - fit.offset_mm, axis=1) > LARGE_SHIFT_MM)
    message = (
        f"Shifted by over {scale * LARGE_SHIFT_MM:.2g} mm against the others: {names}. Check the "
        "wall on them in the report, or drop them with --series."
    )
    return [Finding("series_far_shifted", "warning", message)] if names else []


def other_heart_rates(fit: ImageFit) -> list[Finding]:
    names = _named(fit, np.abs(fit.stack.faster_than_leader()) > FASTEST)
    message = (
        f"The heart rate of {names} differs by over {FASTEST:.0%} from that of "
        f"{fit.stack.views[fit.stack.leader].name}, which is more than the fit allows for. If they "
        "are of rest and stress, or of two visits, pick one with --series."
    )
    return [Finding("heart_rates_differ", "serious", message)] if names else []


def _poor_series(planes: list[PlaneFit]) -> list[Finding]:
    residuals = {plane.name: plane.residual_mm or 0.0 for plane in planes}
    limit = max(POOR_MM, POOR_TIMES_MEDIAN * float(np.median(list(residuals.values()))))
    if not (names := [name for name, residual in residuals.items() if residual > limit]):
        return []
    message = (
        f"Fitted much worse than the others: {', '.join(names)}. Check their tag lines in the "
        "report, or drop them with --series."
    )
    return [Finding("series_fit_poorly", "warning", message)]


def sees_both_ways(waves: np.ndarray) -> bool:
    """Whether tags with these wave vectors (wave, xyz) show motion along two directions."""
    sizes = np.linalg.svd(waves / np.linalg.norm(waves, axis=1, keepdims=True), compute_uv=False)
    return len(sizes) > 1 and bool(sizes[1] > ACROSS * sizes[0])


def _one_direction(fit: ImageFit) -> list[Finding]:
    sax = [view.waves for view in fit.stack.views if view.is_sax]
    if not sax or sees_both_ways(np.concatenate(sax)):
        return []
    message = (
        "The short-axis tags are lines in one direction only, so motion along them is unseen, and "
        "Ecc, Err and twist are largely the prior's. Add the series with the other direction."
    )
    return [Finding("one_tag_direction", "serious", message)]
