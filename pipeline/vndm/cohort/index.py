"""index.html: the cohort at a glance, with the studies that need a look first."""

import os
from collections import Counter
from pathlib import Path
from urllib.parse import quote

from vndm import __version__
from vndm.cohort.store import RESULTS, TABLES
from vndm.cohort.subjects import CohortSubject
from vndm.cohort.tables import CohortTables, Row
from vndm.core.files import replacing
from vndm.reporting.palette import Z95
from vndm.reporting.templates import fixed, page_template

VERDICTS = ("failed", "serious", "warning", "fine")
# Key, heading and decimals.
COLUMNS = (
    ("ef_percent", "EF, %", 1),
    ("peak_ecc", "Peak Ecc", 3),
    ("peak_ell", "Peak Ell", 3),
    ("peak_err", "Peak Err", 3),
    ("peak_twist_deg", "Peak twist, °", 1),
    ("expected_error_mm", "Expected error, mm", 2),
    ("held_out_error_mm", "Held-out error, mm", 2),
)


def write_index(table: CohortTables) -> None:
    entries = [_entry(table, subject) for subject in table.subjects]
    entries.sort(key=lambda entry: (VERDICTS.index(entry["verdict"]), -entry["error_mm"]))
    counts = Counter(entry["verdict"] for entry in entries)
    parts = page_template(Path(__file__).with_name("index.html")).generate(
        entries=entries,
        subjects=len({entry["name"] for entry in entries}),
        excluded=sum(bool(entry["excluded"]) for entry in entries),
        tables=[name for name in TABLES[:-1] if (table.store.out / name).exists()],
        counts={verdict: counts[verdict] for verdict in VERDICTS},
        headings=[heading for _, heading, _ in COLUMNS],
        own=list(table.subjects[0].own_columns),
        mixed=len(set(table.sources.values())) > 1,
        version=__version__,
    )
    with replacing(table.store.out / "index.html") as stream:
        stream.writelines(part.encode(errors="backslashreplace") for part in parts)


def _entry(table: CohortTables, subject: CohortSubject) -> Row:
    summary = table.summary(subject.name)
    row = table.row(subject, summary)
    findings = [one for one in summary.get("findings", []) if one["level"] != "note"]
    findings.sort(key=lambda finding: finding["level"] != "serious")
    return {
        "name": subject.subject,
        "own": subject.own_columns,
        "excluded": row["exclusion_reason"],
        "excluded_segments": row["excluded_segments"].replace(";", ", "),
        "link": f"{RESULTS}/{quote(os.fsencode(subject.name))}/report.html",
        "verdict": next((v for v in (row["status"], row["level"]) if v in VERDICTS), "fine"),
        "error_mm": row.get("expected_error_mm") or row.get("held_out_error_mm") or 0,
        "figures": [_figure(row, key, decimals) for key, _, decimals in COLUMNS],
        "findings": findings,
        "reason": row["reason"],
    }


def _figure(row: Row, key: str, decimals: int) -> str:
    """With half of its 95 % interval, as in the report."""
    if (value := row.get(key)) is None:
        return ""
    sd = row.get(f"{key}_sd")
    return fixed(value, decimals) + ("" if sd is None else f" ± {fixed(Z95 * sd, decimals)}")
