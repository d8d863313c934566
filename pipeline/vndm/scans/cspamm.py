"""CSPAMM: the difference of two opposite taggings, whose signal is M cos(theta / 2) with no level.

Its magnitude is a pattern of the period of theta, with sharp dark lines, and is fitted like any
other tags. Signed and complex images are first made into that magnitude.
"""

from dataclasses import replace

import numpy as np

from vndm.core.findings import Finding
from vndm.scans.cines import Cine, grouped
from vndm.scans.pattern import demodulate
from vndm.scans.series import Pattern, Series

RECOVERY_MS = 200  # by then the dark lines of ordinary tags have plainly brightened
KEPT_CONTRAST, BRIGHTENED = 0.7, 0.1  # the second is a share of the first image's level

FIXED_SLICES = Finding(
    "cspamm_slices_fixed",
    "warning",
    "The tags are CSPAMM, whose slices are taken to stand still. No header says whether slice "
    "following was on. If it was, basal and apical strain and twist are biased.",
)


def with_complex_parts_joined(cines: list[Cine]) -> list[Cine]:
    """Where a plane's beat has no magnitude cine, its real one is read as the magnitude.

    The imaginary one completes it, if there is one. Each keeps its place and its name.
    """
    joined = {}
    for beat in grouped(cines, _plane_and_times):
        magnitudes, reals, imaginaries = (
            [cine for cine in beat if cine.images[0].component == component]
            for component in ("magnitude", "real", "imaginary")
        )
        for number, real in enumerate([] if magnitudes else reals):
            none = [None] * len(real.images)
            others = imaginaries[number].images if len(imaginaries) == len(reals) else none
            images = [
                replace(image, component="magnitude", signed=True, imaginary=other)
                for image, other in zip(real.images, others, strict=True)
            ]
            joined[real.name] = replace(real, images=images)
    return [joined.get(cine.name, cine) for cine in cines]


def _plane_and_times(cine: Cine) -> tuple[object, ...]:
    """What the components of one acquisition have in common."""
    numbers = (() if x is None else x.round(2).flat for x in (cine.world_from_pixel, cine.times_ms))
    return cine.shape, len(cine.images), *map(tuple, numbers)


def is_cspamm(series: Series, pattern: Pattern, named: bool) -> bool:
    """Whether the tags keep their contrast and their lines stay black, as only CSPAMM's do.

    The header's name counts only in a series too short to tell: the two taggings may have been
    exported before their subtraction, and each is then plain SPAMM.
    """
    late = 2 * len(series.pixels) // 3
    if series.times_ms[late] - series.times_ms[0] < RECOVERY_MS:
        return named
    local = demodulate(series.pixels[[0, 1, late]], pattern.waves[0])
    weights = np.abs(local.amplitude[1:]).prod(axis=0)  # not blood, which turns black
    mean, amplitude = local.mean @ weights, np.abs(local.amplitude) @ weights
    # With retrospective gating, the first image has the faded tags of the beat's end in it.
    early = int((amplitude / mean)[:2].argmax())
    contrast, darkest = amplitude / mean, (mean - 2 * amplitude) / mean[early]
    kept = contrast[2] > KEPT_CONTRAST * contrast[early]
    return bool(kept and darkest[2] < darkest[early] + BRIGHTENED)
