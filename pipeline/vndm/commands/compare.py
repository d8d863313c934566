"""`vndm compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vndm.core.command import plain_errors


def compare(
    results: Annotated[Path, Argument(help="The folder that `vndm cohort` wrote.")],
    by: Annotated[str, Option(help="The column whose values are compared: group, visit.")],
    out: Annotated[Path, Option(help="The folder for the table and the figures.")],
    where: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=VALUE", help="Use only these rows. May be given several times."),
    ] = None,
    reference: Annotated[
        str | None, Option(help="The value that the others are set against. By default, the first.")
    ] = None,
    change: Annotated[
        bool, Option("--change", help="Compare the groups' changes between two visits.")
    ] = False,
    measures: Annotated[
        str | None, Option(help="The global measures, as in peak_ecc,peak_ell. By default, many.")
    ] = None,
) -> None:
    """Compare a cohort's groups or visits: a table with tests, and figures."""
    from vndm.comparison import design, run

    chosen = [name.strip() for name in (measures or "").split(",") if name.strip()]
    with plain_errors():
        _, notes = run.compare(
            results, out, design.Question(by, where or (), reference, change, chosen)
        )
        print(*notes, f"Table: {out / run.TABLE}", f"With figures: {out / run.PAGE}", sep="\n")
