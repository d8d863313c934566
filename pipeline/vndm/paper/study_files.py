"""An entry of `studies` in params.yaml."""

from pathlib import Path
from typing import Any, Self

from pydantic import field_validator, model_validator

from vndm.core.settings import Settings, require

USUAL_MASK = "ed_mask.nii.gz"


class StudyFiles(Settings):
    dir: str
    mask: str | None = USUAL_MASK
    tags: str = "tags.csv"
    points: str | None = None
    model: str | None = None
    lps: bool = False
    scan: str | None = None  # a folder or ZIP of DICOM, used in place of `tags`
    series: str | None = None
    engineering: bool = False
    rv_insertion: tuple[float, float, float] | None = None
    cine: str | None = None
    keep_wall: bool = False

    @property
    def mask_file(self) -> Path | None:
        """None if the wall is to be found in the scan. A mask that was named must exist."""
        if self.mask is None:
            return None
        path = Path(self.dir, self.mask)
        return path if not self.scan or "mask" in self.model_fields_set or path.exists() else None

    @field_validator("series", "cine", mode="before")
    @classmethod
    def _as_text(cls, series: Any) -> Any:
        """YAML reads `series: 5` as a number, and `[5, 6]` as a list."""
        names = series if isinstance(series, list) else [series]
        plain = names and all(type(name) in (int, str) for name in names)
        return ",".join(map(str, names)) if plain else series

    @model_validator(mode="after")
    def _within_dir(self) -> Self:
        names = (self.mask, self.tags, self.scan, self.points, self.model)
        files = [Path(name) for name in names if name]
        outside = any(file.is_absolute() or ".." in file.parts for file in files)
        require(not outside, "the files must lie within dir, which is what DVC watches")
        return self
