"""Whether a study's offset from the mask is significant, and the findings that report it."""

import numpy as np

from vndm.alignment.gauge import WallGauge
from vndm.alignment.pose import TERMS, Pose, PosePrior
from vndm.alignment.registration import CLEAR_LOG_RATIO, Samples, refine
from vndm.core.arrays import Vector
from vndm.core.findings import Finding

# The least offset that the mask's own error cannot explain: a constant, and a multiple of its sd.
LEAST_MM = {"across": (1.5, 0.5), "along": (0.1, 4.0)}
NOTABLE_MM = 3.0
BREATH_MM = 20.0  # breathing moves a heart no farther; two breath-holds differ by half at most


def clear_offset(gauge: WallGauge, samples: Samples, pose: Pose, prior: PosePrior) -> Vector:
    """The offset, with its parts across and along the long axis zeroed unless significant."""
    offset = np.zeros(3)
    for part, (least, sds) in LEAST_MM.items():
        large = np.linalg.norm(pose[part]) > least + sds * gauge.surface_sd_mm
        without = prior.widened(0, part)
        if large and refine(gauge, samples, pose, without).cost > pose.cost + CLEAR_LOG_RATIO:
            offset[TERMS[:3] == part] = pose[part]
    return offset


def tag_offset_findings(offset: Vector, scale: float) -> list[Finding]:
    """A finding for a table's offset, unless it is zero. `scale` is real mm per unit."""
    if not offset.any():
        return []
    found = f"The tags are offset from the mask by {_described(offset, scale)}"
    if np.linalg.norm(offset) > BREATH_MM:
        message = (
            f"{found}: more than breathing explains. They were moved onto it, but check that both "
            "are from one study and share an origin."
        )
        return [Finding("tags_far_offset", "serious", message)]
    message = f"{found}, as after another breath-hold. They were moved onto the mask."
    return [Finding("tags_offset", "warning", message)]


def image_offset_findings(offset: Vector, scale: float) -> list[Finding]:
    """A finding for a scan's offset, from `NOTABLE_MM` up. `scale` is real mm per unit."""
    if np.linalg.norm(offset) < NOTABLE_MM:
        return []
    found = f"The images are offset from the mask by {_described(offset, scale)}"
    if (size := np.linalg.norm(offset)) < BREATH_MM / 2:
        message = f"{found}, as after another breath-hold. That was corrected."
        return [Finding("images_offset", "note", message)]
    message = (
        f"{found}: more than two breath-holds usually differ by. That was corrected, but check "
        "that both are from one visit and table position, and the mask's slice spacing and "
        "orientation."
    )
    return [Finding("images_far_offset", "serious" if size > BREATH_MM else "warning", message)]


def _described(offset: Vector, scale: float) -> str:
    """The offset in words, in real mm."""
    parts = []
    if offset[2]:
        towards = "base" if offset[2] > 0 else "apex"
        parts.append(f"{scale * abs(offset[2]):.2g} mm along the long axis, towards the {towards}")
    if offset[:2].any():
        parts.append(f"{scale * np.linalg.norm(offset[:2]):.2g} mm across the long axis")
    return ", and ".join(parts)
