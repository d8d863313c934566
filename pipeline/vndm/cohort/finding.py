"""Finding a subject's mask and its scan or table. Where two files could be meant, none is taken."""

import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

from vndm.cohort.inputs import Inputs
from vndm.cohort.subjects import CohortSubject, folded
from vndm.core.errors import VndmError
from vndm.masks.cohorts.finder import NoMaskError, find_mask, namesakes
from vndm.masks.formats.sources import Source, is_mask_file, loose_names
from vndm.masks.formats.volumes import stored_files
from vndm.masks.settings import MaskSettings
from vndm.scans.sources import is_scan

_TABLE = re.compile(r"\.(csv|tsv|txt|xlsx)$", re.IGNORECASE)
# Excel writes TRUE and FALSE in its own language.
_TRUE = ("true", "yes", "1", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro")
_FALSE = ("false", "no", "0", "falsch", "faux", "falso", "onwaar")
HEADER_BYTES = 2**14


@dataclass(frozen=True)
class Patterns:
    """Globs within each subject's folder, where the usual names do not tell."""

    mask: str | None = None
    tags: str | None = None
    settings: MaskSettings = MaskSettings()

    def __post_init__(self) -> None:
        for pattern in filter(None, (self.mask, self.tags)):
            parts = Path(pattern).parts
            if Path(pattern).anchor or not parts or any("**" in p and p != "**" for p in parts):
                raise VndmError(
                    f"'{pattern}' is no pattern within a subject's folder, like '*_ed.nii.gz'."
                    " Mend --mask or --tags."
                )


def find_inputs(subject: CohortSubject, patterns: Patterns) -> Inputs:
    given, folders = subject.given, [_as_on_disk(subject.root, one) for one in subject.folders]
    folder = next(filter(Path.is_dir, folders), folders[0])
    columns = [column for column in ("mask", "scan", "tags", "points") if column in given]
    named = {column: _as_on_disk(subject.root, given[column]) for column in columns}
    for column, path in named.items():
        if not path.exists():
            raise VndmError(
                f"{path} does not exist. Mend the manifest's column '{column}'; its paths start "
                f"in {subject.root}."
            )
    if len({named[column] for column in ("scan", "tags") if column in named}) > 1:
        raise VndmError("The manifest gives both 'scan' and 'tags'. Leave one of them empty.")
    tags, more = named.get("scan") or named.get("tags"), list[Path]()
    if not tags and subject.downloaded:
        if len(subject.downloaded) > 1:
            raise VndmError(
                f"The download has visits {' and '.join(subject.downloaded)} of this participant. "
                "Give each a row of the manifest, with a column `visit`."
            )
        ((tags, *more),) = subject.downloaded.values()
    if not tags and not folder.is_dir():
        raise VndmError(f"{folder} is not a folder. Add it, or name the files in a manifest.")
    try:
        mask, mask_files = _mask_and_files(named.get("mask"), folder, patterns)
    except NoMaskError:
        mask, mask_files = None, []
        tags = tags or _find_tags(folder, patterns.tags, [])
        if not is_scan(tags):
            raise
    tags = tags or _find_tags(folder, patterns.tags, mask_files)
    options = _options(given)
    watched = [*mask_files, tags, *more]
    if (points := named.get("points", folder / "points.csv")).is_file():
        options["points"] = points
        watched.append(points)
    return Inputs(mask, tags, options, watched, tuple(more))


def _as_on_disk(root: Path, written: str) -> Path:
    """Windows writes backslashes and ignores case, and macOS spells accents its own way."""
    windows = PureWindowsPath(written.strip('"'))
    if (root / written).exists() or windows.anchor:
        return root / written.strip('"')
    for part in windows.parts:
        siblings = root.iterdir() if root.is_dir() and not (root / part).exists() else ()
        alike = [path for path in siblings if folded(path.name) == folded(part)]
        root = alike[0] if len(alike) == 1 else root / part
    return root


def _the_one(found: list[Path], folder: Path, what: str, flag: str) -> Path:
    if len(found) == 1:
        return found[0]
    # Files are not named: those in a scanner's export may hold the patient's name.
    count = f"{len(found)} files that could be the {what}" if found else f"no {what}"
    fix = "Keep one" if found else "Add it"
    raise VndmError(f"{folder} has {count}. {fix}, or name it with {flag} or in a manifest.")


def _mask_and_files(mask: Path | None, folder: Path, patterns: Patterns) -> tuple[Path, list[Path]]:
    """What to give `recover` as the mask, and every file that it will read for it."""
    if not mask and not folder.is_dir():
        raise NoMaskError(f"{folder} is not a folder. Add it, or name the mask in a manifest.")
    if not mask and patterns.mask:
        found = sorted(folder.glob(patterns.mask))
        mask = _the_one(found, folder, f"mask '{patterns.mask}'", "--mask")
    if mask and mask.is_dir():
        return mask, [mask]
    if mask:
        source = Source(mask.parent, mask.name, tuple(namesakes(mask)))
    else:
        source = find_mask(folder, patterns.settings)
        alone = source.is_loose and not source.others and not source.private_name
        mask = source.path if alone else folder  # where `recover` finds the same again
    return mask, list(dict.fromkeys(f.path for f in stored_files(source) if f.path.is_file()))


def _find_tags(folder: Path, pattern: str | None, mask_files: list[Path]) -> Path:
    """A table of tags if there is one. Otherwise the folder is the scan, however it is laid out."""
    if pattern:
        return _the_one(
            sorted(folder.glob(pattern)), folder, f"scan or table '{pattern}'", "--tags"
        )
    files = [folder / name for name in loose_names(folder)]
    tables = [file for file in files if file.parent == folder and _TABLE.search(file.name)]
    found = [file for file in tables if file.stem.lower() == "tags"]
    found = found or list(filter(_has_tag_columns, tables))
    masks = {file for file in mask_files if is_mask_file(file.name)}
    if not found and any(not _TABLE.search(file.name) and file not in masks for file in files):
        return folder
    return _the_one(found, folder, "scan or table of tags", "--tags")


def _has_tag_columns(table: Path) -> bool:
    if table.suffix.lower() == ".xlsx":
        return "tag" in table.stem.lower()
    with table.open("rb") as stream:
        lines = stream.read(HEADER_BYTES).replace(b"\0", b"").lower().splitlines()
    return any({b"plane", b"tag"} <= set(re.findall(rb"[a-z]+", line)) for line in lines)


def _options(given: dict[str, str]) -> dict[str, Any]:
    options: dict[str, Any] = {key: given[key] for key in ("series", "cine") if key in given}
    if "lps" in given:
        if given["lps"].lower() not in _TRUE + _FALSE:
            raise VndmError(f"The manifest's lps is '{given['lps']}'. Write true or false.")
        options["lps"] = given["lps"].lower() in _TRUE
    if "rv_insertion" in given:
        text = given["rv_insertion"]
        parts = re.split(r",?[;\s]+", text)  # between these, a comma is a decimal one
        try:
            x, y, z = (
                float(n.replace(",", ".")) for n in (parts if parts[1:] else text.split(","))
            )
        except ValueError:
            raise VndmError(
                f"The manifest's rv_insertion is '{text}'. Write it as x y z."
            ) from None
        options["rv_insertion"] = (x, y, z)
    return options
