"""exclusions.csv: the subjects, visits and segments that a reviewer has excluded, and why."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from vndm.cohort.subjects import folded, read_rows
from vndm.core.errors import VndmError
from vndm.core.files import write_text
from vndm.tags.tables import from_text

FILE = "exclusions.csv"
HEADER = ("subject", "visit", "segment", "reason")
_SEGMENTS = re.compile(r"(\d{1,2})(?:-(\d{1,2}))?")
Rule = tuple[str, int | None, str]  # visit or "" for all, segment or None for all, reason


@dataclass(frozen=True)
class Exclusions:
    COLUMNS: ClassVar = dict.fromkeys(("excluded", "exclusion_reason"))
    rules: dict[str, list[Rule]] = field(default_factory=dict)  # by subject

    def _of(self, subject: str, visit: str) -> list[Rule]:
        return [rule for rule in self.rules.get(subject, []) if rule[0] in ("", folded(visit))]

    def reason(self, subject: str, visit: str, segment: int | None = None) -> str:
        """Why the study, or this segment of it, is excluded. Empty if it is not."""
        reasons = (why for _, own, why in self._of(subject, visit) if own in (None, segment))
        return "; ".join(dict.fromkeys(reasons))

    def segments(self, subject: str, visit: str) -> list[int]:
        return sorted({own for _, own, _ in self._of(subject, visit) if own})


def start_exclusions(out: Path) -> None:
    """An empty table to fill in. Once there is one, vndm never writes it again."""
    if not _files(out):
        write_text(out / FILE, ",".join(HEADER) + "\n")


def read_exclusions(out: Path, studies: Iterable[tuple[str, str]]) -> Exclusions:
    """`studies` are the cohort's subjects with their visits. A row that fits none is an error."""
    visits, rules = defaultdict(set), defaultdict[str, list[Rule]](list)
    for name, visit in studies:
        visits[name].add(folded(visit))
    spellings = {folded(subject): subject for subject in visits}
    for path in _files(out):
        for place, row in _rows(path):
            name, visit = from_text(row["subject"]), folded(from_text(row.get("visit", "")))
            subject = name if name in visits else spellings.get(folded(name))
            if subject is None or (visit and visit not in visits[subject]):
                what = f"subject '{name}'" if subject is None else f"visit '{visit}' of '{name}'"
                raise VndmError(
                    f"{place}: the cohort has no {what}. Write it as in subjects.csv, with any "
                    "zeros in front, or delete the row."
                )
            if not row.get("reason"):
                raise VndmError(f"{place} has no reason. Say why '{name}' is excluded.")
            numbers = _segments(row.get("segment", ""), place) or [None]
            rules[subject] += [(visit, number, row["reason"]) for number in numbers]
    return Exclusions(dict(rules))


def _files(out: Path) -> list[Path]:
    """Excel may save it as a workbook beside the first."""
    return [path for path in (out / FILE, (out / FILE).with_suffix(".xlsx")) if path.is_file()]


def _rows(path: Path) -> Iterable[tuple[str, dict[str, str]]]:
    if not path.read_bytes().strip():
        return
    header, rows = read_rows(path, may_be_empty=True)
    names = [name.lower() for name in header]
    # A misspelt `segment` or `visit` would exclude the whole subject.
    if odd := [n for n in names if n not in HEADER and n.startswith(("seg", "vis"))]:
        raise VndmError(f"{path} has a column '{odd[0]}'. Name the columns {', '.join(HEADER)}.")
    for line, row in rows.items():
        yield f"{path}, line {line}", dict(zip(names, row, strict=True))


def _segments(text: str, place: str) -> list[int | None]:
    numbers: list[int | None] = []
    for term in filter(None, re.split(r"[\s,;]+", text)):
        found = _SEGMENTS.fullmatch(term.removesuffix(".0"))
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
        if not 1 <= first <= last <= 17:
            raise VndmError(
                f"{place}: '{text}' is no segment. Write numbers from 1 to 17, such as 11 or "
                "13-16, or leave it empty to exclude the whole study."
            )
        numbers += range(first, last + 1)
    return numbers
