"""Scans over the range that clinics use, from DICOM to result: python -m benchmarks.stress.

Defaults were tuned on seeds below 9100. Finished scans are kept, so a run can be resumed.
"""

import argparse
import json
import tempfile
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import vndm
from benchmarks.patients import KINDS, as_patient, thinned
from benchmarks.scoring import path_error_mm, segment_scores, show, strain_scores
from vndm.analysis.measures import CardiacMeasures, analyse
from vndm.core.arrays import Wall
from vndm.core.files import write_text
from vndm.core.work import in_parallel
from vndm.geometry.mesh import join_apex, normals
from vndm.paper.params import Params, load_params
from vndm.simulation.render import Body
from vndm.simulation.study import BEAT_MS, Protocol, SimulatedStudy, phantom_walls

# Short-axis and long-axis planes, and how often clinics take that many.
PLANES = {(2, 1): 0.1, (3, 1): 0.2, (3, 2): 0.2, (3, 3): 0.3, (6, 2): 0.12, (10, 3): 0.08}
LINES_SHARE, GATED_SHARE = 0.2, 0.25
LARGEST_BIAS_MM = 2.0
RIGHT_ECC, RIGHT_MM = 0.02, 0.7
WRONG_ECC, WRONG_MM = 0.03, 1.0
CAUSES = ("signal_void", "wrap", "breathing_ghosts", "arrhythmia")


@dataclass(frozen=True)
class Case:
    study: SimulatedStudy
    protocol: Protocol
    mask: tuple[float, float, tuple[float, float]]  # in mm: its slices, its error's sd and means
    wall_mm: float


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _with_thickness(wall: Wall, mean_mm: float) -> Wall:
    """The same cavity. The apex stays thinner than the sides."""
    thickness = np.linalg.norm(wall[1] - wall[0], axis=-1, keepdims=True)
    outer = wall[0] + thickness * mean_mm / thickness[len(thickness) // 3 :].mean() * normals(
        wall[0]
    )
    return join_apex(np.stack([wall[0], outer]))


def _protocol(rng: np.random.Generator) -> Protocol:
    sax, lax = list(PLANES)[rng.choice(len(PLANES), p=list(PLANES.values()))]
    frames, gated = round(_log_uniform(rng, 9, 35)), rng.random() < GATED_SHARE
    last_ms = BEAT_MS * (1 - 1 / frames if gated else rng.uniform(0.78, 0.92))
    tag_mm = rng.uniform(5, 8)
    return Protocol(
        sax,
        lax,
        lines=rng.random() < LINES_SHARE,
        sharp=rng.random() < 0.6,
        tag_mm=tag_mm,
        pixel_mm=min(rng.uniform(1.25, 1.7), tag_mm / 3.8),
        thickness_mm=rng.uniform(6, 8),
        frames=frames,
        first_ms=0 if gated else 8 + last_ms / frames * rng.uniform(0.2, 0.55),
        last_ms=last_ms,
        snr=rng.uniform(8, 25),
        shift_mm=rng.uniform(0, 1.5),
        rate=0 if gated else rng.uniform(0, 0.04),
        offset_mm=tuple(rng.normal(0, 1.5, 3)),
        gated=gated,
        body=Body(
            tesla=rng.choice([1.5, 3.0]),
            fat_mm=rng.uniform(0, 6),
            fat_shift=rng.uniform(-0.5, 0.5),
            papillary_mm=rng.uniform(4, 12),
            liver_slide_mm=rng.uniform(0, 4),
            bend_mm=rng.uniform(0, 1.5),
        ),
    )


def _mask_bias(seed: int) -> tuple[float, float]:
    """How far out a mask's two surfaces lie: it is too large, small, thick or thin."""
    rng = np.random.default_rng([seed, 5])
    bias, share = rng.uniform(-LARGEST_BIAS_MM, LARGEST_BIAS_MM), rng.random()
    return (bias, bias) if rng.random() < 0.5 else (-share * bias, (1 - share) * bias)


def draw_case(params: Params, seed: int, kind: str = "") -> Case:
    """`kind` is one of `KINDS` for a patient's scan."""
    rng = np.random.default_rng([seed, 4])
    wall_mm, ef = _log_uniform(rng, 5, 20), rng.uniform(0.2, 0.75)
    ed, es = phantom_walls(params, seed)
    study = SimulatedStudy(thinned(_with_thickness(ed, wall_mm), kind, seed), es, params, seed)
    beat, strength = study.beat, min(ef / 0.55, 1.1)
    beat.shortening, beat.twist_gain = strength * beat.shortening, strength * beat.twist_gain
    beat.shrinkage = 1 - np.sqrt((1 - ef) / (1 - beat.shortening))
    mask = (float(rng.choice([2, 8, 8, 10])), rng.uniform(0.3, 1.2), _mask_bias(seed))
    protocol = _protocol(rng)
    return Case(study, as_patient(study, protocol, kind) if kind else protocol, mask, wall_mm)


