"""`vndm compare`: the table, the page and the figures."""

from pathlib import Path

import numpy as np
import pandas as pd

from vndm import __version__
from vndm.comparison.design import Contrast, Question, contrasts_of
from vndm.comparison.figures import figures_of
from vndm.comparison.statistics import contrast, holm
from vndm.core.errors import VndmError
from vndm.core.files import remove_file, write_bytes, write_text
from vndm.reporting.destination import starts_with
from vndm.reporting.plots import label_of
from vndm.reporting.templates import page_template
from vndm.tags.tables import as_text

TABLE, PAGE = "comparison.csv", "comparison.html"
FIGURES = {
    "curves.svg": "Mean global curves, with the 95 % interval of the mean.",
    "bullseyes.svg": "Mean strain at end systole in AHA segments 1-16, seen from the apex.",
    "bland_altman.svg": "Each subject's difference, with the mean and the limits of agreement.",
}
FAMILIES = {"global": "Whole ventricle", "level": "By level", "segment": "By segment"}
COLUMNS = (
    *("measure", "family", "group_a", "group_b", "paired", "n", "n_a", "n_b"),
    *("mean_a", "sd_a", "mean_b", "sd_b", "difference", "difference_low", "difference_high"),
    *("p", "p_holm"),
)
AGREEMENT = ("icc", "icc_low", "icc_high", "loa_low", "loa_high")
MANY_TESTS = (
    "Each p is for one comparison alone. p_holm is corrected for multiple comparisons by Holm's "
    "method, over all rows of its family: {}."
)


def compare(results: Path, out: Path, question: Question) -> tuple[pd.DataFrame, list[str]]:
    """Write the comparison to `out`. Returns its table, and its notes on the method."""
    _check_destination(out)
    contrasts, notes = contrasts_of(results, question)
    table = comparison_table(contrasts)
    counts = table.groupby("family", sort=False)["p"].count()
    notes.append(MANY_TESTS.format(", ".join(f"{n} {family}" for family, n in counts.items())))
    if not (results / "levels.csv").exists():
        notes.append("There are no levels or curves. Run `vndm cohort` again to get them.")
    figures = figures_of(contrasts, table, question.change)
    if not table["paired"].any():
        table = table.drop(columns=list(AGREEMENT))
    guarded = {name: table[name].map(as_text) for name in ("measure", "group_a", "group_b")}
    text = table.assign(**guarded).to_csv(index=False, float_format="%.6g", lineterminator="\n")
    write_text(out / TABLE, text)  # first, since the others are known as ours by it
    for name in FIGURES:
        remove_file(out / name)
    for name, content in figures.items():
        write_bytes(out / name, content)
    write_text(out / PAGE, _page(table, notes, question, list(figures)))
    return table, notes


def comparison_table(contrasts: list[Contrast]) -> pd.DataFrame:
    """A row per measure and contrast. A measure that no subject has gets none."""
    rows = [
        {"measure": name, "family": family, "group_a": one.name_a, "group_b": one.name_b}
        | {"paired": one.paired}
        | contrast(one.a[family, name].to_numpy(), one.b[family, name].to_numpy(), one.paired)
        for family, name in contrasts[0].a
        if family in FAMILIES
        for one in contrasts
    ]
    table = pd.DataFrame(rows, columns=[*COLUMNS, *AGREEMENT])
    table = table[table.groupby("measure")["n"].transform("max") > 0]
    if table.empty:
        raise VndmError("No subject has a value to compare, on both sides if they are paired.")
    return table.assign(p_holm=table.groupby("family")["p"].transform(lambda p: holm(p.to_numpy())))


def _check_destination(out: Path) -> None:
    earlier = (out / TABLE).is_file() and starts_with(out / TABLE, ",".join(COLUMNS[:5]).encode())
    if out.is_file():
        raise VndmError(f"{out} is a file. Give --out a folder.")
    if not earlier and (taken := [n for n in (TABLE, PAGE, *FIGURES) if (out / n).exists()]):
        raise VndmError(f"{out} holds {taken[0]}, which would be lost. Give --out a new folder.")


def decimals_of(row: dict) -> int:
    """Enough for two digits of the spread between subjects."""
    size = np.fmax(row["sd_a"], row["sd_b"])
    size = size if size > 0 else abs(np.nan_to_num(row["mean_a"])) / 10 or 1
    return int(np.clip(1 - np.floor(np.log10(size)), 0, 4))


def _page(table: pd.DataFrame, notes: list[str], question: Question, figures: list[str]) -> str:
    parts = table.groupby(["family", "group_a", "group_b", "paired"], sort=False)
    return page_template(Path(__file__).with_name(PAGE)).render(
        question=question,
        notes=notes,
        tables=[(FAMILIES[key[0]], *key[1:], rows.to_dict("records")) for key, rows in parts],
        figures={name: FIGURES[name] for name in figures},
        label_of=label_of,
        decimals_of=decimals_of,
        version=__version__,
    )
