"""The files that one subject is recovered from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Inputs:
    mask: Path | None  # None if the wall is to be found in the scan
    tags: Path
    options: dict[str, Any]  # further keywords of `recover`
    watched: list[Path]  # every file and folder that the result depends on
