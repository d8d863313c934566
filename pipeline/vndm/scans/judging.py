"""What a cine is, and whether it can be used."""

from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from vndm.core.arrays import Affine
from vndm.core.findings import Finding
from vndm.scans.cines import MIN_FRAMES, Cine
from vndm.scans.cspamm import is_cspamm
from vndm.scans.pattern import (
    demodulate,
    first_tagged,
    has_still_tissue,
    measure_pattern,
)
from vndm.scans.pixels import PixelReader
from vndm.scans.series import Pattern, Series, pixel_spacing
from vndm.scans.spectrum import find_waves

MIN_SIDE, MAX_SIDE = 16, 2048  # pixels
THICKNESS_IN_PIXELS = 5  # usual for tagging, in people and in mice
GAP = 1.6  # of the usual step between frames
NOT_READ = ("DENSE", "SENC")
NO_TAGS = "no tags in its images"
FEW_FRAMES = f"fewer than {MIN_FRAMES} frames"
LOOKS_TAGGED = 0.06  # of the stripes' amplitude over the image's mean
WIDEST_TAGS_MM = 15.0  # a wall is thinner; stripes that are farther apart are anatomy


@dataclass(frozen=True)
class Verdict:
    """A cine with a series and a pattern is used, and `reason` says why any other is not."""

    cine: Cine
    reason: str = ""
    series: Series | None = None
    pattern: Pattern | None = None
    findings: list[Finding] = field(default_factory=list)
    plane: str = ""
    cspamm: bool = False
    is_copy: bool = False  # of a series that is used


@dataclass(frozen=True)
class Stripes:
    """An early image, and the waves in it that are as close as tags. There may be none."""

    image: np.ndarray
    waves: np.ndarray


def judge_by_header(cine: Cine) -> Verdict | None:
    first = cine.images[0]
    if first.method in NOT_READ:
        reason = f"{first.method}, by its header, which vndm does not read; give SPAMM or CSPAMM"
        return _unusable(cine, "method_not_read", reason)
    if first.component != "magnitude":
        return Verdict(cine, f"{first.component} images, not magnitude")
    if len(cine.images) < MIN_FRAMES:
        return Verdict(cine, FEW_FRAMES)
    if not is_usable_size(cine):
        return Verdict(cine, f"images are not {MIN_SIDE} to {MAX_SIDE} pixels wide")
    return None


def is_usable_size(cine: Cine) -> bool:
    return min(cine.shape) >= MIN_SIDE and max(cine.shape) <= MAX_SIDE


def early_stripes(cine: Cine, reader: PixelReader) -> Stripes | None:
    """The stripes of the second readable image, or else of the first; None if none is readable.

    The first may come before the tags, and the second after blood has lost them.
    """
    readable = (pixels for image in cine.images if (pixels := reader.read(image)) is not None)
    if not (early := list(islice(readable, 2))):
        return None
    pixel_mm = pixel_spacing(_affine_or_identity(cine)).min()
    for image in reversed(early):
        waves = find_waves(image[None], np.ones(2))
        waves = waves[np.linalg.norm(waves, axis=1) > 2 * np.pi * pixel_mm / WIDEST_TAGS_MM]
        if len(waves):
            break
    return Stripes(image, waves)


def may_be_tagged(stripes: Stripes | None) -> bool:
    return stripes is None or len(stripes.waves) > 0  # a damaged cine is to be reported


def _affine_or_identity(cine: Cine) -> Affine:
    """The stand-in for missing geometry serves only to look for tags."""
    return np.eye(4) if cine.world_from_pixel is None else cine.world_from_pixel


def judge_by_pixels(
    cine: Cine, decoded: list[np.ndarray | None], stripes: Stripes | None
) -> Verdict:
    """The verdict from the cine's `decoded` images, of which a damaged one is None."""
    kept = [index for index, pixels in enumerate(decoded) if pixels is not None]
    if len(kept) < MIN_FRAMES:
        reason = (
            f"its pixels ({cine.images[0].encoding}) are damaged or cannot be decoded; export it "
            "uncompressed, or convert it with GDCM's `gdcmconv --raw`"
        )
        return _unusable(cine, "series_unreadable", reason)
    pixels = np.array([decoded[index] for index in kept])
    whole = _series(cine, pixels, kept)
    series = whole.from_first_tagged()
    pattern = measure_pattern(series) if len(series.pixels) >= MIN_FRAMES else None
    if pattern is None:
        return Verdict(cine, NO_TAGS, findings=_stripe_findings(cine, stripes))
    if cine.images[0].world_from_pixel is None:
        return _lacking(cine, "geometry", "valid position, orientation or pixel spacing")
    if cine.times_ms is None:
        return _lacking(cine, "times", "trigger times")
    findings = _findings(cine, whole)
    if not has_still_tissue(series, pattern):
        text = (
            "no tissue stands still, so the undeformed tags are measured on moving tissue and "
            "early motion may be missed. Give uncropped images if you have them."
        )
        findings.append(Finding("no_still_tissue", "warning", f"{cine.name}: {text}"))
    cspamm = is_cspamm(series, pattern, named=cine.images[0].method == "CSPAMM")
    return Verdict(cine, "", whole, pattern, findings, cspamm=cspamm)


