"""Tables 1-3 and the strain table, as CSV, Markdown and LaTeX."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from vndm.core.files import write_text
from vndm.paper.results.intervals import Interval, crossed_interval
from vndm.paper.results.published import PUBLISHED

REFERENCE = "vndm"
PAPERS_METHOD = (REFERENCE, "paper_network")  # at the scale's size, and at the paper's
TRUTH = "ground_truth"
NEIGHBOUR_VARIANTS = ("k4", "k8", "k32", REFERENCE, "k96")
HEADINGS = {
    "mae_mm": "MAE (mm)",
    "si": "SI",
    "seconds_per_frame": "Time per frame (s)",
    "es_mae_mm": "At ES (mm)",
    "last_mae_mm": "Last frame (mm)",
    "ecc_error": "Ecc error",
    "ell_error": "Ell error",
    "err_error": "Err error",
    "twist_error_deg": "Twist error (deg)",
}


def per_subject(frames: pd.DataFrame) -> pd.DataFrame:
    """Means over frames 1 and later, indexed by method and subject."""
    keys = ["method", "subject"]
    moving = frames[frames["frame"] > 0].groupby(keys, sort=False)
    scores = moving.mean().drop(columns=["frame", "is_es"])
    scores["es_mae_mm"] = frames[frames["is_es"]].set_index(keys)["mae_mm"]
    scores["last_mae_mm"] = moving["mae_mm"].last()
    return scores


def by_seed(scores: pd.DataFrame, variants: list[str]) -> pd.DataFrame:
    """Indexed by method, seed and subject. A variant `<name>_seed<n>` is `<name>` trained again."""
    repeats = {}
    for name in variants:
        if (found := re.fullmatch(r"(.+)_seed(\d+)", name)) and found[1] in variants:
            repeats[name] = found.groups()
    rows = [(*repeats.get(method, (method, "first")), subject) for method, subject in scores.index]
    return scores.set_axis(pd.MultiIndex.from_tuples(rows, names=["method", "seed", "subject"]))


def sample_sd(values: pd.Series) -> float:
    return float(values.std()) if len(values) > 1 else 0.0


def difference(
    runs: pd.DataFrame, method: str, reference: str, measure: str, confidence: float
) -> Interval:
    """`method` minus `reference` in runs (method, seed, subject), paired by subject and by seed.

    A method that was run once stands against each seed of the other.
    """
    own, other = (runs[measure].loc[name].unstack() for name in (method, reference))
    if min(len(own), len(other)) == 1:
        differences = pd.DataFrame(own.to_numpy() - other[own.columns].to_numpy())
    else:
        differences = (own - other).dropna(how="all")
    return crossed_interval(differences, confidence)


def difference_names(measure: str, reference: str) -> list[str]:
    return [f"{measure}_minus_{reference}{end}" for end in ("", "_low", "_high")]


def summary_table(
    runs: pd.DataFrame,
    methods: list[str],
    measures: list[str],
    confidence: float,
    reference: str,
    over: str,
) -> pd.DataFrame:
    """A row per method, with the mean and sd `over` its subjects or its seeds."""
    if over == "seed":
        runs = pd.concat({"all": runs.groupby(["method", "seed"]).mean()}, names=["subject"])
        runs = runs.reorder_levels(["method", "seed", "subject"])
    rows = []
    for method in methods:
        own = runs.loc[method].groupby(over).mean()
        row = {"method": method, f"{over}s": len(own)}
        for measure in measures:
            row |= {measure: own[measure].mean(), f"{measure}_sd": sample_sd(own[measure])}
            if reference in runs.index and method not in (reference, TRUTH):
                interval = difference(runs, method, reference, measure, confidence)
                row |= dict(zip(difference_names(measure, reference), interval, strict=True))
            if published := PUBLISHED.get(method, {}).get(measure):
                row[f"paper_{measure}"], row[f"paper_{measure}_sd"] = published
        rows.append(row)
    return pd.DataFrame(rows, columns=None if rows else ["method"])


def paired_metrics(
    scores: pd.DataFrame, variants: list[str], confidence: float, reference: str
) -> dict[str, dict[str, float]]:
    """Per method, what `dvc metrics show` adds to its own scores: those of the tables."""
    runs = by_seed(scores, variants)
    methods = list(runs.index.unique("method"))
    table = summary_table(runs, methods, ["mae_mm"], confidence, reference, "subject")
    repeated = runs.reset_index().groupby("method")["seed"].nunique() > 1
    table = table.set_index("method")
    table["mae_mm_over_seeds"] = table["mae_mm"].where(repeated)
    table = table.filter([*difference_names("mae_mm", reference), "mae_mm_over_seeds"])
    return {method: table.loc[method].dropna().to_dict() for method in methods}


def _readable(
    table: pd.DataFrame, measures: list[str], confidence: float, reference: str
) -> list[list[str]]:
    """A heading row, then a row of text per method."""
    columns = {"Method": table["method"].tolist()}

    def add(heading: str, pattern: str, *names: str) -> None:
        if names[0] in table:
            values = table[list(names)].to_numpy(float)
            columns[heading] = ["" if np.isnan(v).any() else pattern.format(*v) for v in values]

    for measure in measures:
        add(HEADINGS[measure], "{:.3f} ± {:.3f}", measure, f"{measure}_sd")
        if measure in ("mae_mm", "si"):
            heading = f"{HEADINGS[measure].split()[0]} minus {reference} [{confidence:.0%} CI]"
            add(heading, "{:+.3f} [{:+.3f}, {:+.3f}]", *difference_names(measure, reference))
    for measure in measures:
        add(
            f"Paper: {HEADINGS[measure]}",
            "{:.3f} ± {:.3f}",
            f"paper_{measure}",
            f"paper_{measure}_sd",
        )
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _markdown(rows: list[list[str]], caption: str) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])]
    return "\n".join([caption, "", *lines, ""])


def _latex(rows: list[list[str]], caption: str) -> str:
    escapes = str.maketrans({"_": r"\_", "%": r"\%", "±": r"$\pm$"})
    head, *body = (" & ".join(row).translate(escapes) + r" \\" for row in rows)
    opening = r"\begin{tabular}{l" + "c" * (len(rows[0]) - 1) + "}"
    return "\n".join(
        [
            f"% {caption}",
            opening,
            r"\hline",
            head,
            r"\hline",
            *body,
            r"\hline",
            r"\end{tabular}",
            "",
        ]
    )


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_text(path, table.to_csv(index=False, float_format="%.5g", lineterminator="\n"))


def write_tables(
    folder: Path,
    scores: pd.DataFrame,
    variants: list[str],
    confidence: float,
    data: str,
    ours: Sequence[str] = (),
    warning: str = "",
    reference: str = REFERENCE,
) -> None:
    """`ours` are the variants that are methods of our own, and not ablations of the paper's."""
    runs = by_seed(scores, variants)
    methods = list(runs.index.unique("method"))
    variants = [name for name in variants if name in methods]
    repeated = [name for name in variants if len(runs.loc[name].index.unique("seed")) > 1]
    neighbours = [name for name in NEIGHBOUR_VARIANTS if name in variants]
    ablations = [n for n in variants if n == REFERENCE or n not in (*neighbours, *ours)]
    whole = (*PAPERS_METHOD, reference, *ours)
    compared = [name for name in methods if name not in variants or name in whole]
    recovered = [name for name in methods if name != TRUTH]
    layouts = {
        "table1": ("Methods", compared, ["mae_mm", "si", "seconds_per_frame"]),
        "table2": ("Cue neighbours (vndm has the default k)", neighbours, ["mae_mm", "si"]),
        "table3": ("Ablations", ablations, ["mae_mm", "si"]),
        "drift": (
            "Error at end systole and in the last frame",
            recovered,
            ["es_mae_mm", "last_mae_mm"],
        ),
        "strain": (
            "Strain and twist errors",
            recovered,
            ["ecc_error", "ell_error", "err_error", "twist_error_deg"],
        ),
    }
    if repeated:
        layouts["seeds"] = ("Repeated training", repeated, ["mae_mm", "last_mae_mm", "si"])
    subjects = f"{len(scores.index.unique('subject'))} test subjects"
    for name, (title, listed, measures) in layouts.items():
        over = "seed" if name == "seeds" else "subject"
        table = summary_table(runs, listed, measures, confidence, reference, over)
        rows = _readable(table, measures, confidence, reference)
        for row in rows[1:]:
            row[0] += " (ours)" * (row[0] in ours)
        sample = f"seeds, each on {subjects}" if over == "seed" else subjects
        caption = f"{title}: mean and sd over {sample} of {data}."
        if repeated and over == "subject":
            caption += " Scores are means over the seeds; intervals are over subjects and seeds."
        if any(heading.startswith("Paper") for heading in rows[0]):
            caption += " The paper's columns are from its own cohort and hardware."
        caption = f"{caption} {warning}".strip()
        write_csv(folder / f"{name}.csv", table)
        write_text(folder / f"{name}.md", _markdown(rows, caption))
        write_text(folder / f"{name}.tex", _latex(rows, caption))
