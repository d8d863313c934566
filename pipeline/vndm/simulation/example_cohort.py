"""A small simulated study of two groups at two visits, to try `vndm compare` on."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from vndm.core.errors import VndmError
from vndm.core.files import write_text
from vndm.simulation.example import WEAK_REGION
from vndm.simulation.study import Protocol, SimulatedStudy, StudyParams, phantom_walls

MANIFEST = "subjects.csv"
# Per visit, the share of a normal contraction. The patients have a weak region too, and improve.
CONTRACTION = {
    "control": {"baseline": 1.0, "followup": 1.0},
    "patient": {"baseline": 0.7, "followup": 0.85},
}
SHRINKAGE, SHORTENING = 0.28, 0.17  # of a normal heart's cavity radius and length
BETWEEN_HEARTS, BETWEEN_VISITS = 0.06, 0.02
PROTOCOL = Protocol(sax=4, lax=2, pixel_mm=1.6, frames=12, last_ms=650, shift_mm=0.5)


def write_example_cohort(folder: Path, params: StudyParams, per_group: int) -> None:
    """Each visit is a folder SUBJECT/VISIT with its mask and its tagged images."""
    groups = {f"s{n + 1:02d}": list(CONTRACTION)[n // per_group] for n in range(2 * per_group)}
    if taken := [name for name in (MANIFEST, *groups) if (folder / name).exists()]:
        raise VndmError(f"{folder / taken[0]} exists and would be lost. Give a new folder.")
    rows = ["subject,visit,group"]
    for seed, (name, group) in enumerate(tqdm(groups.items(), "example", disable=None)):
        study = SimulatedStudy(*phantom_walls(params, seed), params, seed)
        study.beat.lesion = replace(WEAK_REGION, weakness=0.7) if group == "patient" else None
        rng = np.random.default_rng(seed)
        own = rng.normal(1, BETWEEN_HEARTS, 2)
        for visit, share in CONTRACTION[group].items():
            shares = share * own * rng.normal(1, BETWEEN_VISITS, 2)
            study.beat.shrinkage, study.beat.shortening = shares * [SHRINKAGE, SHORTENING]
            study.seed = int(rng.integers(2**31))  # other noise, and other breath-holds
            study.write_mask(folder / name / visit / "ed_mask.nii.gz")
            study.write_scan(folder / name / visit / "scan", PROTOCOL)
            rows.append(f"{name},{visit},{group}")
    write_text(folder / MANIFEST, "\n".join(rows) + "\n")
