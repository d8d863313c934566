"""From a study's mask to its wall at the moment of tagging."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
from nibabel.spatialimages import SpatialImage

from vndm.alignment.tables import Placement
from vndm.core.errors import VndmError
from vndm.core.files import PathLike
from vndm.core.findings import Finding
from vndm.geometry.mesh import interpolate_layers, layer_gaps
from vndm.masks.anatomy.clouds import make_clouds
from vndm.masks.anatomy.heart_frame import find_anatomy
from vndm.masks.anatomy.ventricle import Ventricle, read_mask
from vndm.masks.settings import CloudSettings, MaskSettings
from vndm.wall.refine import refine_wall
from vndm.wall.scores import surface_error_mm
from vndm.wall.settings import ShapeRefinement

GRID, LAYERS = (50, 50), 5
CLEARLY_BETTER = 0.02


@dataclass(frozen=True)
class StudyWall:
    placement: Placement
    ventricle: Ventricle | None  # None if the wall was found in the tagged images
    scale: float  # real mm per unit of the heart frame
    fit_mm: float | None  # its distance from the mask
    findings: list[Finding]
    has_rv: bool
    has_ends: bool = True  # its base and apex were seen, and not assumed


@contextmanager
def as_file(mask: PathLike | SpatialImage | None) -> Iterator[Path | None]:
    """An image is written and read like any user's file, so that both give the same wall."""
    if not isinstance(mask, SpatialImage):
        if mask is not None and not isinstance(mask, str | os.PathLike):
            raise TypeError(f"The mask is a {type(mask).__name__}. Give a path or a nibabel image.")
        yield None if mask is None else Path(mask)
        return
    image = mask if isinstance(mask, nib.Nifti1Image) else nib.Nifti1Image.from_image(mask)
    with temporary_mask("mask.nii", image.to_bytes()) as path:
        yield path


@contextmanager
def temporary_mask(name: str, content: bytes) -> Iterator[Path]:
    """An error within the block calls it "The mask", since its path means nothing to the user."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_bytes(content)
        try:
            yield path
        except VndmError as error:
            raise VndmError(str(error).replace(str(path), "The mask")) from error


def fit_wall(mask: Path, settings: MaskSettings, lps: bool) -> StudyWall:
    ventricle = read_mask(mask, settings)
    anatomy = find_anatomy([ventricle], settings)
    target = make_clouds([ventricle], anatomy, CloudSettings())[0].dense
    wall = refine_wall(target, GRID, ShapeRefinement())
    if layer_gaps(wall).min() <= 0:
        raise VndmError(
            f"{mask}: the fitted inner and outer walls cross. Check the mask for gaps in the wall."
        )
    placement = Placement(
        interpolate_layers(wall, LAYERS),
        anatomy.heart_from_world,
        ventricle.file_affine,
        lps,
        anatomy.surface_sd_mm,
    )
    fit_mm = surface_error_mm(wall, target) * anatomy.scale
    findings = [*ventricle.findings, *anatomy.findings]
    return StudyWall(
        placement, ventricle, anatomy.scale, fit_mm, findings, bool(ventricle.rv.any())
    )


def best_form(
    wall: StudyWall, mask: Path, settings: MaskSettings, fit: Callable[[StudyWall], float]
) -> StudyWall:
    """Where the header's sform and qform disagree, the wall in the one that the tags `fit`."""
    if not wall.ventricle or wall.ventricle.other_world is None or settings.affine != "auto":
        return wall
    other = "qform" if wall.ventricle.form == "sform" else "sform"
    alternative = fit_wall(mask, settings.model_copy(update={"affine": other}), wall.placement.lps)
    first, second = fit(wall), fit(alternative)
    best, form = (alternative, other) if second > first else (wall, wall.ventricle.form)
    clear = abs(second - first) > CLEARLY_BETTER * max(first, second)
    message = "The mask's sform and qform disagree. " + (
        f"The tags fit the {form}, so it is used, and results are in its world."
        if clear
        else f"The tags fit both alike; the {form} is used. If that is the wrong "
        "one, set preprocess.masks.affine."
    )
    kept = [finding for finding in best.findings if finding.code != "forms_differ"]
    return replace(best, findings=[*kept, Finding("forms_differ", "warning", message)])
