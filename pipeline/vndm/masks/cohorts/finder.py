"""The one ED mask that a path means. Where two could be meant, none is taken."""

import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path, PurePosixPath

from vndm.core.errors import VndmError
from vndm.masks.formats.gathering import as_one_mask, gather
from vndm.masks.formats.names import is_of_es, mask_name, named_phase
from vndm.masks.formats.sources import Source, all_files, is_mask_file, loose_names
from vndm.masks.formats.volumes import is_dicom_mask
from vndm.masks.settings import MaskSettings

_ARCHIVE = re.compile(r"\.(zip|tar(\.\w+)?|t[gx]z|tbz2?|7z|rar)$", re.IGNORECASE)
_LABELS = re.compile(r"mask|seg|label|(?<![a-z])gt(?![a-z])", re.IGNORECASE)
_BEST_OF_SEVERAL = re.compile(r"(HR|seg_sa)_E[DS]\.", re.IGNORECASE)


class NoMaskError(VndmError):
    """A folder or archive holds nothing that could be the ED mask."""


def find_mask(path: Path, settings: MaskSettings) -> Source:
    """Of a file, with its other structures' files; or the only one in a folder or archive."""
    if path.is_dir() or (_ARCHIVE.search(path.name) and path.is_file()):
        return _only_mask(path, settings)
    if not path.is_file():
        raise VndmError(f"Cannot read {path}: no such file. Check the path.")
    given = Source(path.parent, path.name)
    whole = as_one_mask(path.parent, namesakes(path), settings)
    return whole if whole and given in whole.files else given


def namesakes(path: Path) -> list[str]:
    """The masks beside a file whose names differ from its own only in the structure."""
    return _masks_by_name(path.parent.resolve(), path.parent.stat().st_mtime_ns).get(
        mask_name(path.name), []
    )


@lru_cache(maxsize=4)
def _masks_by_name(folder: Path, _changed_ns: int) -> dict[str, list[str]]:
    """Cached, since a manifest's masks may lie in one folder by the thousand."""
    groups: dict[str, list[str]] = {}
    for name in sorted(file.name for file in folder.iterdir()):
        if is_mask_file(name) and name[0] != ".":
            groups.setdefault(mask_name(name), []).append(name)
    return groups


def candidates(root: Path, settings: MaskSettings) -> Iterator[list[str]]:
    """Lists of files that may be masks, to be tried in turn: loose, packed, and DICOM."""
    if root.is_dir():
        yield [n for n in loose_names(root) if is_mask_file(n) and not _in_result(root / n, root)]
    files = all_files(root, settings).files
    yield [f.name for f in files if is_mask_file(f.name) and not (root / f.name).is_file()]
    yield [file.name for file in files if is_dicom_mask(file)]


def _in_result(file: Path, root: Path) -> bool:
    """Whether a mask lies in an earlier result below `root`, which keeps its masks' checksums."""
    return file.parent != root and any(file.parent.glob(".*mask.digest"))


def preferred(names: list[str]) -> list[str]:
    """Where a data set has several masks per phase: Bai's HR, UK Biobank's short-axis ones."""
    paths = [PurePosixPath(name) for name in names]
    best = {path for path in paths if _BEST_OF_SEVERAL.match(path.name)}
    known = {path.parent for path in best}
    return [str(path) for path in paths if path in best or path.parent not in known]


def _only_mask(root: Path, settings: MaskSettings) -> Source:
    """Files are not named in errors: those in a scanner's export may hold the patient's name."""
    for names in candidates(root, settings):
        names = [name for name in preferred(names) if not is_of_es(name)]
        if names and not is_mask_file(names[0]):
            masks = [Source(root, name) for name in names]
        elif not (masks := gather(root, names, settings)):
            continue
        masks = [one for one in masks if named_phase(one.name) == "ED"] or masks
        files = [file.name for one in masks for file in one.files]
        if (
            len(masks) > 1
            and is_mask_file(files[0])
            and (whole := as_one_mask(root, files, settings))
        ):
            return whole
        masks = [one for one in masks if _LABELS.search(one.name)] or masks
        if len(masks) > 1:
            raise VndmError(
                f"Expected one mask in {root}, but it has {len(masks)} files that could be the ED "
                "mask. Keep one, or give its own path; in a cohort, with --mask or in a manifest."
            )
        name = masks[0].name
        return masks[0] if is_mask_file(name) else Source(root, "the DICOM mask", private_name=name)
    raise NoMaskError(
        f"{root} has no ED mask. Add it, or give its own path; in a cohort, with --mask or in a "
        "manifest."
    )
