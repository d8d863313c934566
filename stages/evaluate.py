"""Score every method on the test subjects, and write the metrics and tables."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vndm.analysis import score_frames
from vndm.core import (
    WORK,
    Cohort,
    VndmError,
    digest,
    folders,
    for_each_subject,
    open_record,
    plain_errors,
    read_record,
    stamp,
    write_json,
    write_record,
)
from vndm.paper import (
    TRUTH,
    input_digest,
    load_params,
    paired_metrics,
    per_subject,
    sample_sd,
    simulated_cohort,
    truth_of,
    write_csv,
    write_tables,
)

STAMP_KEYS = list(stamp(""))
PHANTOM_WARNING = "Trained and scored on made-up hearts: this does not reproduce the paper."


def score_method(method: str, folder: Path | None, subjects: list[str]) -> pd.DataFrame:
    """A row per subject and frame. With no folder, the ground truth is scored against itself."""

    def work(subject: str, file: Path) -> None:
        truth = truth_of(subject)
        found: dict[str, Any] = {"walls": truth, "seconds": np.nan}
        if folder:
            found = read_record(folder / f"{subject}.h5", "trajectory")
        if not np.isfinite(found["walls"]).all():
            raise VndmError(f"{method} gave positions that are not finite for {subject}.")
        pace = {"seconds_per_frame": found["seconds"] / (len(truth) - 1)}
        write_record(file, "scores", score_frames(found["walls"], truth) | pace)

    keys = {
        name: digest(input_digest(name), folder / f"{name}.h5" if folder else "")
        for name in subjects
    }
    out = WORK / "evaluate-scores" / method
    for_each_subject(f"evaluate/{method}", keys, work, out)
    tables = {name: pd.DataFrame(read_record(out / f"{name}.h5", "scores")) for name in subjects}
    return pd.concat(tables, names=["subject", "frame"]).drop(columns=STAMP_KEYS)


def subject_table(cohort: Cohort) -> pd.DataFrame:
    """Each subject's fit and realism measurements, or why it was rejected."""
    rows = []
    for name, split in cohort.splits.items():
        row = {"subject": name, "split": split, "note": ""}
        for folder, kind in ((folders.FIT, "fit"), (folders.SYNTHESIZE, "cycle")):
            with open_record(folder / f"{name}.h5", kind) as record:
                row |= {key: value for key, value in record.attrs.items() if key not in STAMP_KEYS}
        rows.append(row)
    rejected = [
        {"subject": n, "split": "rejected", "note": why} for n, why in cohort.rejected.items()
    ]
    return pd.DataFrame(rows + rejected).sort_values("subject")


def main() -> None:
    params, cohort = load_params(), simulated_cohort()
    methods: dict[str, Path | None] = {**params.method_folders(), TRUTH: None}
    scored = {
        name: score_method(name, folder, cohort.subjects("test"))
        for name, folder in methods.items()
    }
    frames = pd.concat(scored, names=["method"]).reset_index()
    scores, tables = per_subject(frames), folders.METRICS / "tables"
    confidence, reference = params.evaluate.confidence, params.evaluate.reference
    paired = paired_metrics(scores, params.run, confidence, reference) if reference else {}
    for method in params.method_folders():
        own = scores.loc[method]
        metrics = {
            "mae_mm": own["mae_mm"].mean(),
            "mae_sd_mm": sample_sd(own["mae_mm"]),
            "si": own["si"].mean(),
            "si_sd": sample_sd(own["si"]),
            "seconds_per_frame": own["seconds_per_frame"].mean(),
        } | paired.get(method, {})
        write_json(
            folders.METRICS / "methods" / f"{method}.json",
            {k: round(v, 5) for k, v in metrics.items()},
        )
    data = "phantoms" if params.data_dir == folders.PHANTOM else f"'{params.data_dir.name}'"
    protocol = f"{params.synthesize.motion} motion, {params.clip.tags} tags, scale {params.scale}"
    ours = [name for name in params.run if params.variants[name].from_ed]
    warning = PHANTOM_WARNING if (data, params.scale) == ("phantoms", "paper") else ""
    source = f"{data} ({protocol})"
    write_tables(tables, scores, params.run, confidence, source, ours, warning, reference or "vndm")
    write_csv(tables / "per_subject.csv", scores.reset_index())
    write_csv(tables / "quality.csv", subject_table(cohort))
    write_csv(folders.EVALUATE / "per_frame.csv", frames)


if __name__ == "__main__":
    with plain_errors():
        main()
