"""From a user's cine file or export to a mask file."""

from pathlib import Path

from vndm.core.errors import VndmError
from vndm.core.files import write_bytes
from vndm.masks.settings import load_mask_settings
from vndm.scans.reading import survey_scan
from vndm.scans.roles import stack_of_survey
from vndm.scans.sources import is_scan
from vndm.segmentation.export import read_stack
from vndm.segmentation.mask import CineMask, segment
from vndm.segmentation.nifti import SUFFIXES, read_image
from vndm.segmentation.stack import CineStack


def segment_file(
    image: Path,
    out: Path | None,
    cine: str | None = None,
    frame: int | None = None,
    cine_out: Path | None = None,
    params: Path | None = None,
) -> CineMask:
    for path in filter(None, (out, cine_out)):
        if not path.name.lower().endswith(SUFFIXES):
            raise VndmError(f"{path} is no NIfTI file's name. End it in .nii.gz or .nii.")
        if path.exists():  # perhaps a mask that was corrected by hand
            raise VndmError(f"{path} exists and would be lost. Delete it, or give a new name.")
    if out and cine_out and cine_out.resolve() == out.resolve():
        raise VndmError("--out and --save-cine name the same file. Give each its own.")
    mask = segment(_read_stack(image, cine, frame, params))
    if out:
        write_bytes(out, mask.mask_file(out.suffix.lower() == ".gz"))
    if cine_out:
        write_bytes(cine_out, mask.image_file(cine_out.suffix.lower() == ".gz"))
    return mask


def _read_stack(image: Path, cine: str | None, frame: int | None, params: Path | None) -> CineStack:
    if not image.exists():
        raise VndmError(f"{image} does not exist. Check the path.")
    if image.is_file() and image.name.lower().endswith(SUFFIXES):
        if cine is not None:
            raise VndmError(f"--cine picks from a DICOM scan, and {image} is none. Leave it out.")
        return read_image(image, load_mask_settings(params), frame)
    if not is_scan(image):
        raise VndmError(f"{image} is neither NIfTI nor a folder or ZIP of DICOM. Convert it.")
    return read_stack(stack_of_survey(survey_scan(image), cine).slices, frame)
