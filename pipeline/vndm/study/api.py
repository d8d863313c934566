"""From a tagged scan, or a mask and tracked tags, to 3D motion and strain."""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import nibabel as nib
from nibabel.spatialimages import SpatialImage
from threadpoolctl import threadpool_limits

from vndm.core.errors import VndmError
from vndm.core.files import PathLike
from vndm.core.findings import LABELS
from vndm.masks.settings import MaskSettings, load_mask_settings
from vndm.reporting.destination import check_destination
from vndm.reporting.recovery import NewRecovery
from vndm.scans.selection import Choice, as_terms
from vndm.scans.sources import is_scan
from vndm.study.analysed import analysed
from vndm.study.checks.insertion import insertion_in_heart
from vndm.study.fitted import Fitted
from vndm.study.from_cine import holds_mask, mask_on_cine
from vndm.study.from_table import fit_table
from vndm.study.wall import StudyWall, as_file, best_form, fit_wall
from vndm.tags.inputs import TagTable, read_points, read_tags

if TYPE_CHECKING:
    from vndm.scans.series import Scan
    from vndm.segmentation.mask import CineMask

log = logging.getLogger("vndm")


def recover(
    mask: PathLike | SpatialImage | None = None,
    tags: PathLike | Sequence[PathLike] | None = None,
    *,
    scan: PathLike | Sequence[PathLike] | None = None,
    out: PathLike | None = None,
    points: PathLike | None = None,
    model: PathLike | None = None,
    lps: bool = False,
    params: PathLike | None = None,
    series: Choice = None,
    engineering: bool = False,
    rv_insertion: Sequence[float] | None = None,
    light: bool = False,
    cine: Choice = None,
    keep_wall: bool = False,
    name: str | None = None,
) -> NewRecovery:
    """Recover a study, and write the result files to `out` if it is given.

    `scan` is a folder or archive of images, or a list of them. `tags` is that, or a table of tags.
    `mask` is a path or a nibabel image. Without one, a mask in the scan's folder is used, or one is
    made from its short-axis cine, or else the wall is found in the tagged images. docs/python.md
    explains the rest. Raises `VndmError` for input that cannot be right.
    """
    if scan is not None and tags is not None:
        raise TypeError("recover() takes `scan` or `tags`, not both.")
    source = tags if scan is None else scan
    if source is None and isinstance(mask, str | os.PathLike | list | tuple):
        mask, source = None, mask
    if not source:
        raise TypeError("recover() needs a scan, or a mask and a scan or table.")
    parts = list(map(Path, [source] if isinstance(source, str | os.PathLike) else source))
    series, cine = as_terms(series, "series"), as_terms(cine, "cine")
    settings = load_mask_settings(Path(params) if params else None)
    named = read_points(Path(points)) if points else None
    # These matrices are too small to gain from threads.
    with as_file(mask) as mask_file, threadpool_limits(1):
        if out is not None:
            check_destination(Path(out), [Path(p) for p in (mask_file, *parts, points, model) if p])
        mask_file = _given_mask(mask_file, parts, settings, cine)
        made = given = None
        if len(parts) > 1 or is_scan(parts[0]):
            images = _read_scan(parts, series, model)
            fitted, made = _fit_scan(
                images, mask_file, settings, lps, rv_insertion, cine, keep_wall
            )
            given = mask_on_cine(images, fitted.wall) if mask_file else None
        else:
            table = _read_table(parts[0], series)
            assert mask_file is not None
            wall = _wall_of_mask(mask_file, settings, lps, rv_insertion)
            fitted = fit_table(table, wall, mask_file, settings, Path(model) if model else None)
        result = analysed(fitted, named, rv_insertion, engineering, made)
    # A scan's folder is often named after the patient.
    title = name or ("tagged scan" if fitted.image_series else parts[0].name)
    result = replace(result, given_on_cine=given, title=title)
    log_findings((one["level"], one["message"]) for one in result.summary["findings"])
    if out is not None:
        result.save(out, light)
    return result


