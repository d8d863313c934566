"""What counts as a scan, and how large one may be."""

import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from vndm.core.archives import Contents, Limits, archive_kind, list_contents, on_disk
from vndm.core.dicom.files import PREAMBLE, starts_as_dicom
from vndm.core.errors import VndmError

MAX_FILES = 200_000
MAX_SCAN_BYTES = 20 * 2**30
NIFTI = (".nii", ".nii.gz")
WORKBOOK = "[Content_Types].xml"


def is_scan(path: Path) -> bool:
    """True for a folder, a DICOM or NIfTI file, and any archive but a workbook, even if broken."""
    if not path.is_file():
        return path.is_dir()
    file = on_disk(path)
    kind, start = archive_kind(file, path.name), file.start(4096)
    if kind != "zip":
        return bool(kind) or starts_as_dicom(start) or path.name.lower().endswith(NIFTI)
    try:
        with zipfile.ZipFile(path) as archive:
            return WORKBOOK not in archive.namelist()
    except Exception:
        return WORKBOOK.encode() not in start


def holds_images(path: Path) -> bool:
    """DICOM, or a NIfTI file of grey-scale frames, or an archive that cannot be read."""
    from vndm.scans.nifti import is_cine_file  # only `vndm check` needs nibabel here

    contents = scan_contents(path)
    return bool(contents.problems) or any(
        starts_as_dicom(file.start(PREAMBLE)) or is_cine_file(file) for file in contents.files
    )


def joined_contents(parts: Sequence[Path]) -> Contents:
    """The files of a scan that comes in parts, named as if each part were a subfolder."""
    if len(parts) == 1:
        return scan_contents(parts[0])
    for part in parts:
        if part.exists() and not is_scan(part):
            raise VndmError(
                f"{part} is no part of a scan. Give a mask first, if you have one, and then either "
                "one table or the scan's folders and archives."
            )
    contents = list(map(scan_contents, parts))
    files = [
        replace(file, name=f"{number:03d}/{file.name}")
        for number, one in enumerate(contents)
        for file in one.files
    ]
    return Contents(files, [problem for one in contents for problem in one.problems])


def scan_contents(path: Path) -> Contents:
    if not path.exists():
        raise VndmError(f"{path} does not exist. Give a folder or archive of DICOM files.")
    refusal = (
        f"The scan is larger than {MAX_FILES:,} files or {MAX_SCAN_BYTES >> 30} GB unpacked. "
        "Export only the tagged series, and give that folder."
    )
    if path.is_file() and path.name.lower().endswith(NIFTI):
        sidecar = path.with_name(path.name[: path.name.lower().rindex(".nii")] + ".json")
        return Contents([on_disk(one, one.name) for one in (path, sidecar) if one.is_file()], [])
    return list_contents(path, Limits(MAX_FILES, MAX_SCAN_BYTES, refusal))
