"""`vndm check`."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vndm.commands.options import CineChoice, Params, SeriesChoice
from vndm.core.command import plain_errors
from vndm.core.errors import VndmError


def check(
    folder: Annotated[Path, Argument(help="A folder or archive of masks, or a scan.")],
    csv: Annotated[Path | None, Option(help="Also write the findings to this file.")] = None,
    params: Params = None,
    series: SeriesChoice = None,
    cine: CineChoice = None,
) -> None:
    """Show how a cohort or a scan would be read, and every problem in it.

    Uses ./params.yaml if present.
    """
    with plain_errors():
        if series is not None or cine is not None or not _check_masks(folder, csv, params):
            _check_scan(folder, csv, series, cine)


def _check_masks(folder: Path, csv: Path | None, params: Path | None) -> bool:
    """False where the folder is a scan rather than a cohort."""
    from vndm.masks.check import COLUMNS, check_cohort
    from vndm.masks.settings import load_mask_settings
    from vndm.scans.sources import holds_images, is_scan

    params = params or (Path("params.yaml") if Path("params.yaml").exists() else None)
    settings = load_mask_settings(params)
    try:
        rows = check_cohort(folder, settings)
    except VndmError:
        if is_scan(folder) and holds_images(folder):
            return False
        raise
    for row in sorted(rows, key=lambda row: row["status"]):
        volumes = "EDV {edv_ml}, ESV {esv_ml}, wall {wall_ml} ml; " if "edv_ml" in row else ""
        print(("{subject}: {status}: " + volumes + "{note}").format(**row))
    usable = sum(row["status"] == "ok" for row in rows)
    print(f"{usable} of {len(rows)} subjects are usable.")
    if csv:
        _write_rows(csv, rows, COLUMNS, ["subject", "note"])
    if usable:
        return True
    with suppress(VndmError):
        if holds_images(folder):
            print("That is as a cohort; `vndm recover` needs one ED mask alone. The scan here:")
            return False
    raise VndmError("No subject is usable; the reasons are above.")


def _check_scan(path: Path, csv: Path | None, series: str | None, cine: str | None) -> None:
    from vndm.scans.listing import COLUMNS, as_line, list_series
    from vndm.scans.reading import survey_scan, usable_scan
    from vndm.scans.roles import roles, stack_of_survey
    from vndm.scans.stacks import NoCineError, is_no_cine

    survey, stack = survey_scan(path, series), None
    with suppress(NoCineError):
        stack = None if is_no_cine(cine) else stack_of_survey(survey, cine)
    rows = list_series(survey.verdicts, roles(survey, stack))
    for row in rows:
        print(as_line(row))
    used = [row["plane"] for row in rows if "plane" in row]
    print(f"{len(used)} of {len(rows)} series are used, in {len(set(used))} plane(s).")
    for finding in survey.findings + (stack.findings if stack else []):
        print(f"Warning: {finding.message}")
    if csv:
        _write_rows(csv, rows, COLUMNS, ["note"])
    if stack:
        print(f"Without a mask, one is made from the {len(stack.slices)} slices of {stack.name}.")
    elif is_no_cine(cine):
        print("Without a mask, the wall is found in the tagged images.")
    else:
        print("There is no short-axis cine, so without a mask the wall is found in the tags.")
    usable_scan(survey)


def _write_rows(
    path: Path, rows: list[dict[str, Any]], columns: Sequence[str], texts: list[str]
) -> None:
    import pandas as pd

    from vndm.core.files import write_text
    from vndm.tags.tables import as_text

    table = pd.DataFrame(rows, columns=list(columns))
    table[texts] = table[texts].map(as_text)
    write_text(path, table.to_csv(index=False, lineterminator="\n"))
