"""Whether a stack covers the ventricle, and how uncertain its contours are."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from vndm.core.findings import Finding
from vndm.segmentation.labels import CAVITY, WALL, Labels, is_solid
from vndm.segmentation.stack import CineStack

END_MM = 20.0
# Cavity areas as shares of the largest: the mean over the narrower end, and its last slice's.
WIDEST_APEX, WIDEST_TIP = 0.58, 0.2
SHORTEST = 0.9  # the ventricle's length over the cavity's diameter; dilated hearts have 1.2
WIDEST_GAP_MM = 15.0
NEAR_CONTOUR_PIXELS = 5
# Both contours' mean distance from a reader's, per mm of uncertainty; see docs/segmentation.md.
ERROR_PER_UNCERTAINTY = 0.65
UNSURE_MM, VERY_UNSURE_MM = 2.2, 3.2
CORRECT = "Check the contours, correct the mask if need be, and give it to `vndm recover`."


def coverage_findings(labels: Labels, stack: CineStack) -> list[Finding]:
    heights = stack.places * stack.spacing_mm[0]
    areas = (labels == CAVITY).sum(axis=(1, 2)) * stack.spacing_mm[1:].prod()
    first, last = np.flatnonzero((labels == WALL).any(axis=(1, 2)))[[0, -1]]
    widths = {
        end: areas[first : last + 1][
            np.abs(heights[first : last + 1] - heights[end]) < END_MM
        ].mean()
        for end in (first, last)
    }
    apex, base = sorted(widths, key=widths.__getitem__)
    edges, length = (0, len(labels) - 1), heights[last] - heights[first] + stack.spacing_mm[0]
    findings = []
    if widths[apex] > WIDEST_APEX * areas.max():
        message = (
            "The cine stops short of the apex, or the apex was not recognised: the "
            f"{length:.0f} mm of ventricle that were found do not taper. The result is wrong. "
            "Export every slice of the stack, or give a mask that covers the ventricle."
        )
        return [Finding("cine_misses_apex", "serious", message)]
    if apex in edges and areas[apex] > WIDEST_TIP * areas.max():
        message = "The cine lacks the tip of the apex, which is extrapolated from the last slices."
        findings.append(Finding("cine_misses_apex", "warning", message))
    if base in edges and length < SHORTEST * 2 * np.sqrt(areas.max() / np.pi):
        message = (
            f"The cine stops short of the base: it holds only {length:.0f} mm of ventricle. "
            "The result is wrong. Export every slice, or give a mask that covers the ventricle."
        )
        findings.append(Finding("cine_misses_base", "serious", message))
    elif base in edges:
        message = (
            "The cine has no slice beyond the base, so its most basal slice is taken for the base. "
            "If the ventricle goes on, volumes are too small."
        )
        findings.append(Finding("cine_misses_base", "warning", message))
    if (gap := np.diff(heights[first : last + 1]).max()) > WIDEST_GAP_MM:
        message = (
            f"The cine's slices are up to {gap:.0f} mm apart; the wall between is interpolated."
        )
        findings.append(Finding("cine_has_gaps", "warning", message))
    return findings


def contour_uncertainty_mm(
    shares: Float[np.ndarray, "slice class row column"], labels: Labels, spacing_mm: np.ndarray
) -> float:
    """The area in which the probabilities disagree with the labels, per length of contour."""
    cavity, solid = labels == CAVITY, is_solid(labels)
    near = ndimage.binary_dilation(solid, np.ones((1, 3, 3), bool), NEAR_CONTOUR_PIXELS)
    disputed = np.abs(shares[:, 0] - cavity) + np.abs(shares[:, 0] + shares[:, 1] - solid)
    areas = np.stack([cavity, solid]).sum(axis=(2, 3)) * spacing_mm.prod()
    return float(disputed[near].sum() * spacing_mm.prod() / np.sqrt(4 * np.pi * areas).sum())


def uncertainty_findings(uncertainty_mm: float) -> list[Finding]:
    if uncertainty_mm < UNSURE_MM:
        return []
    error_mm = ERROR_PER_UNCERTAINTY * uncertainty_mm
    message = (
        f"The segmentation is unsure of its contours by about {error_mm:.1f} mm: "
        f"the cine has poor contrast, artefacts or unusual anatomy. {CORRECT}"
    )
    return [
        Finding("mask_unsure", "serious" if uncertainty_mm > VERY_UNSURE_MM else "warning", message)
    ]
