"""The segmentation against ACDC's experts: python -m benchmarks.segmentation DATA [DIGITS].

DATA holds cines/patientNNN_ED.nii.gz and acdc/. DIGITS are the last digits of the patients to
score: 6789 by default; those ending in 1234 were looked at while the generator was written.
"""

import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from vndm.masks.settings import MaskSettings
from vndm.segmentation.labels import CAVITY, RV, WALL
from vndm.segmentation.mask import segment
from vndm.segmentation.nifti import read_image

STRUCTURES = {"cavity": (CAVITY, 3), "wall": (WALL, 2), "rv": (RV, 1)}  # our label, and ACDC's


def score(cine: Path, data: Path) -> dict[str, object]:
    patient, start = cine.name.partition("_")[0], time.process_time()
    mask = segment(read_image(cine, MaskSettings()))
    seconds = time.process_time() - start
    at_ed = min((data / "acdc").rglob(f"{patient}_frame*_gt.nii.gz"))
    experts = np.moveaxis(np.asarray(nib.Nifti1Image.from_filename(at_ed).dataobj), 2, 0)
    row: dict[str, object] = {"patient": patient}
    for name, (ours, theirs) in STRUCTURES.items():
        found, true = mask.labels == ours, experts == theirs
        row[f"{name}_dice"] = 2 * (found & true).sum() / (found.sum() + true.sum())
        row[f"{name}_percent"] = 100 * (found.sum() / true.sum() - 1)
    findings = " ".join(f"{one.code}{'!' * (one.level == 'serious')}" for one in mask.findings)
    return row | {"sd_mm": mask.sd_mm, "cpu_s": seconds, "findings": findings}


def main(data: str, digits: str = "6789") -> None:
    cines = sorted(Path(data, "cines").glob(f"patient*[{digits}]_ED.nii.gz"))
    table = pd.DataFrame([score(cine, Path(data)) for cine in cines]).set_index("patient")
    print(table.round(3).to_string())
    used = table[~table["findings"].str.contains("mask_unsure!")]
    for name, rows in (("All", table), ("Without a serious mask_unsure", used)):
        print(f"\n{name}: {len(rows)} patients")
        print(rows.describe().loc[["mean", "std", "min", "max"]].round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
