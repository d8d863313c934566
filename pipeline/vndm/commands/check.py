"""`vndm check`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vndm.commands.options import Params
from vndm.core.command import plain_errors
from vndm.core.errors import VndmError


def check(
    folder: Annotated[Path, Argument(help="A folder or ZIP archive of masks.")],
    csv: Annotated[Path | None, Option(help="Also write the findings to this file.")] = None,
    params: Params = None,
) -> None:
    """Show how a cohort would be read, and every problem in it. Uses ./params.yaml if present."""
    import pandas as pd

    from vndm.core.files import write_text
    from vndm.masks.check import COLUMNS, check_cohort
    from vndm.masks.settings import load_mask_settings
    from vndm.tags.tables import as_text

    with plain_errors():
        params = params or (Path("params.yaml") if Path("params.yaml").exists() else None)
        rows = check_cohort(folder, load_mask_settings(params))
        for row in sorted(rows, key=lambda row: row["status"]):
            volumes = "EDV {edv_ml}, ESV {esv_ml}, wall {wall_ml} ml; " if "edv_ml" in row else ""
            print(("{subject}: {status}: " + volumes + "{note}").format(**row))
        usable = sum(row["status"] == "ok" for row in rows)
        print(f"{usable} of {len(rows)} subjects are usable.")
        if csv:
            table = pd.DataFrame(rows, columns=list(COLUMNS))
            table[["subject", "note"]] = table[["subject", "note"]].map(as_text)
            write_text(csv, table.to_csv(index=False, lineterminator="\n"))
        if not usable:
            raise VndmError("No subject is usable; the reasons are above.")
