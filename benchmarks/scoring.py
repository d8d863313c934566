"""Score studies whose motion is known: python -m benchmarks.scoring FOLDER...

A folder holds one *_mask.nii.gz, dicom.zip or scan/ or tags.csv, points.csv and truth.csv; and
maybe truth.json, with `es_frame` and `mid_ecc`, `segment_ecc`, or `regions` and `twist_deg`.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import vndm
from vndm.core.command import plain_errors
from vndm.core.work import in_parallel
from vndm.reporting.result import StudyResult

STRAINS = ["ecc", "ell", "err"]
WRONG_SEGMENT_ECC = 0.035


def path_error_mm(result: StudyResult, truth_file: Path, frames: float = np.inf) -> float:
    """The mean over the points, and over frames 1 and later, of the first so many `frames`."""
    assert result.points is not None
    truth = pd.read_csv(truth_file, dtype={"point": str}).query(f"0 < frame < {frames}")
    truth = truth.set_index(["point", "frame"])
    found = result.points.set_index(["point", "frame"]).loc[truth.index, list("xyz")]
    return float(np.linalg.norm(found - truth, axis=1).mean())


def largest_shift_mm(result: StudyResult) -> float:
    planes = result.summary["quality"]["planes"]
    return max(float(np.linalg.norm(plane["shift_mm"])) for plane in planes)


def segment_scores(result: StudyResult, es: int, true_ecc: np.ndarray) -> dict[str, float]:
    """Of segments 1-16, those whose Ecc is far off, outside its interval, and not marked."""
    errors = result.function.errors
    off = np.abs(result.function.segment_strain[es, :16, 0] - true_ecc)
    allowed = np.maximum(WRONG_SEGMENT_ECC, 1.96 * errors.segments[es, :16, 0])
    marked = errors.mostly_prior[:16]
    return {
        "worst_segment": float(np.nanmax(off)),
        "wrong_segments": int(((off > allowed) & ~marked).sum()),
        "marked": int(marked.sum()),
    }


def strain_scores(
    result: StudyResult, es: int, whole: np.ndarray, segments: np.ndarray, twist_deg: float
) -> dict[str, float]:
    """Errors at ES, against true global strains and those of segments 1-16."""
    function = result.function
    found, sds = function.global_strain[es], function.errors.segments[es, :16, :3]
    inside = np.abs(function.segment_strain[es, :16] - segments) < 1.96 * sds
    return {
        "ecc_off": found[0] - whole[0],
        "ell_off": found[1] - whole[1],
        "err_off_%": 100 * (found[2] / whole[2] - 1),
        "twist": twist_deg,
        "twist_off": function.twist_deg[es] - twist_deg,
        **{f"{name}_inside_%": 100 * x for name, x in zip(STRAINS, inside.mean(0), strict=True)},
        "ecc_sd": float(np.median(sds[:, 0])),
    }


def score(folder: Path, with_mask: bool = True, series: str | None = None) -> dict[str, Any]:
    tags = next(p for name in ("dicom.zip", "scan", "tags.csv") if (p := folder / name).exists())
    if with_mask:
        mask, points = min(folder.glob("*_mask.nii.gz")), folder / "points.csv"
        result = vndm.recover(mask, tags, points=points, series=series)
    else:
        result = vndm.recover(tags, series=series, cine="none")
    row: dict[str, Any] = {
        "study": folder.name,
        "error_mm": path_error_mm(result, folder / "truth.csv") if with_mask else None,
        "expected_mm": result.summary["quality"]["expected_error_mm"],
        "shift_mm": largest_shift_mm(result),
    }
    truth = json.loads(file.read_text()) if (file := folder / "truth.json").exists() else {}
    if "mid_ecc" in truth:
        found = np.nanmean(result.function.segment_strain[truth["es_frame"], 6:12, 0])
        row["mid_ecc_off"] = found - truth["mid_ecc"]
    if "segment_ecc" in truth:
        row |= segment_scores(result, truth["es_frame"], np.array(truth["segment_ecc"]))
    if "regions" in truth:
        names = ["global", *map(str, range(1, 17))]
        true = np.array([[truth["regions"][name][key] for key in STRAINS] for name in names])
        row |= strain_scores(result, truth["es_frame"], true[0], true[1:], truth["twist_deg"])
    raised = (one["code"] for one in result.summary["findings"] if one["level"] != "note")
    return row | {"warnings": " ".join(raised)}


def show(table: pd.DataFrame) -> None:
    print(table.to_string(float_format=lambda value: f"{value:.3f}", na_rep=""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--no-mask", action="store_true", help="find the wall from the tags alone")
    parser.add_argument("--series", help="the series to use, in every scan")
    arguments = parser.parse_args()
    with plain_errors():
        calls = [(one, not arguments.no_mask, arguments.series) for one in arguments.folders]
        show(pd.DataFrame(in_parallel(score, calls, "studies")).set_index("study"))
