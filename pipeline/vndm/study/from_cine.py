"""A study that comes with no mask, and gets one from its cine."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from vndm.core.errors import VndmError
from vndm.masks.cohorts.finder import NoMaskError, find_mask
from vndm.masks.settings import MaskSettings
from vndm.scans.sources import holds_images
from vndm.study.wall import StudyWall, fit_wall, temporary_mask

if TYPE_CHECKING:
    from vndm.scans.series import Scan
    from vndm.scans.stacks import StackChoice
    from vndm.segmentation.mask import CineMask

log = logging.getLogger("vndm")


def is_part_of_scan(path: Path, settings: MaskSettings) -> bool:
    """Whether it is a folder or archive that holds images and no mask."""
    try:
        find_mask(path, settings)
    except NoMaskError:
        return holds_images(path)
    return False


def holds_mask(scan: Path, settings: MaskSettings) -> bool:
    try:
        return scan.exists() and find_mask(scan, settings).root == scan
    except NoMaskError:
        return False


def wall_from_cine(
    choice: "StackChoice", settings: MaskSettings, lps: bool
) -> tuple[StudyWall, "CineMask"]:
    """The wall of the mask that the network draws on the scan's cine, and that mask."""
    # A study with a mask need not load these.
    from vndm.segmentation.export import read_stack
    from vndm.segmentation.mask import disagreement, segment

    log.info("Making the mask from the cine, %s, which is %s", choice.name, choice.reason)
    mask = segment(read_stack(choice.slices))
    findings = choice.findings + mask.findings
    with suppress(VndmError):  # a stack that shows no ventricle is no alternative
        if choice.alternative:
            findings += disagreement(mask, segment(read_stack(choice.alternative)))
    mask = replace(mask, findings=findings)
    wall = _wall_of(mask, settings, lps)
    # The contours' own error comes on top of what the slices' thickness leaves open.
    sd_mm = float(np.hypot(wall.placement.surface_sd_mm, mask.sd_mm / wall.scale))
    placement = replace(wall.placement, surface_sd_mm=sd_mm)
    return replace(wall, placement=placement, findings=[*mask.findings, *wall.findings]), mask


def mask_on_cine(scan: "Scan", wall: StudyWall) -> "CineMask | None":
    """The user's mask on the first frame of the scan's short-axis cine, if it has one."""
    if not scan.cines or not (ventricle := wall.ventricle):
        return None
    from vndm.scans.stacks import choose_stack
    from vndm.segmentation.export import read_stack
    from vndm.segmentation.labels import CAVITY, RV, WALL
    from vndm.segmentation.mask import CineMask

    try:
        stack = read_stack(choose_stack(scan.cines, tagged=scan.tagged_cines).slices, frame=0)
    except VndmError:  # the result does not depend on the cine
        return None
    given = np.select([ventricle.cavity, ventricle.solid, ventricle.rv], [CAVITY, WALL, RV])
    to_voxel = np.linalg.solve(ventricle.world_from_voxel, stack.header.get_best_affine())[:3]
    slices = [
        ndimage.affine_transform(
            given,
            to_voxel[:, :3],
            to_voxel[:, 3] + place * to_voxel[:, 2],
            (*stack.images.shape[1:], 1),
            np.uint8,
            order=0,
            mode="grid-constant",
        )[..., 0]
        for place in stack.places
    ]
    return CineMask(stack, np.stack(slices), 0.0, []) if np.any(slices) else None


def _wall_of(mask: "CineMask", settings: MaskSettings, lps: bool) -> StudyWall:
    """The mask is read like any user's, so that the saved one gives the same wall again."""
    try:
        with temporary_mask("mask.nii.gz", mask.mask_file()) as path:
            return fit_wall(path, settings, lps)
    except VndmError as error:
        causes = [finding.message for finding in mask.findings if finding.level == "serious"]
        raise VndmError(
            f"{' '.join(causes) or error} The mask was made from {mask.stack.name}; "
            "`vndm segment` writes it for you to check."
        ) from error
