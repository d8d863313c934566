"""`vndm recover`."""

import logging
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vndm.commands.options import CineChoice, KeepWall, Params, SeriesChoice
from vndm.core.command import plain_errors
from vndm.core.process import prepare_for_studies


def recover(
    files: Annotated[
        list[Path],
        Argument(
            metavar="[MASK] SCAN...",
            help="SCAN is tagged DICOM or NIfTI (folders or archives), or a table of "
            "plane,tag,frame,x,y,z. MASK is the ED segmentation; without it, the wall is found in "
            "the scan's short-axis cine, or else in its tagged images.",
        ),
    ],
    out: Annotated[Path, Option(help="The folder for the results.")],
    points: Annotated[Path | None, Option(help="A table of point,x,y,z at ED, to follow.")] = None,
    model: Annotated[Path | None, Option(help="A model.pt that the pipeline trained.")] = None,
    lps: Annotated[
        bool, Option("--lps", help="The tables are in DICOM's LPS coordinates.")
    ] = False,
    params: Params = None,
    series: SeriesChoice = None,
    engineering: Annotated[
        bool, Option("--engineering", help="Give engineering strain, as cine tools do.")
    ] = False,
    rv_insertion: Annotated[
        tuple[float, float, float] | None,
        Option(metavar="X Y Z", help="The RV's anterior insertion point, where segments start."),
    ] = None,
    light: Annotated[bool, Option("--light", help="Leave out the meshes.")] = False,
    cine: CineChoice = None,
    keep_wall: KeepWall = False,
    name: Annotated[str | None, Option(help="The report's title: whose it is.")] = None,
) -> None:
    """Recover 3D motion and strain from one study, and write a report."""
    prepare_for_studies()
    from vndm.masks.settings import load_mask_settings
    from vndm.reporting.recovery import headline
    from vndm.study import api
    from vndm.study.from_cine import is_part_of_scan

    terminal = logging.StreamHandler()
    terminal.addFilter(lambda record: not record.getMessage().startswith(api.LABELS["serious"]))
    api.log.addHandler(terminal)
    api.log.setLevel(logging.INFO)
    with plain_errors():
        has_mask = len(files) > 1 and not is_part_of_scan(files[0], load_mask_settings(params))
        summary = api.recover(
            files[0] if has_mask else None,
            files[has_mask:],
            out=out,
            points=points,
            model=model,
            lps=lps,
            params=params,
            series=series,
            engineering=engineering,
            rv_insertion=rv_insertion,
            light=light,
            cine=cine,
            keep_wall=keep_wall,
            name=name,
        ).summary
    print(headline(summary))
    print(f"Report: {out / 'report.html'}", flush=True)
    for finding in summary["findings"]:
        if finding["level"] == "serious":  # last, where it cannot scroll away
            print(f"{api.LABELS['serious']}: {finding['message']}", file=sys.stderr)
