"""Finding the subjects in a folder or ZIP archive, whatever its layout."""

import os
import re
import zipfile
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from vndm.core.errors import VndmError
from vndm.masks.nifti import Source, is_greyscale
from vndm.masks.settings import MaskSettings

_SUFFIX = re.compile(r"\.nii(\.gz)?$", re.IGNORECASE)
_PHASE = re.compile(r"(?<![A-Za-z])(?i:e[ds])(?![A-Za-z])|(?<=[a-z])E[DS](?![A-Z])")
_FRAME = re.compile(r"frame(\d+)", re.IGNORECASE)


@dataclass(frozen=True)
class Subject:
    """`sources` is (ED, ES), or one 4D file that holds both."""

    name: str
    sources: tuple[Source, ...]
    problem: str | None = None


def is_mask_file(name: str) -> bool:
    """Whether the name ends like a mask's. Of a two-file format, only the header counts."""
    return bool(_SUFFIX.search(name))


def find_subjects(root: Path, settings: MaskSettings) -> list[Subject]:
    files = _list_files(root)
    volumes = [name for name in files if _SUFFIX.search(name)]
    if settings.ed_glob and settings.es_glob:
        groups = _group_by_glob(volumes, {"ED": settings.ed_glob, "ES": settings.es_glob})
    else:
        masks = [n for n in _preferred(volumes) if not is_greyscale(Source(root, n), settings)]
        groups = _group_by_name(root, masks, set(files))
    if not groups:
        raise VndmError(
            f"Found no masks among the {len(volumes)} NIfTI files in {root}. Check data.dir, or "
            "name the files with preprocess.masks.ed_glob and es_glob."
        )
    names = _short_names(list(groups))
    subjects = [_subject(root, names[key], phases) for key, phases in groups.items()]
    return sorted(subjects, key=lambda subject: subject.name)


def _list_files(root: Path) -> list[str]:
    if root.is_dir():
        names = []
        for folder, subfolders, files in os.walk(root):
            subfolders[:] = [name for name in subfolders if not name.startswith(".")]
            for link in (Path(folder, name) for name in subfolders):
                if link.is_symlink():
                    raise VndmError(
                        f"{link} is a link to a folder, and DVC would miss changes behind it. "
                        "Copy the folder, or link its files one by one."
                    )
            names += [Path(folder, name).relative_to(root).as_posix() for name in files]
    elif zipfile.is_zipfile(root):
        with zipfile.ZipFile(root) as archive:
            names = archive.namelist()
    else:
        raise VndmError(f"{root} is neither a folder nor a whole ZIP archive. Check data.dir.")
    return sorted(n for n in names if not re.search(r"(^|/)(\.|__MACOSX/)", n))


def _preferred(names: list[str]) -> list[str]:
    """Where a data set has several masks per phase: Bai's HR, UK Biobank's short-axis ones."""
    wanted = re.compile(r"(HR|seg_sa)_E[DS]\.nii", re.IGNORECASE)
    paths = [PurePosixPath(name) for name in names]
    known = {path.parent for path in paths if wanted.match(path.name)}
    return [str(path) for path in paths if path.parent not in known or wanted.match(path.name)]


Groups = dict[str, dict[str, list[str]]]


def _group_by_glob(names: list[str], globs: dict[str, str]) -> Groups:
    """Pair the files whose wildcards matched the same text."""
    groups: Groups = defaultdict(lambda: defaultdict(list))
    wildcards = {r"\*\*/": "((?:.*/)?)", r"\*": "([^/]*)", r"\?": "([^/])"}
    for phase, glob in globs.items():
        pattern = re.sub(r"\\\*\\\*/|\\\*|\\\?", lambda m: wildcards[m[0]], re.escape(glob))
        for name in names:
            if match := re.fullmatch(pattern, name):
                parts = dict.fromkeys(part.strip("/") for part in match.groups() if part)
                groups["_".join(parts) or "subject"][phase].append(name)
    return groups


def _group_by_name(root: Path, names: list[str], files: set[str]) -> Groups:
    groups: Groups = defaultdict(lambda: defaultdict(list))
    for name in names:
        stem = _SUFFIX.sub("", name)
        phase, token = "4D", None
        if found := list(_FRAME.finditer(stem)):
            token = found[-1]
            info = str(PurePosixPath(name).with_name("Info.cfg"))
            listed = Source(root, info).content().decode(errors="replace") if info in files else ""
            phases = {int(n): p for p, n in re.findall(r"^(E[DS])\s*:\s*(\d+)", listed, re.M)}
            phase = phases.get(int(token[1]), "other" if phases else "frame")
        elif found := list(_PHASE.finditer(stem)):
            token, phase = found[-1], found[-1][0].upper()
        if token:
            stem = stem[: token.start()] + stem[token.end() :]
        parts = [re.sub(r"([_\-. ])[_\-. ]+", r"\1", p).strip("_-. ") for p in stem.split("/")]
        groups["/".join(filter(None, parts)) or "subject"][phase].append(name)
    return groups


def _short_names(keys: list[str]) -> dict[str, str]:
    """The folder's name where it holds one subject, else the file's; the path if that repeats."""
    paths = [PurePosixPath(key) for key in keys]
    in_folder = Counter(path.parent for path in paths)
    short = [p.parent.name if in_folder[p.parent] == 1 and p.parent.name else p.name for p in paths]
    uses = Counter(short)
    return {
        key: name if uses[name] == 1 else key.replace("/", "__")
        for key, name in zip(keys, short, strict=True)
    }


def _subject(root: Path, name: str, phases: dict[str, list[str]]) -> Subject:
    files, expected = phases["ED"] + phases["ES"], len(phases["ED"]) == len(phases["ES"]) == 1
    if not files:
        # Two numbered frames need no order: the larger cavity is ED.
        files = phases["frame"] or phases["4D"]
        expected = len(files) == (2 if phases["frame"] else 1)
    found = ", ".join(file for listed in phases.values() for file in listed)
    problem = (
        f"expected one ED and one ES mask, found {found}. Add or remove a file, or name them "
        "with preprocess.masks.ed_glob and es_glob."
    )
    return Subject(name, tuple(Source(root, f) for f in files), None if expected else problem)
