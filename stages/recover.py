"""Recover one of the `studies` in params.yaml: python -m stages.recover NAME."""

import sys
from pathlib import Path

from vndm.core import folders, plain_errors
from vndm.paper import load_params
from vndm.study import recover


def main(name: str) -> None:
    study = load_params().studies[name]
    folder = Path(study.dir)
    recover(
        study.mask_file,
        folder / (study.scan or study.tags),
        out=folders.RECOVER / name,
        points=study.points and folder / study.points,
        model=study.model and folder / study.model,
        lps=study.lps,
        params="params.yaml",
        series=study.series,
        engineering=study.engineering,
        rv_insertion=study.rv_insertion,
        cine=study.cine,
        keep_wall=study.keep_wall,
        name=name,
    )


if __name__ == "__main__":
    with plain_errors():
        main(sys.argv[1])
