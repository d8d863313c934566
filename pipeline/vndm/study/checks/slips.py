"""The findings and the added error that follow from each plane's cross-check."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from vndm.core.findings import Finding

if TYPE_CHECKING:
    from vndm.fit.pixels.cross_check import CrossCheck

# Shares of a plane's wall. Optical flow itself goes astray in up to about a tenth.
DISPUTED, MUCH = 0.2, 0.4
SIGNS_OF_LOST_TAGS = {"breathing_ghosts", "wrap", "tags_slipped"}
SERIOUS_MM = 0.3  # over all planes; that much changes global Ecc by about 0.01


def disputed_mm(checks: list["CrossCheck"], times_ms: np.ndarray) -> np.ndarray:
    """At each time, the mean distance between the fit and its cross-check over all planes."""
    distances = [
        np.interp(times_ms, one.view.times_ms, one.slipped * one.view.tag_spacing_mm)
        * (one.slipped.max() > DISPUTED)
        for one in checks
    ]
    return np.mean(distances, axis=0)


def with_unconfirmed_tags_weighed(findings: list[Finding]) -> list[Finding]:
    """The findings, with `frames_far_apart` serious if another sign says that tags may be lost.

    Lost tags leave the same misfit as ghosts do.
    """
    if not {one.code for one in findings} & SIGNS_OF_LOST_TAGS:
        return findings
    more = " Since some tags do not follow the fit, it may be on the wrong ones."
    return [
        replace(one, level="serious", message=one.message + more)
        if one.code == "frames_far_apart"
        else one
        for one in findings
    ]


def slip_findings(checks: list["CrossCheck"]) -> list[Finding]:
    findings = []
    if disputed := [one for one in checks if one.slipped.max() > DISPUTED]:
        places = "; ".join(
            f"{one.view.name} from frame {one.view.frames[(one.slipped > DISPUTED).argmax()]}, in "
            f"up to {one.slipped.max():.0%} of its wall"
            for one in disputed
        )
        message = (
            "The fit may have slipped by a tag, since optical flow or the return to the start "
            f"disagrees with it: {places}. Check the tag lines there in the report, or drop the "
            "series with --series."
        )
        mean_mm = disputed_mm(checks, disputed[0].view.times_ms).mean()
        findings.append(
            Finding("tags_slipped", "serious" if mean_mm > SERIOUS_MM else "warning", message)
        )
    if fast := [one for one in checks if one.too_fast.max() > MUCH]:
        places = ", ".join(
            f"{one.view.name} at frame {one.view.frames[one.too_fast.argmax()]}" for one in fast
        )
        message = (
            f"The wall moves over half a tag spacing between frames, most in {places}. The tags "
            "are matched there from the whole ventricle's motion, which no second method can "
            "confirm. Check the tag lines in the report."
        )
        findings.append(Finding("frames_far_apart", "note", message))
    return findings
