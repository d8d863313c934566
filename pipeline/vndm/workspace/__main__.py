"""Rewrite the checkout's dvc.yaml from the stages' imports: python -m vndm.workspace."""

import sys
from pathlib import Path

from vndm.workspace.pipeline import IN_CHECKOUT, depend_on_parts, read_pipeline, write_with_comments

if __name__ == "__main__":
    if not Path(IN_CHECKOUT).is_dir():
        sys.exit("Run this in a checkout of vndm. A workspace follows its imports by itself.")
    pipeline = read_pipeline(Path("dvc.yaml"))
    depend_on_parts(pipeline, Path.cwd())
    write_with_comments(Path("dvc.yaml"), pipeline)
