"""What `vndm.recover` and `vndm.load` return."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from vndm.core.files import PathLike
from vndm.core.findings import LABELS
from vndm.reporting.destination import check_destination
from vndm.reporting.outputs import write_result
from vndm.reporting.result import StudyResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HEADLINE = (
    ("EF", "ef_percent", "{:.0f} %"),
    ("peak Ecc", "peak_ecc", "{:.3f}"),
    ("Ell", "peak_ell", "{:.3f}"),
    ("Err", "peak_err", "{:.3f}"),
    ("twist", "peak_twist_deg", "{:.1f} deg"),
)


def headline(summary: dict[str, Any]) -> str:
    return ", ".join(
        f"{label} {'unknown' if summary.get(key) is None else form.format(summary[key])}"
        for label, key, form in HEADLINE
    )


class Recovery(ABC):
    """One study's motion and strain. docs/python.md describes it.

    Data frames: `curves`, `levels`, `segments`, `strain`, `slices`, `points` and `tags`. Arrays:
    `trajectory`, `reference` and `times_ms`. `summary` is the content of summary.json.
    """

    if TYPE_CHECKING:  # what the methods here read; subclasses have them as fields or properties

        @property
        def summary(self) -> dict[str, Any]: ...
        @property
        def strain(self) -> pd.DataFrame: ...
        @property
        def segments(self) -> pd.DataFrame: ...
        @property
        def curves(self) -> pd.DataFrame: ...

    def save(self, folder: PathLike, light: bool = False) -> None:
        """Write the result's files to a folder that is new, empty or an earlier result."""
        check_destination(Path(folder), [])
        self._write(Path(folder), light)

    @abstractmethod
    def _write(self, folder: Path, light: bool) -> None: ...

    def plot_bullseye(self, measure: str = "ecc", ax: "Axes | None" = None) -> "Axes":
        """A column of `strain` at end systole, or a column of `segments`, by AHA segment."""
        from vndm.reporting.plots import plot_bullseye  # matplotlib is slow to load

        return plot_bullseye(self.summary, self.strain, self.segments, measure, ax)

    def plot_curves(
        self,
        measure: str = "ecc",
        segments: int | Iterable[int] = (),
        regions: str | Iterable[str] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """A column of `curves` over the cycle with its 95 % band, for `regions` and `segments`.

        By default the region is `global`; for rotation, the three levels.
        """
        from vndm.reporting.plots import plot_curves

        return plot_curves(self.summary, self.curves, self.strain, measure, segments, regions, ax)

    def __repr__(self) -> str:
        summary = self.summary
        lines = [f"<Recovery: {self.strain['frame'].nunique()} frames; {headline(summary)}"]
        for level in ("serious", "warning"):
            codes = (one["code"] for one in summary.get("findings", []) if one["level"] == level)
            if text := ", ".join(dict.fromkeys(codes)):
                lines.append(f"{LABELS[level]}: {text}")
        return "\n ".join(lines) + ">"


class NewRecovery(StudyResult, Recovery):
    """Straight from a fit."""

    def _write(self, folder: Path, light: bool) -> None:
        write_result(self, folder, self.title, light)