def _stripe_findings(cine: Cine, stripes: Stripes | None) -> list[Finding]:
    """Ringing and ribs leave faint stripes. Strong ones may be tags that were not recognised."""
    if stripes is None or not len(stripes.waves):
        return []
    local = demodulate(stripes.image[None], stripes.waves[0])
    strong = bool(np.abs(local.amplitude).sum() > LOOKS_TAGGED * local.mean.sum())
    text = f"{cine.name} is not used: it has stripes, but they do not behave as tags."
    advice = " If it is tagged, check it for artefacts, and that its first images are there."
    return [Finding("stripes_not_tags", "warning" if strong else "note", text + advice * strong)]


def _series(cine: Cine, pixels: np.ndarray, kept: list[int]) -> Series:
    """Stand-ins for missing geometry and times serve only to look for tags."""
    first, affine = cine.images[0], _affine_or_identity(cine)
    times = np.arange(len(cine.images)) if cine.times_ms is None else cine.times_ms
    thickness = first.thickness_mm or THICKNESS_IN_PIXELS * np.linalg.norm(affine[:3, 0])
    unused = tuple(np.delete(times, kept))
    facts = (affine, float(thickness), cine.beat_ms, unused, first_tagged(pixels))
    return Series(cine.name, pixels, times[kept], *facts)


def _findings(cine: Cine, series: Series) -> list[Finding]:
    first, found = cine.images[0], []
    steps = np.diff(np.asarray(cine.times_ms))
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    in_gaps = int((np.round(steps[steps > GAP * usual] / usual) - 1).sum())
    missing = max(in_gaps, int(first.expected_frames or 0) - len(cine.images))
    if damaged := len(series.unused_ms):
        text = f"{damaged} damaged image(s) left out. Export the series again to use them."
        found.append(Finding("image_damaged", "warning", f"{cine.name}: {text}"))
    if missing:
        text = f"{missing} image(s) seem to be missing. Export the series again to use them."
        found.append(Finding("image_missing", "warning", f"{cine.name}: {text}"))
    if series.first_tagged:
        text = "the tags are absent or weak at first, so their pattern is taken from a later image."
        found.append(Finding("image_before_tags", "note", f"{cine.name}: {text}"))
    if not cine.delay_known:
        text = "no trigger times; the first image is taken to be half a frame after the trigger."
        found.append(Finding("trigger_delay_assumed", "warning", f"{cine.name}: {text}"))
    if first.step_is_tr:
        text = (
            f"its frames are taken to be {usual:.3g} ms apart, which is only its repetition time. "
            "Rates and times to peak are wrong if that is not their interval. Give the DICOM, or "
            "list TriggerTimes in its JSON file."
        )
        found.append(Finding("frame_interval_assumed", "warning", f"{cine.name}: {text}"))
    if first.lossy:
        text = "lossy compression has blurred the tags. Export the series uncompressed."
        found.append(Finding("lossy_compression", "warning", f"{cine.name}: {text}"))
    if not first.thickness_mm:
        text = f"no slice thickness; {series.thickness_mm:.2g} mm is assumed."
        found.append(Finding("thickness_assumed", "note", f"{cine.name}: {text}"))
    return found


def _lacking(cine: Cine, code: str, what: str) -> Verdict:
    reason = f"tagged, but its headers have no {what}; export it again with these kept"
    if cine.images[0].encoding == "NIfTI":
        reason = f"tagged, but its NIfTI header and JSON have no plausible {what} (docs/scans.md)"
    return _unusable(cine, f"series_without_{code}", reason)


def _unusable(cine: Cine, code: str, reason: str) -> Verdict:
    finding = Finding(code, "warning", f"{cine.name} is not used: {reason}.")
    return Verdict(cine, reason, findings=[finding])
