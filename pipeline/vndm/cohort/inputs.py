"""The files that one subject is recovered from."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Inputs:
    mask: Path
    tags: Path
    options: dict[str, Any]  # further keywords of `recover`
    watched: list[Path]  # every file and folder that the result depends on


def files_in(path: Path) -> Iterator[Path]:
    """In a fixed order, through links, and without the files that file managers leave."""
    if not path.is_dir():
        yield path
    seen = set()
    for folder, subfolders, names in os.walk(path, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders.sort()
        files = (Path(folder, n) for n in sorted(names) if n not in (".DS_Store", "Thumbs.db"))
        yield from filter(Path.is_file, files)
