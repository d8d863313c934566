"""The wall that a scan with no mask starts from: its cine's, or else its tagged images'."""

from dataclasses import replace
from typing import TYPE_CHECKING

from vndm.alignment.images import MaskAlignment
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.masks.settings import MaskSettings
from vndm.scans.series import Scan
from vndm.scans.stacks import NoCineError, is_no_cine, stack_of_visit
from vndm.study.from_cine import wall_from_cine
from vndm.study.from_scan import aligned
from vndm.study.from_tags import wall_from_tags
from vndm.study.wall import StudyWall

if TYPE_CHECKING:
    from vndm.segmentation.mask import CineMask


def wall_without_mask(
    scan: Scan, cine: str | None, settings: MaskSettings, lps: bool
) -> tuple[StudyWall, MaskAlignment, "CineMask | None"]:
    """The wall, its registration to the images, and the cine's mask if the wall is from that.

    A cine that the user chose is always used. Any other gives way to the tags if it is at fault.
    """
    if is_no_cine(cine):
        return wall_from_tags(scan, lps), MaskAlignment.exact(), None
    try:
        stack = stack_of_visit(scan, cine)
        wall, made = wall_from_cine(stack, settings, lps)
    except VndmError as error:
        if cine:
            raise
        faults = [] if isinstance(error, NoCineError) else [str(error)]
        return _from_tags(scan, lps, faults), MaskAlignment.exact(), None
    alignment = aligned(scan, wall)
    faults = [one.message for one in wall.findings + alignment.findings if one.level == "serious"]
    if faults and not cine:
        causes = [one.message for one in stack.findings if one.message not in faults]
        try:
            return _from_tags(scan, lps, causes + faults), MaskAlignment.exact(), None
        except VndmError:
            pass  # the cine's wall is all there is, and its findings say what is wrong with it
    return wall, alignment, made


def _from_tags(scan: Scan, lps: bool, faults: list[str]) -> StudyWall:
    """The wall from the tagged images, with a finding that gives the cine's `faults`, if any."""
    causes = " ".join(fault.split(". ")[0].rstrip(".") + "." for fault in faults)
    try:
        wall = wall_from_tags(scan, lps)
    except VndmError as error:
        raise VndmError(f"{causes} {error}".strip()) from error
    message = (
        f"The wall was found from the tagged images, since the cine could not be used. {causes}"
    )
    return replace(
        wall, findings=[Finding("cine_not_used", "warning", message)] * bool(faults) + wall.findings
    )
