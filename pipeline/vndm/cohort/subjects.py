"""Who is in a cohort: the subfolders of a folder, or the rows of a manifest."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from vndm.cohort.biobank import Download, find_download
from vndm.core.errors import VndmError
from vndm.tags.sheets import Rows, readings

# A manifest's columns that say how to recover a subject. All others are the user's own.
GIVEN = ("mask", "scan", "tags", "points", "series", "lps", "rv_insertion", "cine")
VISIT = "visit"
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|mean|average|count):?", re.IGNORECASE)
_NOT_A_FOLDER_NAME = re.compile(r"^$|^\.|[/\\\x00-\x1f]")


@dataclass(frozen=True)
class CohortSubject:
    name: str  # of its result's folder
    root: Path  # the folder that holds its folder, and where a manifest's paths start
    given: dict[str, str] = field(default_factory=dict)
    own_columns: dict[str, str] = field(default_factory=dict)
    person: str = ""  # the manifest's `subject`, where that has several visits
    by_visit: bool = False  # the manifest names some subject twice
    downloaded: dict[str, tuple[Path, ...]] = field(default_factory=dict)  # archives, by visit

    @property
    def subject(self) -> str:
        return self.person or self.name

    @property
    def visit(self) -> str:
        return next((text for key, text in self.own_columns.items() if key.lower() == VISIT), "")

    @property
    def folders(self) -> list[str]:
        """Where its files may lie, the likeliest first. Two visits never share a folder."""
        return [f"{self.subject}/{self.visit}"] * (self.by_visit and bool(self.visit)) + [self.name]


def list_subjects(source: Path, manifest: Path | None, out: Path) -> list[CohortSubject]:
    """`source` is a folder, or a manifest whose paths start beside it."""
    source = source.absolute()
    if source.is_file() and manifest is None:
        source, manifest = source.parent, source
    if not source.is_dir():
        raise VndmError(f"{source} is not a folder. Give the folder that holds the subjects.")
    download = find_download(source)
    if manifest:
        subjects = [
            replace(one, downloaded=download.of_participant(one.subject, one.visit))
            for one in _from_manifest(manifest, source)
        ]
    else:
        subjects = _from_folders(source, out, download)
    # Each name becomes a folder, and some file systems ignore case.
    for name, count in Counter(folded(one.name) for one in subjects).most_common(1):
        if count > 1:
            raise VndmError(
                f"{count} subjects are named '{name}'. Give each a name of its own, or in a "
                "manifest a `visit` of its own."
            )
    return subjects


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _from_folders(root: Path, out: Path, download: Download) -> list[CohortSubject]:
    """A subject for each subfolder, and for each visit in a UK Biobank download."""
    folders = [
        path
        for path in sorted(root.iterdir())
        if not path.name.startswith((".", "__MACOSX"))
        and (path.is_dir() or not path.exists())  # a broken link is a subject gone missing
        and not out.resolve().is_relative_to(path.resolve())
        and not (path / ".cohort").is_dir()  # the results of another run
        and path not in download.folders
    ]
    if not folders and not download.visits:
        raise VndmError(
            f"{root} has no subfolders. Put each subject's mask and scan or table in a subfolder "
            "of its own, or give a --manifest."
        )
    visits = [
        CohortSubject(f"{person}_{visit}", root, {}, {VISIT: visit}, person, True, {visit: parts})
        for (person, visit), parts in download.visits.items()
    ]
    columns = {VISIT: ""} if visits else {}
    return visits + [CohortSubject(folder.name, root, {}, columns) for folder in folders]


def _from_manifest(path: Path, root: Path) -> list[CohortSubject]:
    header, rows = read_rows(path)
    ours = {_letters(name): name for name in ("subject", *GIVEN)}
    names = [ours.get(_letters(name), name) for name in header]
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise VndmError(f"{path}: two columns are named '{repeated[0]}'. Rename one.")
    subjects = []
    for line, row in rows.items():
        cells = {name: text for name, text in zip(names, row, strict=True) if name}
        if _NOT_A_FOLDER_NAME.search(name := cells.pop("subject")):
            raise VndmError(
                f"{path}, line {line}: '{name}' cannot name a folder. Give a subject name that "
                "has no slash and does not start with a dot."
            )
        given = {key: text for key in GIVEN if (text := cells.pop(key, ""))}
        subjects.append(CohortSubject(name, root, given, cells))
    while len(subjects) > 1 and _is_total(subjects[-1]):
        subjects.pop()
    return _with_visits(subjects, path)


def _letters(name: str) -> str:
    """A column's name, whatever its case and whatever parts its words."""
    return re.sub(r"[\s_.-]", "", name).lower()


def _is_total(row: CohortSubject) -> bool:
    """Whether it is a spreadsheet's closing row, and has no files of its own."""
    files = [row.name, *(row.given[key] for key in ("mask", "scan", "tags") if key in row.given)]
    return bool(_TOTAL.fullmatch(row.name)) and not any((row.root / one).exists() for one in files)


def _with_visits(rows: list[CohortSubject], path: Path) -> list[CohortSubject]:
    """A subject with several visits has a result for each, named SUBJECT_VISIT."""
    counts = Counter(row.name for row in rows)
    if max(counts.values()) == 1 or not any(row.visit for row in rows):
        return rows
    subjects, scans = [], set()
    for row in rows:
        if counts[row.name] == 1:
            subjects.append(replace(row, by_visit=True))
            continue
        if _NOT_A_FOLDER_NAME.search(row.visit):
            raise VndmError(
                f"{path}: '{row.name}' has several rows, and the `visit` of one is empty or cannot "
                "name a folder. Give each a label with no slash, such as baseline or 2."
            )
        scan = (row.name, row.given.get("scan") or row.given.get("tags"), row.given.get("series"))
        if scan[1] and scan in scans:
            raise VndmError(
                f"{path}: two visits of '{row.name}' name the same scan. Give each its own, or if "
                "one export holds both, write visit1 and visit2 in a column `series`."
            )
        scans.add(scan)
        subjects.append(
            replace(row, name=f"{row.name}_{row.visit}", person=row.name, by_visit=True)
        )
    return subjects


def read_rows(path: Path, may_be_empty: bool = False) -> tuple[list[str], dict[int, list[str]]]:
    """The header of a table of subjects, and by their lines its rows, each as long as it."""
    header_line, (header, *rows) = _from_header_on(path, may_be_empty)
    width, filled = len(header), {}
    for line, row in enumerate(rows, header_line + 1):
        if any(row[width:]):
            raise VndmError(
                f"{path}, line {line} has more cells than the header. Mend or quote it."
            )
        if any(row):
            filled[line] = (row + [""] * width)[:width]
    return header, filled


def _from_header_on(path: Path, may_be_empty: bool) -> tuple[int, Rows]:
    """The header's line, and all cells from there as text, so that subject 007 keeps its zeros."""
    for rows in readings(path, ",;\t"):
        cells = [[cell.strip() for cell in row] for row in rows]
        for start, row in enumerate(cells):
            is_header = "subject" in map(str.lower, row)
            if is_header and (may_be_empty or any(map(any, cells[start + 1 :]))):
                return start + 1, cells[start:]
    raise VndmError(
        f"{path}: expected a header row with a column 'subject', and a row for each subject. "
        "Save it as CSV or xlsx."
    )
