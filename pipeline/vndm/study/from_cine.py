"""A study that comes with no mask, and gets one from its cine."""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vndm.core.errors import VndmError
from vndm.masks.cohorts.finder import NoMaskError, find_mask
from vndm.masks.settings import MaskSettings
from vndm.study.wall import StudyWall, fit_wall

if TYPE_CHECKING:
    from vndm.scans.series import Scan
    from vndm.segmentation.mask import CineMask

log = logging.getLogger("vndm")


def holds_mask(scan: Path, settings: MaskSettings) -> bool:
    try:
        return scan.exists() and find_mask(scan, settings).root == scan
    except NoMaskError:
        return False


def wall_from_cine(
    scan: "Scan", choice: str | None, settings: MaskSettings, lps: bool
) -> tuple[StudyWall, "CineMask"]:
    """The wall of the mask that the network draws on the scan's cine, and that mask."""
    # A study with a mask need not load these.
    from vndm.segmentation.export import cines_for_mask, read_stack
    from vndm.segmentation.mask import segment

    slices, findings = cines_for_mask(scan, choice)
    stack = read_stack(slices)
    log.info("Making the mask from the cine, %s", stack.name)
    mask = segment(stack)
    mask = replace(mask, findings=findings + mask.findings)
    wall = _wall_of(mask, settings, lps)
    # The contours' own error comes on top of what the slices' thickness leaves open.
    sd_mm = float(np.hypot(wall.placement.surface_sd_mm, mask.sd_mm / wall.scale))
    placement = replace(wall.placement, surface_sd_mm=sd_mm)
    return replace(wall, placement=placement, findings=[*mask.findings, *wall.findings]), mask


def _wall_of(mask: "CineMask", settings: MaskSettings, lps: bool) -> StudyWall:
    """The mask is read like any user's, so that the saved one gives the same wall again."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mask.nii.gz")
        path.write_bytes(mask.mask_file())
        try:
            return fit_wall(path, settings, lps)
        except VndmError as error:
            causes = [finding.message for finding in mask.findings if finding.level == "serious"]
            raise VndmError(
                f"{' '.join(causes) or str(error).replace(str(path), 'The mask')} The mask was "
                f"made from {mask.stack.name}; `vndm segment` writes it for you to check."
            ) from error
