"""`vndm recover`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vndm.commands.options import Params
from vndm.core.command import plain_errors


def recover(
    mask: Annotated[Path, Argument(help="The ED segmentation (NIfTI).")],
    tags: Annotated[
        Path, Argument(help="A table of plane,tag,frame,x,y,z in the mask's world mm.")
    ],
    out: Annotated[Path, Option(help="The folder for the results.")],
    points: Annotated[Path | None, Option(help="A table of point,x,y,z at ED, to follow.")] = None,
    model: Annotated[Path | None, Option(help="A model.pt that the pipeline trained.")] = None,
    lps: Annotated[
        bool, Option("--lps", help="The tables are in DICOM's LPS coordinates.")
    ] = False,
    params: Params = None,
) -> None:
    """Recover 3D motion and strain from one study, and write a report."""
    from vndm.study import api

    api.log.addHandler(logging.StreamHandler())
    api.log.setLevel(logging.INFO)
    with plain_errors():
        summary = api.recover(
            mask, tags, out=out, points=points, model=model, lps=lps, params=params
        ).summary
    print(
        "EF {ef_percent:.0f} %, peak Ecc {peak_ecc:.3f}, Ell {peak_ell:.3f}, Err {peak_err:.3f}, "
        "twist {peak_twist_deg:.1f} deg".format(**summary)
    )
    print(f"Report: {out / 'report.html'}")
