"""The `vndm` command. Each command imports what it needs, so that `--help` is quick."""

import logging
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from vndm.core.command import plain_errors
from vndm.core.errors import VndmError

app = typer.Typer(
    help="3D heart wall motion and strain from tagged MRI. For research use.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
Params = Annotated[
    Path | None, Option(help="A YAML file whose preprocess.masks settle ambiguous masks.")
]


@app.command()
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


@app.command()
def check(
    folder: Annotated[Path, Argument(help="A folder or ZIP archive of masks.")],
    csv: Annotated[Path | None, Option(help="Also write the findings to this file.")] = None,
    params: Params = None,
) -> None:
    """Show how a cohort would be read, and every problem in it. Uses ./params.yaml if present."""
    import pandas as pd

    from vndm.core.files import write_text
    from vndm.masks.check import COLUMNS, check_cohort
    from vndm.masks.settings import load_mask_settings
    from vndm.tags.tables import as_text

    with plain_errors():
        params = params or (Path("params.yaml") if Path("params.yaml").exists() else None)
        rows = check_cohort(folder, load_mask_settings(params))
        for row in sorted(rows, key=lambda row: row["status"]):
            volumes = "EDV {edv_ml}, ESV {esv_ml}, wall {wall_ml} ml; " if "edv_ml" in row else ""
            print(("{subject}: {status}: " + volumes + "{note}").format(**row))
        usable = sum(row["status"] == "ok" for row in rows)
        print(f"{usable} of {len(rows)} subjects are usable.")
        if csv:
            table = pd.DataFrame(rows, columns=list(COLUMNS))
            table[["subject", "note"]] = table[["subject", "note"]].map(as_text)
            write_text(csv, table.to_csv(index=False, lineterminator="\n"))
        if not usable:
            raise VndmError("No subject is usable; the reasons are above.")


@app.command()
def init(folder: Annotated[Path, Argument(help="A new or empty folder.")]) -> None:
    """Make a workspace in which `dvc repro` runs the whole pipeline."""
    from vndm.workspace import init_workspace

    with plain_errors():
        init_workspace(folder)
    print(
        f"Edit {folder / 'params.yaml'}, then run `dvc repro` there with this environment active."
    )


@app.command()
def example(folder: Annotated[Path, Argument(help="Where to write the study.")]) -> None:
    """Write a small simulated study, with its true motion, to try `recover` on."""
    from vndm.core.settings import read_yaml
    from vndm.settings.params import parse_params
    from vndm.study.example import write_example
    from vndm.workspace import TEMPLATE

    with plain_errors():
        write_example(folder, parse_params(read_yaml(TEMPLATE / "params.yaml")))
    print(f"Try: vndm recover {folder}/ed_mask.nii.gz {folder}/tags.csv --out {folder}/result")
