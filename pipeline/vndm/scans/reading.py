"""A folder or archive of DICOM or NIfTI to the tagged series of one visit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from operator import call
from pathlib import Path
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from vndm.core.archives import Contents
from vndm.core.dicom.attributes import quiet_pydicom
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.core.threads import in_threads
from vndm.scans.cines import Cine, sort_into_cines
from vndm.scans.cspamm import FIXED_SLICES, with_complex_parts_joined
from vndm.scans.headers import read_images
from vndm.scans.images import Image
from vndm.scans.judging import (
    FEW_FRAMES,
    NO_TAGS,
    Verdict,
    early_stripes,
    is_usable_size,
    judge_by_header,
    judge_by_pixels,
    may_be_tagged,
)
from vndm.scans.nifti import nifti_files, read_nifti_images
from vndm.scans.pixels import PixelReader
from vndm.scans.repeats import with_planes, without_copies
from vndm.scans.selection import picked_visit, select
from vndm.scans.series import Scan, TaggedSeries
from vndm.scans.sources import joined_contents
from vndm.scans.timing import checked_times
from vndm.scans.visits import heart_rate, of_same_visit, require_one_patient, sort_into_visits

MAX_PIXELS = 200_000_000  # of tagged series, at 4 bytes each
MAX_IMAGES = 500_000
LEFT_OUT = "left out by --series"
MAYBE_TAGGED = ("stripes_not_tags", "series_unreadable", "series_without_times")

T = TypeVar("T")


@dataclass(frozen=True)
class Survey:
    verdicts: list[Verdict]
    findings: list[Finding]  # of the scan as a whole
    cines: list[Cine]  # untagged magnitude images with a place, of any visit


def read_scan(path: Path | Sequence[Path], series: str | None = None) -> Scan:
    """`series` picks or drops series, as in `8-19,-12`, or picks a visit, as in `visit2`."""
    return usable_scan(survey_scan(path, series))


def survey_scan(path: Path | Sequence[Path], series: str | None = None) -> Survey:
    with quiet_pydicom(), closing(PixelReader()) as reader:
        cines, findings = _read_cines(joined_contents([path] if isinstance(path, Path) else path))
        chosen = select([cine.name for cine in cines], series)
        verdicts = without_copies(_dicom_first(list(_judge(cines, chosen, reader))))
        untagged = [one.cine for one in verdicts if _is_plain_cine(one, reader)]
    if tagged := [verdict for verdict in verdicts if verdict.series]:
        require_one_patient([verdict.cine for verdict in tagged], cines)
        verdicts, of_visits = _one_visit(verdicts, picked_visit(series))
        findings += of_visits
    return Survey(with_planes(checked_times(verdicts)), findings, untagged)


def usable_scan(survey: Survey) -> Scan:
    findings = [*survey.findings, *(one for verdict in survey.verdicts for one in verdict.findings)]
    tagged = [
        TaggedSeries(verdict.series, verdict.pattern, verdict.plane, verdict.cspamm)
        for verdict in survey.verdicts
        if verdict.series and verdict.pattern
    ]
    if not tagged:
        causes = " ".join([one.message for one in findings if one.level != "note"][:3])
        raise VndmError(
            f"The scan has no tagged series that can be used, among {len(survey.verdicts)}. "
            f"{causes or 'Export the series with grid or line tags; a plain cine has none.'} "
            "`vndm check SCAN` says what each series was taken for."
        )
    if any(one.cspamm for one in tagged):
        findings.append(FIXED_SLICES)
    used = [verdict.cine for verdict in survey.verdicts if verdict.series]
    export = [verdict.cine for verdict in survey.verdicts]
    left_out = [
        verdict.cine
        for verdict in survey.verdicts
        if not verdict.series and any(one.code in MAYBE_TAGGED for one in verdict.findings)
        if verdict.findings[0].level != "note"
    ]
    own = of_same_visit(survey.cines, used, export)
    own_names = {cine.name for cine in own}
    others = [cine for cine in survey.cines if cine.name not in own_names]
    return Scan(tagged, findings, own, others, left_out, used)


def _progress(items: list[T], label: str) -> Iterable[T]:
    return tqdm(items, label, disable=None, leave=False, delay=0.5)


def _read_cines(contents: Contents) -> tuple[list[Cine], list[Finding]]:
    """NIfTI files are numbered on from the last DICOM series."""
    dicom, damaged = _read_headers([partial(read_images, file) for file in contents.files])
    last = max((image.series_number for image in dicom), default=0)
    numbered = enumerate(nifti_files(contents.files), last + 1)
    nifti, unread = _read_headers([partial(read_nifti_images, *pair, n) for n, pair in numbered])
    problems = list(dict.fromkeys(contents.problems))
    if damaged := damaged + unread:
        problems.append(f"{damaged} damaged file(s) left out. Copy or export the scan again.")
    if not dicom and not nifti:
        raise VndmError(
            " ".join(problems)
            or f"No DICOM image, and no NIfTI file with frames along its fourth axis, is among "
            f"the scan's {len(contents.files)} file(s). Give the folder or archive as exported."
        )
    findings = [Finding("file_damaged", "warning", problem) for problem in problems]
    return with_complex_parts_joined(sort_into_cines(dicom + nifti)), findings


def _read_headers(readers: list[Callable[[], list[Image]]]) -> tuple[list[Image], int]:
    images, damaged = [], 0
    for read in _progress(readers, "reading headers"):
        try:
            images += read()
        except VndmError:
            raise
        except Exception:  # the formats' libraries raise many kinds, with names in their text
            damaged += 1
        if len(images) > MAX_IMAGES:
            raise VndmError(
                f"The scan has over {MAX_IMAGES:,} images. Export only the tagged ones."
            )
    return images, damaged


def _judge(cines: list[Cine], chosen: set[str], reader: PixelReader) -> Iterator[Verdict]:
    """Each cine's verdict. Images are decoded in this thread, and searched for tags in any."""

    def prepared(cine: Cine) -> Callable[[], Verdict]:
        verdict = judge_by_header(cine) if cine.name in chosen else Verdict(cine, LEFT_OUT)
        if verdict or not may_be_tagged(stripes := early_stripes(cine, reader)):
            return lambda: verdict or Verdict(cine, NO_TAGS)
        if held + _size(cine) > MAX_PIXELS:
            raise VndmError(
                f"The tagged series are larger than {MAX_PIXELS:,} pixels in all, from "
                f"{cine.name} on. Pick fewer with --series."
            )
        return partial(judge_by_pixels, cine, list(map(reader.read, cine.images)), stripes)

    held = 0
    for verdict in in_threads(call, map(prepared, _progress(cines, "finding tags"))):
        held += _size(verdict.cine) if verdict.series else 0
        yield verdict


