"""The cohort's tables. Rows are read and written one by one, so any cohort fits."""

import codecs
import csv
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any

from vndm.cohort.exclusions import Exclusions
from vndm.cohort.store import Store
from vndm.cohort.subjects import CohortSubject
from vndm.core.files import remove_file, replacing
from vndm.tags.tables import as_text

Row = dict[str, Any]
LEVELS = ("serious", "warning", "note")
REMARKS = ("source", "level", "codes", "warnings", "reason")
# These come last, so that a manifest's columns keep their places.
AFTER_OWN = (
    "mask_source",
    "mask_series",
    "es_err_in_plane",
    "peak_err_in_plane",
    "wall_source",
    "endocardium_moved_mm",
    "epicardium_moved_mm",
    "wall_moved_rms_mm",
    "wall_sd_mm",
    "wall_mass_g",
    "thickness_ed_mm",
    "excluded",
    "exclusion_reason",
    "excluded_segments",
)
_OF_THE_FILE = ("kind", "format_version", "units", "frame", "warnings")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@dataclass(frozen=True)
class CohortTables:
    subjects: list[CohortSubject]
    failures: dict[str, str]
    sources: dict[str, str]
    store: Store
    exclusions: Exclusions

    def summary(self, name: str) -> Row:
        if name in self.failures:
            return {}
        return json.loads((self.store.result(name) / "summary.json").read_bytes())

    def row(self, one: CohortSubject, summary: Row) -> Row:
        name, findings = one.name, summary.get("findings", [])
        levels = {finding["level"] for finding in findings}
        return _figures(summary) | {
            "subject": one.subject,
            "status": "failed" if name in self.failures else "ok",
            "source": self.sources.get(name),
            "level": next((level for level in LEVELS if level in levels), None),
            "codes": ";".join(dict.fromkeys(finding["code"] for finding in findings)),
            "warnings": " ".join(summary.get("warnings", [])),
            "reason": self.failures.get(name),
            **self.marks(one),
            "excluded_segments": ";".join(
                map(str, self.exclusions.segments(one.subject, one.visit))
            ),
        }

    def marks(self, one: CohortSubject, segment: int | None = None) -> Row:
        reason = self.exclusions.reason(one.subject, one.visit, segment)
        return {"excluded": bool(reason), "exclusion_reason": reason}

    def write(self) -> None:
        found, remarks = dict[str, None](), {}
        for one in self.subjects:
            row = self.row(one, self.summary(one.name))
            found |= dict.fromkeys(row)
            remarks[one.name] = {key: row[key] for key in ("subject", "level", "codes")}
        keys, own = self._columns(("subject", "status"), found, REMARKS)
        lines = (
            _cells(self.row(one, self.summary(one.name)) | _own_cells(one, own), keys)
            for one in self.subjects
        )
        _write_csv(self.store.out / "subjects.csv", keys, lines)
        self._gather("segments.csv", "segment", remarks, always=True)
        self._gather("levels.csv", "region", remarks)
        self._gather("curves.csv", "region", remarks)

    def _gather(self, file: str, key: str, remarks: dict[str, Row], always: bool = False) -> None:
        """One table of every recovered subject's own."""
        paths = {
            one.name: path
            for one in self.subjects
            if one.name not in self.failures
            and (path := self.store.result(one.name) / file).exists()
        }
        if not paths and not always:
            remove_file(self.store.out / file)
            return
        found = {name: None for path in paths.values() for name in next(_lines(path))}
        keys, own = self._columns(("subject", key), found | Exclusions.COLUMNS, ("level", "codes"))

        def lines(one: CohortSubject) -> Iterator[list[Any]]:
            header, *rows = _lines(paths[one.name])
            shared = remarks[one.name] | _own_cells(one, own)
            # Its own cells are numbers and our words, and need no guard against formulas.
            places = [
                header.index(k) if k in header else len(header) + at for at, k in enumerate(keys)
            ]
            pick, cells = itemgetter(*places), _cells(shared | self.marks(one), keys)
            marked = self.exclusions.segments(one.subject, one.visit) if key == "segment" else []
            for row in rows:
                if marked:
                    cells = _cells(shared | self.marks(one, int(row[0])), keys)
                yield pick(row + cells)

        every = (line for one in self.subjects if one.name in paths for line in lines(one))
        _write_csv(self.store.out / file, keys, every)

    def _columns(
        self, first: tuple[str, ...], found: dict[str, None], last: tuple[str, ...]
    ) -> tuple[list[str], list[str]]:
        """All columns, and what the manifest's own are called among them."""
        ours = [*first, *(key for key in found if key not in (*first, *last, *AFTER_OWN)), *last]
        after = [key for key in AFTER_OWN if key in found]
        own = [
            f"manifest_{key}" if key in ours + after else key
            for key in self.subjects[0].own_columns
        ]
        return ours + own + after, own


def _own_cells(one: CohortSubject, names: list[str]) -> Row:
    return dict(zip(names, one.own_columns.values(), strict=True))


def _lines(path: Path) -> Iterator[list[str]]:
    with path.open(encoding="utf-8") as stream:
        yield from csv.reader(stream)


def _cells(row: Row, keys: list[str]) -> list[Any]:
    return [_cell(row.get(key)) for key in keys]


def _figures(summary: Row) -> Row:
    """Every single value of a summary under its own name, those of `quality` last."""
    figures: Row = {}
    for prefix, section in (("", summary), ("quality_", summary.get("quality", {}))):
        for key, value in section.items():
            if key not in _OF_THE_FILE and not isinstance(value, list | dict):
                figures[prefix + key if key in figures else key] = value
    return figures


def _write_csv(path: Path, header: list[str], lines: Iterable[list[Any]]) -> None:
    with replacing(path) as stream:
        writer = csv.writer(
            codecs.getwriter("utf-8")(stream, "backslashreplace"), lineterminator="\n"
        )
        writer.writerow(map(_cell, header))
        writer.writerows(lines)


def _cell(value: Any) -> Any:
    return as_text(value) if isinstance(value, str) and not _NUMBER.fullmatch(value) else value
