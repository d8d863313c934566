"""The files of a folder or ZIP archive that look like DICOM, within stated sizes.

Messages never name a file inside a scan: such names often hold the patient's.
"""

import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path, PureWindowsPath
from typing import IO

from vndm.core.errors import VndmError

MAX_FILES = 200_000
MAX_SCAN_BYTES = 20 * 2**30
MAX_FILE_BYTES = 2**29
PREAMBLE = 132
DEFLATED = b"1.2.840.10008.1.2.1.99"
ENCRYPTED = 1  # a ZIP member's flag
SMALLER = "Export only the tagged series, and give that folder."


@dataclass(frozen=True, eq=False)
class File:
    open: Callable[[], IO[bytes]]
    size: int

    def is_dicom(self) -> bool:
        with suppress(Exception), self.open() as stream:
            return _starts_as_dicom(stream.read(PREAMBLE))
        return False

    def read(self) -> bytes | None:
        """None for a file of another kind."""
        with self.open() as stream:
            start = stream.read(PREAMBLE)
            if not _starts_as_dicom(start):
                return None
            if self.size <= MAX_FILE_BYTES:
                content = start + stream.read(self.size)
                if not _inflates_too_far(content):
                    return content
        raise VndmError(f"A DICOM file is larger than {MAX_FILE_BYTES >> 20} MB. {SMALLER}")


def is_scan(path: Path) -> bool:
    """True for a folder, a DICOM file, and a ZIP archive that is no workbook, even a broken one."""
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as stream:
        start = stream.read(4096)
    if not start.startswith(b"PK"):
        return _starts_as_dicom(start) or path.suffix.lower() == ".zip"
    if path.suffix.lower() in (".xlsx", ".xlsm", ".ods"):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "[Content_Types].xml" not in archive.namelist()
    except Exception:
        return start[2:4] == b"\x03\x04" and b"[Content_Types].xml" not in start


def holds_dicom(path: Path) -> bool:
    with open_files(path) as files:
        return any(file.is_dicom() for file in files)


@contextmanager
def open_files(path: Path) -> Iterator[list[File]]:
    """A folder with no loose DICOM stands for the ZIP archives in it."""
    if not path.exists():
        raise VndmError(f"{path} does not exist. Give a folder or ZIP archive of DICOM files.")
    paths = list(islice(_walk(path), MAX_FILES + 1)) if path.is_dir() else [path]
    files = _within_limits(map(_on_disk, paths))
    archives = [one for one in paths if one == path or one.suffix.lower() == ".zip"]
    with ExitStack() as stack:
        if archives and not any(file.is_dicom() for file in files):
            opened = (stack.enter_context(_open_archive(archive)) for archive in archives)
            files = _within_limits(file for archive in opened for file in _members(archive))
        yield files


def _starts_as_dicom(start: bytes) -> bool:
    """Without a preamble, a file opens with a low element of group 2 or 8."""
    if start[128:PREAMBLE] == b"DICM":
        return True
    return len(start) == PREAMBLE and start[:2] in (b"\x02\0", b"\x08\0") and start[3] == 0


def _inflates_too_far(content: bytes) -> bool:
    """pydicom inflates a deflated data set whole, however large it gets."""
    if DEFLATED not in content:
        return False
    at = PREAMBLE if content[128:PREAMBLE] == b"DICM" else 0
    while content[at : at + 2] == b"\x02\0":
        long = content[at + 4 : at + 6] in (b"OB", b"UN")
        length = content[at + 8 : at + 12] if long else content[at + 6 : at + 8]
        at += (12 if long else 8) + int.from_bytes(length, "little")
    inflater, rest, size = zlib.decompressobj(-zlib.MAX_WBITS), content[at:], 0
    with suppress(zlib.error):
        while rest and size <= MAX_FILE_BYTES and not inflater.eof:
            size += len(inflater.decompress(rest, 2**24))
            rest = inflater.unconsumed_tail
    return size > MAX_FILE_BYTES


def _on_disk(path: Path) -> File:
    return File(lambda: path.open("rb"), path.stat().st_size)


def _walk(root: Path) -> Iterator[Path]:
    seen = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        if (real := Path(folder).resolve()) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        for name in names:
            with suppress(OSError):
                if (real / name).is_file():
                    yield real / name


def _open_archive(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except PermissionError:
        raise VndmError("The ZIP archive may not be read. Check its permissions.") from None
    except Exception:  # zipfile raises many kinds on damaged data
        with path.open("rb") as stream:
            was_archive = stream.read(2) == b"PK" or path.suffix.lower() == ".zip"
        raise VndmError(
            "The ZIP archive is truncated or damaged. Copy or export it again."
            if was_archive
            else "The scan is not a folder, a ZIP archive or a DICOM file. If it is another kind "
            "of archive, unpack it and give the folder."
        ) from None


def _members(archive: zipfile.ZipFile) -> Iterator[File]:
    for member in archive.infolist():
        name = PureWindowsPath(member.filename)  # knows both kinds of slash
        if name.anchor or ".." in name.parts:
            raise VndmError(
                "The ZIP archive names a path outside itself, so it is not read. Make a new "
                "archive from within the scan's folder."
            )
        if member.flag_bits & ENCRYPTED:
            raise VndmError("The ZIP archive has a password. Unpack it, and give the folder.")
        # zipfile bounds what it unpacks at a time for these two methods alone.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise VndmError(
                "The ZIP archive is compressed by a method other than Deflate. Unpack it, and "
                "give the folder."
            )
        if member.file_size:
            yield File(partial(archive.open, member), member.file_size)


def _within_limits(found: Iterator[File]) -> list[File]:
    files, size = [], 0
    for file in found:
        files.append(file)
        size += file.size
        if len(files) > MAX_FILES or size > MAX_SCAN_BYTES:
            raise VndmError(
                f"The scan is larger than {MAX_FILES:,} files or {MAX_SCAN_BYTES >> 30} GB "
                f"unpacked. {SMALLER}"
            )
    return files
