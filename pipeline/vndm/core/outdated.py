"""Stopping a stage of a 0.1.0 workspace before it fails on an import."""

import sys
from pathlib import Path

# Only release 0.1.0 had this file, and it listed it in every workspace's dvc.yaml.
OLD_DEPENDENCY = b"vndm/settings/hearts.py"


def stop_outdated_stage() -> None:
    stages = getattr(sys.modules.get("stages"), "__file__", None)
    if not stages or not (pipeline := Path(stages).parents[1] / "dvc.yaml").is_file():
        return
    if OLD_DEPENDENCY in pipeline.read_bytes().replace(b"\\", b"/"):
        sys.exit(
            "Error: this workspace was made by vndm 0.1.0. Run `vndm upgrade` in it; that "
            "keeps params.yaml, your data and the stages that you edited."
        )
