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
    more: tuple[Path, ...] = ()  # further parts of the scan

    @property
    def source(self) -> Path | list[Path]:
        """What `recover` takes as its `tags`."""
        return [self.tags, *self.more] if self.more else self.tags