def segment(
    image: PathLike,
    out: PathLike | None = None,
    *,
    cine: Choice = None,
    frame: int | None = None,
    save_cine: PathLike | None = None,
    params: PathLike | None = None,
) -> nib.Nifti1Image:
    """The mask of a short-axis cine (1 cavity, 2 wall, 4 right ventricle), as `vndm segment`."""
    from vndm.segmentation.files import segment_file

    out, save_cine, params = (None if p is None else Path(p) for p in (out, save_cine, params))
    mask = segment_file(Path(image), out, as_terms(cine, "cine"), frame, save_cine, params)
    log_findings((one.level, one.message) for one in mask.findings)
    return nib.Nifti1Image.from_bytes(mask.mask_file(compressed=False))


def log_findings(findings: Iterable[tuple[str, str]]) -> None:
    """Each level and message, the serious ones last."""
    for level, message in sorted(findings, key=lambda one: one[0] == "serious"):
        log.log(
            logging.INFO if level == "note" else logging.WARNING, "%s: %s", LABELS[level], message
        )


def _given_mask(
    mask: PathLike | None, parts: list[Path], settings: MaskSettings, cine: str | None
) -> Path | None:
    """A user's mask always wins over the cine, even if it only lies among the scan's files."""
    for part in parts if mask is None else ():
        if part.exists() and not is_scan(part):
            raise VndmError(
                f"{part} is no scan, and a table needs a mask: vndm recover MASK TABLE."
            )
        if mask is None and holds_mask(part, settings):
            log.info("Using the mask that is among the scan's files")
            mask = part
    if mask is not None and cine is not None:
        raise VndmError(
            "--cine picks the series to make a mask from, but there is a mask. Leave one out."
        )
    return None if mask is None else Path(mask)


def _read_table(tags: Path, series: str | None) -> TagTable:
    if series is not None:
        raise VndmError(f"--series picks from a DICOM scan, and {tags} is none. Leave it out.")
    return read_tags(tags)


def _read_scan(parts: list[Path], series: str | None, model: PathLike | None) -> "Scan":
    if model:
        raise VndmError(
            "--model works on a table of tags, not on images. Leave it out; or give it the "
            "tags.csv that a run without it writes."
        )
    from vndm.scans.reading import read_scan  # a table needs no pydicom

    log.info("Reading the scan")
    return read_scan(parts, series)


def _wall_of_mask(
    mask: Path, settings: MaskSettings, lps: bool, rv_insertion: Sequence[float] | None
) -> StudyWall:
    """The mask's wall. A wrong `rv_insertion` is refused here, before the long fit."""
    log.info("Fitting the wall to the mask")
    wall = fit_wall(mask, settings, lps)
    if wall.ventricle and wall.ventricle.other_world is None:  # or the tags must choose the world
        insertion_in_heart(rv_insertion, wall.placement)
    return wall


def _fit_scan(
    scan: "Scan",
    mask: Path | None,
    settings: MaskSettings,
    lps: bool,
    rv_insertion: Sequence[float] | None,
    cine: str | None,
    keep_wall: bool,
) -> tuple[Fitted, "CineMask | None"]:
    """The fit to a scan, and the mask that was made from its cine, if one was used."""
    # A table needs none of these.
    from vndm.study.first_wall import wall_without_mask
    from vndm.study.from_scan import aligned, fit_scan

    if mask is None:
        wall, alignment, made = wall_without_mask(scan, cine, settings, lps)
        insertion_in_heart(rv_insertion, wall.placement)
    else:
        wall, made = _wall_of_mask(mask, settings, lps, rv_insertion), None
        wall = best_form(wall, mask, settings, lambda one: aligned(scan, one).agreement)
        alignment = aligned(scan, wall)
    return fit_scan(scan, wall, alignment, keep_wall and wall.ventricle is not None), made
