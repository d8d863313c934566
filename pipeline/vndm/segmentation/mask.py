"""A cine stack's mask, with what is known of its quality."""

from dataclasses import dataclass, replace

import numpy as np

from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.segmentation.checks import (
    ERROR_PER_UNCERTAINTY,
    contour_uncertainty_mm,
    coverage_findings,
    uncertainty_findings,
)
from vndm.segmentation.end_diastole import ed_phases, trigger_findings
from vndm.segmentation.labels import CAVITY, Labels, on_even_grid, one_ventricle
from vndm.segmentation.nifti import nifti_bytes
from vndm.segmentation.stack import CineStack

FIELD_OF_VIEW_MM = (80.0, 800.0)
FEWEST_RINGS = 2
OTHER_VOLUME = 1.12  # a ratio; masks of one heart differ by less, a basal slice included


@dataclass(frozen=True)
class CineMask:
    stack: CineStack
    labels: Labels  # of the stack's images
    sd_mm: float  # the expected error of its contours
    findings: list[Finding]

    def volume_ml(self, label: int) -> float:
        count = (on_even_grid(self.labels, self.stack.places) == label).sum()
        return float(count * self.stack.spacing_mm.prod() / 1000)

    def mask_file(self, compressed: bool = True) -> bytes:
        return nifti_bytes(on_even_grid(self.labels, self.stack.places), self.stack, compressed)

    def image_file(self, compressed: bool = True) -> bytes:
        """The images under the mask. A slice that has none is black."""
        stack = self.stack
        images = np.zeros((stack.grid_slices, *stack.images.shape[1:]), np.float32)
        images[stack.places.round().astype(int)] = stack.images
        return nifti_bytes(images, stack, compressed)


def segment(stack: CineStack) -> CineMask:
    """The mask at end-diastole. Raises `VndmError` if the stack shows no left ventricle."""
    from vndm.segmentation.inference import (
        cavity_areas,
        find_heart,
        predict,
    )  # torch is slow to load
    from vndm.segmentation.network import load_network

    width_mm = (stack.spacing_mm[1:] * stack.images.shape[1:]).max()
    if not FIELD_OF_VIEW_MM[0] <= width_mm <= FIELD_OF_VIEW_MM[1]:
        raise VndmError(
            f"The cine ({stack.name}) is {width_mm:.0f} mm wide, and vndm segments only "
            "human hearts. Check its pixel spacing, or draw the mask in another tool."
        )
    labels = np.zeros(stack.images.shape, np.uint8)
    network, pixel_mm2, findings = load_network(), stack.spacing_mm[1:].prod(), []
    window = find_heart(network, stack.images, stack.spacing_mm)
    if window and len(stack.later):
        cycle = np.stack([stack.images, *stack.later])
        phases = ed_phases(
            np.array([cavity_areas(network, one, window) for one in cycle]) * pixel_mm2
        )
        stack = replace(stack, images=cycle[phases, np.arange(len(phases))], later=())
        findings = trigger_findings(phases, len(cycle))
    found = predict(network, stack.images, window) if window else None
    if found:
        labels[:, *found.box] = one_ventricle(found.shares, pixel_mm2)
    if not found or (labels == CAVITY).any(axis=(1, 2)).sum() < FEWEST_RINGS:
        raise VndmError(
            f"No left ventricle was found in the cine ({stack.name}). It must be a bright-blood "
            "short-axis stack. Pick another with --cine, or give a mask: vndm recover MASK SCAN."
        )
    uncertainty_mm = contour_uncertainty_mm(
        found.shares, labels[:, *found.box], stack.spacing_mm[1:]
    )
    findings += coverage_findings(labels, stack) + uncertainty_findings(uncertainty_mm)
    return CineMask(stack, labels, ERROR_PER_UNCERTAINTY * uncertainty_mm, findings)


def disagreement(used: CineMask, other: CineMask) -> list[Finding]:
    """A finding if the masks of two acquisitions of a stack differ in the cavity's volume."""
    volumes = used.volume_ml(CAVITY), other.volume_ml(CAVITY)
    if max(volumes) < OTHER_VOLUME * min(volumes):
        return []
    message = (
        f"Two cines suit the tags by their headers, and disagree: the cavity has {volumes[0]:.0f} "
        f"ml in {used.stack.name}, which is used, and {volumes[1]:.0f} ml in {other.stack.name}. "
        "One may be under stress or after contrast. Pick the tags' own with --cine."
    )
    return [Finding("cines_disagree", "warning", message)]