def _size(cine: Cine) -> int:
    return len(cine.images) * int(np.prod(cine.shape))


def _dicom_first(verdicts: list[Verdict]) -> list[Verdict]:
    """NIfTI files beside tagged DICOM are conversions of it, or masks."""
    nifti = [verdict.cine.images[0].encoding == "NIfTI" for verdict in verdicts]
    if not any(one.series for one, is_nifti in zip(verdicts, nifti, strict=True) if not is_nifti):
        return verdicts
    return [
        Verdict(one.cine, "NIfTI, and the DICOM beside it is used", is_copy=True)
        if is_nifti and one.reason != NO_TAGS
        else one
        for one, is_nifti in zip(verdicts, nifti, strict=True)
    ]


def _is_plain_cine(verdict: Verdict, reader: PixelReader) -> bool:
    cine, first = verdict.cine, verdict.cine.images[0]
    flagged = any(one.level != "note" for one in verdict.findings)
    plain = first.component == "magnitude" and not (first.signed or first.method) and not flagged
    if not plain or cine.world_from_pixel is None or not is_usable_size(cine):
        return False
    if verdict.reason == LEFT_OUT:
        return not may_be_tagged(early_stripes(cine, reader))
    return verdict.reason in (NO_TAGS, FEW_FRAMES)


def _one_visit(verdicts: list[Verdict], pick: int | None) -> tuple[list[Verdict], list[Finding]]:
    """Visits are never fitted together. Unless one is picked, that with most series is used."""
    visits = sort_into_visits([one for one in verdicts if one.series], [v.cine for v in verdicts])
    groups = dict(enumerate(visits.groups, 1))
    if pick is not None and pick not in groups:
        raise VndmError(f"--series: there is no visit {pick}; the scan has {len(groups)}.")
    used = pick or max(groups, key=lambda number: len(groups[number]))
    others = {
        one.cine.name: Verdict(one.cine, f"tagged, but of visit {number}")
        for number, group in groups.items()
        for one in group
        if number != used
    }
    findings = []
    if others and pick is None:
        listed = "; ".join(_described(number, group) for number, group in groups.items())
        message = (
            f"The tagged series are of {len(groups)} visits or states, such as rest and stress, "
            f"told apart by {' and '.join(visits.clues)}: {listed}. Only visit {used} is used. "
            "Pick the one that the mask belongs to, as in --series visit2."
        )
        findings.append(Finding("several_visits", "serious", message))
    return [others.get(verdict.cine.name, verdict) for verdict in verdicts], findings


def _described(number: int, group: list[Verdict]) -> str:
    rate = heart_rate(group)
    names = ", ".join(verdict.cine.name.removeprefix("series ") for verdict in group)
    return f"visit {number} is series {names}" + (f", at {rate:.0f} beats a minute" if rate else "")
