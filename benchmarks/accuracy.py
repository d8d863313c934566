"""Bias and intervals on the hard simulator: python -m benchmarks.accuracy [CONDITION...].

Each heart goes from files through `vndm.recover`. Defaults were tuned on seeds below 2000.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import vndm
from benchmarks.scoring import largest_shift_mm, path_error_mm, show, strain_scores
from vndm.analysis.measures import CardiacMeasures, analyse
from vndm.analysis.strain import COMPONENTS
from vndm.core.work import in_parallel
from vndm.fit.model.reference import Reference
from vndm.fit.settings import TagFitSettings
from vndm.paper.params import load_params
from vndm.reporting.result import StudyResult
from vndm.simulation.hard import Lesion
from vndm.simulation.study import Protocol, SimulatedStudy, phantom_walls

FINE, THICK, WRONG = (2.0, 0.0), (8.0, 0.0), (8.0, 1.0)  # a mask's slices, and the sd of its error
CLINICAL = Protocol(3, 3, tag_mm=8, thickness_mm=8, first_ms=40, snr=12, shift_mm=1.5, rate=0.03)
# Per condition: the mask, and the table's departures from 10 + 3 planes or the scan's protocol.
CONDITIONS: dict[str, tuple[tuple[float, float], dict[str, float] | Protocol]] = {
    "standard": (FINE, {}),
    "few_planes": (FINE, {"sax_planes": 3, "lax_planes": 2}),
    "one_lax": (FINE, {"lax_planes": 1}),
    "noisy": (FINE, {"noise_mm": 0.6}),
    "thick_mask": (THICK, {}),
    "wrong_mask": (WRONG, {}),
    "lesion": (FINE, {}),
    "images": (WRONG, CLINICAL),
}
SEGMENT_RADIUS_MM, MID_LEVEL = 15.0, 1.3


def recovered(study: SimulatedStudy, condition: str) -> tuple[StudyResult, CardiacMeasures, float]:
    mask, tags = CONDITIONS[condition]
    with tempfile.TemporaryDirectory() as scratch:
        folder, times = Path(scratch), None
        study.write_mask(folder / "mask.nii.gz", *mask)
        if isinstance(tags, Protocol):
            times = study.write_scan(folder / "tags", tags)
        else:
            study.write_tags(folder / "tags", **tags)
        study.write_points(folder / "points.csv", folder / "truth.csv", times)
        result = vndm.recover(folder / "mask.nii.gz", folder / "tags", points=folder / "points.csv")
        error = path_error_mm(result, folder / "truth.csv")
    return result, analyse(study.walls(times), study.ed), error


def outside_basis_mm(study: SimulatedStudy, frame: int) -> float:
    settings, moved = TagFitSettings(), study.walls()[frame] - study.ed
    reference = Reference.of(study.ed, settings)
    nearest = reference.basis.at(reference.grid).matrix() @ reference.controls_of(moved)
    return float(np.linalg.norm(nearest - moved.reshape(-1, 3), axis=1).mean())


def lesion_shares(
    study: SimulatedStudy, result: StudyResult, truth: CardiacMeasures
) -> dict[str, float]:
    """Of what the lesion changes at ES: in its segment's Ecc, and where it moves the wall most."""
    es, walls = truth.es, study.walls()
    study.beat.lesion = None
    healthy, healthy_truth, _ = recovered(study, "lesion")
    true, found = (
        (a.segment_strain - b.segment_strain)[es, :16, 0]
        for a, b in ((truth, healthy_truth), (result.function, healthy.function))
    )
    assert result.points is not None and healthy.points is not None
    moves = (result.points[list("xyz")] - healthy.points[list("xyz")])[result.points["frame"] == es]
    true_moves = study.followed(walls - study.walls())[es] @ study.world_from_heart[:3, :3].T
    size = np.linalg.norm(true_moves, axis=1)
    most = size > size.max() / 2
    along = (moves.to_numpy() * true_moves)[most].sum() / (size[most] ** 2).sum()
    return {"strain_share": found[true.argmax()] / true.max(), "displacement_share": along}


def score(condition: str, seed: int) -> dict[str, Any]:
    params = load_params()
    study = SimulatedStudy(*phantom_walls(params, seed), params, seed)
    if condition in ("lesion", "images"):
        lesion = Lesion(MID_LEVEL, 0, SEGMENT_RADIUS_MM, weakness=0.9, outer_sparing=0)
        study.beat.lesion = replace(lesion, theta=np.pi / 3 * (seed % 6))
    result, truth, error = recovered(study, condition)
    es = truth.es
    row = {
        "condition": condition,
        "error_mm": error,
        "expected_mm": result.summary["quality"]["expected_error_mm"],
        "shift_mm": largest_shift_mm(result),
        **strain_scores(
            result, es, truth.global_strain[es], truth.segment_strain[es, :16], truth.twist_deg[es]
        ),
    }
    for at, name in enumerate(COMPONENTS):
        off = (result.function.region_curves[name] - truth.region_curves[name])[es, 1:]
        inside = np.abs(off) < 1.96 * result.function.errors.levels[es, :, at]
        row[f"level_{name}_inside_%"] = 100 * inside.mean()
    if condition == "standard":
        row |= {"volume_loss": study.beat.volume_loss, "outside_mm": outside_basis_mm(study, es)}
    if condition == "images":
        true, found = (one.segment_strain[es, :16, 0] for one in (truth, result.function))
        row["contrast_share"] = (found[true.argmax()] - np.median(found)) / (
            true.max() - np.median(true)
        )
    return row | (lesion_shares(study, result, truth) if condition == "lesion" else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("conditions", nargs="*", help=", ".join(CONDITIONS))
    parser.add_argument("--hearts", type=int, default=6)
    parser.add_argument("--seed", type=int, default=2000)
    arguments = parser.parse_args()
    if unknown := set(arguments.conditions) - set(CONDITIONS):
        parser.error(f"no such condition: {', '.join(unknown)}")
    seeds = range(arguments.seed, arguments.seed + arguments.hearts)
    calls = [(name, seed) for name in arguments.conditions or CONDITIONS for seed in seeds]
    table = pd.DataFrame(in_parallel(score, calls, "hearts")).set_index("condition")
    show(table)
    print("\nMeans:")
    show(table.groupby(level=0, sort=False).mean().T)
    print("\nLargest sizes:")
    show(table.filter(regex="off|shift").abs().groupby(level=0, sort=False).max().T)
    print(f"\nError against expected: r = {table['error_mm'].corr(table['expected_mm']):.2f}")


if __name__ == "__main__":
    main()
