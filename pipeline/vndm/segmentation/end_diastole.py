"""Which frame of each slice is end-diastole, from the cavity's size over the cycle.

A finger pulse, or a T wave that is taken for the R wave, triggers in systole. Each slice has its
own breath-hold, so some may be mistriggered and others not.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from vndm.core.findings import Finding

# By so much the cavity's radius must grow, to overrule the trigger in most slices, or in one.
STACK_GAIN_MM, SLICE_GAIN_MM = 1.0, 2.5
NEAR_TRIGGER = 0.12  # of the cycle; so near, a border slice may only flicker in and out of view
SMALLEST_RADIUS_MM = 5.0


def ed_phases(areas_mm2: Float[np.ndarray, "phase slice"]) -> Int[np.ndarray, " slice"]:
    """Each slice's end-diastolic phase: 0, unless the cavity is clearly larger in another."""
    radii = np.sqrt(areas_mm2 / np.pi)
    phases, slices = radii.shape
    # A slice that has a cavity only now and then, or apart from the rest, may show the atrium.
    runs = ndimage.label((radii > SMALLEST_RADIUS_MM).mean(axis=0) > 0.5)[0]
    if not (main := runs[radii.mean(axis=0).argmax()]):
        return np.zeros(slices, int)
    lasting = runs == main
    gains = np.median((radii - radii[0])[:, lasting], axis=1)
    common = int(gains.argmax()) if gains.max() > STACK_GAIN_MM else 0
    own = radii.argmax(axis=0)
    apart = np.abs((own - common + phases / 2) % phases - phases / 2) > NEAR_TRIGGER * phases
    larger = radii.max(axis=0) - radii[common] > SLICE_GAIN_MM
    return np.where(lasting & apart & larger, own, common)


def trigger_findings(chosen: Int[np.ndarray, " slice"], phases: int) -> list[Finding]:
    """A note if any slice's end-diastole is not its first frame."""
    if not chosen.any():
        return []
    message = (
        f"In {np.count_nonzero(chosen)} of the cine's {len(chosen)} slices the cavity is largest "
        f"about {np.median(chosen[chosen > 0]) / phases:.0%} of the way through its frames, and "
        "not at the trigger, as with pulse gating. The mask is drawn on those frames."
    )
    return [Finding("cine_ed_after_trigger", "note", message)]
