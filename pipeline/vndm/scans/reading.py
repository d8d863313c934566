"""A folder or ZIP archive of DICOM to its tagged series."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.scans.cines import Cine, sort_into_cines
from vndm.scans.headers import Image, quiet_pydicom, read_images
from vndm.scans.judging import NO_TAGS, Verdict, judge_by_header, judge_by_pixels, may_be_tagged
from vndm.scans.pixels import PixelReader
from vndm.scans.selection import select
from vndm.scans.series import Scan, Series, TaggedSeries
from vndm.scans.sources import File, is_scan, open_files

__all__ = ["is_scan", "read_scan"]

MAX_PIXELS = 200_000_000  # of tagged series, at 4 bytes each
MAX_IMAGES = 500_000
SAME_PLANE = 0.1  # of the slice's thickness, anywhere in the image

T = TypeVar("T")


@dataclass(frozen=True)
class Survey:
    verdicts: list[Verdict]
    findings: list[Finding]  # of the scan as a whole


def read_scan(path: Path, series: str | None = None) -> Scan:
    """`series` picks or drops series, as in `8-19,-12`."""
    return usable_scan(survey_scan(path, series))


def survey_scan(path: Path, series: str | None = None) -> Survey:
    with open_files(path) as files, quiet_pydicom(), closing(PixelReader()) as reader:
        images, damaged = _read_headers(files)
        cines = sort_into_cines(images)
        chosen = select([cine.name for cine in cines], series)
        verdicts = _name_planes(list(_judge(cines, chosen, reader)))
    findings = []
    if damaged:
        text = f"{damaged} damaged file(s) left out. Copy or export the scan again to use them."
        findings.append(Finding("file_damaged", "warning", text))
    if len({verdict.cine.images[0].day for verdict in verdicts if verdict.series} - {""}) > 1:
        text = "The tagged series are from different days. Pick one visit's with --series."
        findings.append(Finding("several_visits", "serious", text))
    return Survey(verdicts, findings)


def usable_scan(survey: Survey) -> Scan:
    findings = [*survey.findings, *(one for verdict in survey.verdicts for one in verdict.findings)]
    tagged = [
        TaggedSeries(verdict.series, verdict.pattern, verdict.plane)
        for verdict in survey.verdicts
        if verdict.series and verdict.pattern
    ]
    if not tagged:
        causes = " ".join([one.message for one in findings if one.level != "note"][:3])
        raise VndmError(
            f"The scan has no tagged series that can be used, among {len(survey.verdicts)}. "
            f"{causes or 'Export the series with SPAMM grid or line tags; a plain cine has none.'} "
            "`vndm check SCAN` says what each series was taken for."
        )
    _require_one_patient([verdict.cine for verdict in survey.verdicts if verdict.series])
    return Scan(tagged, findings)


def _progress(items: list[T], label: str) -> Iterable[T]:
    return tqdm(items, label, disable=None, leave=False, delay=0.5)


def _read_headers(files: list[File]) -> tuple[list[Image], int]:
    images, damaged = [], 0
    for file in _progress(files, "reading headers"):
        try:
            images += read_images(file)
        except VndmError:
            raise
        except Exception:  # pydicom and zipfile raise many kinds, with names in their text
            damaged += 1
        if len(images) > MAX_IMAGES:
            raise VndmError(
                f"The scan has over {MAX_IMAGES:,} images. Export only the tagged ones."
            )
    if not images:
        raise VndmError(
            f"The scan's DICOM files are all damaged ({damaged}). Copy or export it again."
            if damaged
            else f"No DICOM image is among the scan's {len(files)} file(s). Give the folder or "
            "ZIP archive as exported; an archive inside it must be unpacked first."
        )
    return images, damaged


def _judge(cines: list[Cine], chosen: set[str], reader: PixelReader) -> Iterator[Verdict]:
    held = 0
    for cine in _progress(cines, "finding tags"):
        size = len(cine.images) * int(np.prod(cine.images[0].shape))
        if cine.name not in chosen:
            yield Verdict(cine, "left out by --series")
        elif verdict := judge_by_header(cine):
            yield verdict
        elif not may_be_tagged(cine, reader):
            yield Verdict(cine, NO_TAGS)
        elif held + size > MAX_PIXELS:
            raise VndmError(
                f"The tagged series are larger than {MAX_PIXELS:,} pixels in all, from "
                f"{cine.name} on. Pick fewer with --series."
            )
        else:
            verdict = judge_by_pixels(cine, reader)
            held += size if verdict.series else 0
            yield verdict


def _name_planes(verdicts: list[Verdict]) -> list[Verdict]:
    """A plane takes the name of its first series. A copy of a series would count twice."""
    planes: dict[str, list[Series]] = {}
    named = []
    for verdict in verdicts:
        if series := verdict.series:
            same = (name for name, (first, *_) in planes.items() if _coplanar(first, series))
            plane = next(same, series.name)
            others = planes.setdefault(plane, [])
            if twins := [other for other in others if np.array_equal(other.pixels, series.pixels)]:
                verdict = Verdict(verdict.cine, f"a copy of {twins[0].name}")
            else:
                others.append(series)
                verdict = replace(verdict, plane=plane)
        named.append(verdict)
    return named


def _coplanar(first: Series, second: Series) -> bool:
    rows, columns = second.pixels.shape[1:]
    corners = np.array([[row, column, 0, 1] for row in (0, rows) for column in (0, columns)])
    heights = np.linalg.solve(first.world_from_pixel, second.world_from_pixel @ corners.T)[2]
    return bool(np.abs(heights).max() < SAME_PLANE * first.thickness_mm)


def _require_one_patient(cines: list[Cine]) -> None:
    for id_or_name in (0, 1):
        patients: dict[str, list[str]] = {}
        for cine in cines:
            if patient := cine.images[0].patient[id_or_name]:
                patients.setdefault(patient, []).append(cine.name)
        if len(patients) > 1:
            groups = "; ".join(", ".join(names) for names in patients.values())
            raise VndmError(
                f"The tagged series are of {len(patients)} patients ({groups}). Give one "
                "patient's files, or pick their series with --series."
            )
