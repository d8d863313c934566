"""`vndm example`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vndm.core.command import plain_errors


def example(
    folder: Annotated[Path, Argument(help="Where to write the study.")],
    per_group: Annotated[
        int | None,
        Option(min=1, help="Write two groups of this many subjects at two visits, for a cohort."),
    ] = None,
) -> None:
    """Write a small simulated scan, mask and tag table, with their true motion."""
    from vndm.core.settings import read_yaml
    from vndm.paper.params import parse_params
    from vndm.simulation.example import write_example
    from vndm.simulation.example_cohort import MANIFEST, write_example_cohort
    from vndm.workspace import TEMPLATE

    with plain_errors():
        params = parse_params(read_yaml(TEMPLATE / "params.yaml"))
        if per_group:
            write_example_cohort(folder, params, per_group)
            print(f"Try: vndm cohort {folder / MANIFEST} --out results")
        else:
            write_example(folder, params)
            print(f"Try: vndm recover {folder}/scan --out {folder}/result")