def score(seed: int, kind: str = "") -> list[dict[str, Any]]:
    """One scan's rows: with its mask, and for a volunteer from its tags alone too."""
    case = draw_case(load_params(), seed, kind)
    study, protocol, rows = case.study, case.protocol, []
    with tempfile.TemporaryDirectory() as scratch:
        mask, scan, points, paths = (
            Path(scratch, name) for name in ("mask.nii.gz", "scan", "points.csv", "truth.csv")
        )
        study.write_mask(mask, *case.mask)
        times = study.write_scan(scan, protocol)
        truth = analyse(study.walls(times), study.ed)
        row = {
            "seed": seed,
            "kind": kind,
            "planes": f"{protocol.sax}+{protocol.lax}",
            "tags": f"{protocol.tag_mm:.1f} {'lines' if protocol.lines else 'grid'}",
            "frames": f"{protocol.frames}{' gated' * protocol.gated}",
            "snr": protocol.snr,
            "bend_mm": protocol.body.bend_mm,
            "wall_mm": case.wall_mm,
            "ef": truth.summary()["ef_percent"],
        }
        # With no mask, the only world is that of the scan's own breath-holds.
        for given, offset_mm in [(mask, (0, 0, 0)), (None, protocol.offset_mm)][: 1 if kind else 2]:
            study.write_points(points, paths, times, offset_mm)
            rows.append(row | {"mask": bool(given)} | _scores(given, scan, points, paths, truth))
    return rows


def _scores(
    mask: Path | None, scan: Path, points: Path, paths: Path, truth: CardiacMeasures
) -> dict[str, Any]:
    try:
        result = vndm.recover(mask, scan, points=points)
    except vndm.VndmError:
        return {"serious": "refused"}
    es, findings = truth.es, result.summary["findings"]
    true = truth.global_strain[es], truth.segment_strain[es, :16], truth.twist_deg[es]
    return {
        # A result has fewer frames than the truth if the longest series was left out.
        "error_mm": path_error_mm(result, paths, len(result.trajectory)),
        "expected_mm": result.summary["quality"]["expected_error_mm"],
        **strain_scores(result, es, *true),
        **segment_scores(result, es, true[1][:, 0]),
        "causes": " ".join(one["code"] for one in findings if one["code"] in CAUSES),
        "serious": " ".join(one["code"] for one in findings if one["level"] == "serious"),
    }


def _kept_score(seed: int, kind: str, folder: Path) -> list[dict[str, Any]]:
    if not (file := folder / f"{seed}{kind}.json").exists():
        write_text(
            file, json.dumps(score(seed, kind))
        )  # NaN where the planes could not give a figure
    return list(json.loads(file.read_text()))


def report(table: pd.DataFrame) -> None:
    show(table.drop(columns=table.filter(regex="inside|_sd|^twist$").columns))
    ecc, error, flagged = table["ecc_off"].abs(), table["error_mm"], table["serious"] != ""
    right, wrong = (
        (ecc <= RIGHT_ECC) & (error <= RIGHT_MM),
        ~((ecc <= WRONG_ECC) & (error <= WRONG_MM)),
    )
    counts = {
        "Right": right,
        "Right, but with a serious finding": right & flagged,
        "Not right, and flagged or refused": ~right & flagged,
        "Between right and wrong, with no serious finding": ~right & ~wrong & ~flagged,
        "Wrong, with no serious finding": wrong & ~flagged,
        "A wrong segment, with no mark or serious finding": (table["wrong_segments"] > 0)
        & ~flagged,
        "With a marked segment": table["marked"] > 0,
    }
    for name, chosen in counts.items():
        print(f"{name}: {chosen.sum()} of {len(table)}")
    print("\nMeans over the scans with no serious finding:")
    show(table[~flagged].filter(regex="error|expected|off|inside").mean().to_frame("mean"))
    # A share of a true Err near zero can be of any size.
    print(f"Median of err_off_%: {table[~flagged]['err_off_%'].median():.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=60)
    parser.add_argument("--seed", type=int, default=9100)
    parser.add_argument("--patients", action="store_true", help="scans with artefacts and scars")
    parser.add_argument("--keep", type=Path, help="a folder for finished scans; new for new code")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        kinds = cycle(KINDS if arguments.patients else [""])
        calls = [(arguments.seed + n, next(kinds), folder) for n in range(arguments.scans)]
        rows = [row for pair in in_parallel(_kept_score, calls, "scans") for row in pair]
    table = pd.DataFrame(rows).set_index("seed")
    for title, with_mask in (("With a mask", True), ("From the tags alone", False)):
        if len(chosen := table[table["mask"] == with_mask]):
            print(f"\n{title}")
            report(chosen.drop(columns="mask"))


if __name__ == "__main__":
    main()
