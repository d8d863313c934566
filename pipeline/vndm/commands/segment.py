"""`vndm segment`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vndm.commands.options import CineChoice, Params
from vndm.core.command import plain_errors
from vndm.core.process import tune_memory


def segment(
    image: Annotated[
        Path, Argument(help="A folder or ZIP of DICOM, or a 3D or 4D short-axis NIfTI stack.")
    ],
    out: Annotated[Path, Option(help="The mask to write: a new .nii.gz or .nii file.")],
    cine: CineChoice = None,
    frame: Annotated[
        int | None,
        Option(min=0, help="The ED frame, from 0. By default it is found from the cavity's size."),
    ] = None,
    save_cine: Annotated[
        Path | None, Option(help="Also write the segmented images, to correct the mask on.")
    ] = None,
    params: Params = None,
) -> None:
    """Segment a short-axis cine: 1 cavity, 2 wall, 4 right ventricle."""
    tune_memory()
    from vndm.core.findings import LABELS
    from vndm.segmentation.files import segment_file
    from vndm.segmentation.labels import CAVITY, WALL

    with plain_errors():
        mask = segment_file(image, out, cine, frame, save_cine, params)
    print(
        f"Wrote {out} from {mask.stack.name}: cavity {mask.volume_ml(CAVITY):.0f} ml, "
        f"wall {mask.volume_ml(WALL):.0f} ml.",
        flush=True,
    )
    for finding in mask.findings:
        print(f"{LABELS[finding.level]}: {finding.message}", file=sys.stderr)
