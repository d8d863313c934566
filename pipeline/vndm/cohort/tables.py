"""subjects.csv and segments.csv. Rows are read and written one by one, so any cohort fits."""

import codecs
import csv
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vndm.cohort.store import Store
from vndm.cohort.subjects import CohortSubject
from vndm.core.files import replacing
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
)
_OF_THE_FILE = ("kind", "format_version", "units", "frame", "warnings")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@dataclass(frozen=True)
class CohortTables:
    subjects: list[CohortSubject]
    failures: dict[str, str]
    sources: dict[str, str]
    store: Store

    def summary(self, name: str) -> Row:
        if name in self.failures:
            return {}
        return json.loads((self.store.result(name) / "summary.json").read_bytes())

    def row(self, name: str, summary: Row) -> Row:
        findings = summary.get("findings", [])
        levels = {finding["level"] for finding in findings}
        return _figures(summary) | {
            "subject": name,
            "status": "failed" if name in self.failures else "ok",
            "source": self.sources.get(name),
            "level": next((level for level in LEVELS if level in levels), None),
            "codes": ";".join(dict.fromkeys(finding["code"] for finding in findings)),
            "warnings": " ".join(summary.get("warnings", [])),
            "reason": self.failures.get(name),
        }

    def write(self) -> None:
        self._write("subjects.csv", ("subject", "status"), REMARKS, self._subject_rows)
        self._write("segments.csv", ("subject", "segment"), ("level", "codes"), self._segment_rows)

    def _subject_rows(self, name: str) -> Iterator[Row]:
        yield self.row(name, self.summary(name))

    def _segment_rows(self, name: str) -> Iterator[Row]:
        if name not in self.failures:
            row = self.row(name, self.summary(name))
            shared = {key: row[key] for key in ("subject", "level", "codes")}
            with (self.store.result(name) / "segments.csv").open(encoding="utf-8") as stream:
                yield from (segment | shared for segment in csv.DictReader(stream))

    def _write(
        self,
        file: str,
        first: tuple[str, ...],
        last: tuple[str, ...],
        rows_of: Callable[[str], Iterator[Row]],
    ) -> None:
        found = {key: None for one in self.subjects for row in rows_of(one.name) for key in row}
        ours = [*first, *(key for key in found if key not in (*first, *last, *AFTER_OWN)), *last]
        after = [key for key in AFTER_OWN if key in found]
        taken = ours + after
        own = [f"manifest_{key}" if key in taken else key for key in self.subjects[0].own_columns]
        lines = (
            [*map(row.get, ours), *one.own_columns.values(), *map(row.get, after)]
            for one in self.subjects
            for row in rows_of(one.name)
        )
        _write_csv(self.store.out / file, ours + own + after, lines)


def _figures(summary: Row) -> Row:
    """Every single value of a summary under its own name, those of `quality` last."""
    figures: Row = {}
    for prefix, section in (("", summary), ("quality_", summary.get("quality", {}))):
        for key, value in section.items():
            if key not in _OF_THE_FILE and not isinstance(value, list | dict):
                figures[prefix + key if key in figures else key] = value
    return figures


def _write_csv(path: Path, header: list[str], lines: Iterator[list[Any]]) -> None:
    with replacing(path) as stream:
        writer = csv.writer(
            codecs.getwriter("utf-8")(stream, "backslashreplace"), lineterminator="\n"
        )
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, line) for line in lines)


def _cell(value: Any) -> Any:
    return as_text(value) if isinstance(value, str) and not _NUMBER.fullmatch(value) else value
