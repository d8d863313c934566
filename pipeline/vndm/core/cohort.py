"""A stage's output folder: one file per subject, and a list of who is in and who is out."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from vndm.core.errors import VndmError
from vndm.core.files import read_json, write_json

SPLITS = ("train", "validation", "test")

# Does a stage's work for these subjects, and returns why it rejected some.
Attempt = Callable[[list[str]], dict[str, str]]


def first_usable(
    waiting: list[str], count: int, attempt: Attempt
) -> tuple[list[str], dict[str, str]]:
    """The first `count` subjects that are not rejected, or fewer, and the rejections on the way."""
    usable: list[str] = []
    rejected: dict[str, str] = {}
    while waiting and (missing := count - len(usable)):
        batch, waiting = waiting[:missing], waiting[missing:]
        rejected |= attempt(batch)
        usable += [name for name in batch if name not in rejected]
    return usable, rejected


@dataclass(frozen=True)
class Cohort:
    folder: Path
    splits: dict[str, str]
    rejected: dict[str, str]
    spares: list[str] = field(default_factory=list)  # in no split, until one has a gap

    @classmethod
    def read(cls, folder: Path) -> "Cohort":
        listing = read_json(folder / "cohort.json")
        return cls(folder, listing["splits"], listing["rejected"], listing.get("spares", []))

    def write(self) -> None:
        listing = {"splits": self.splits, "rejected": self.rejected, "spares": self.spares}
        write_json(self.folder / "cohort.json", listing)

    def file(self, subject: str) -> Path:
        return self.folder / f"{subject}.h5"

    def subjects(self, split: str) -> list[str]:
        names = [name for name, found in self.splits.items() if found == split]
        if not names:
            raise VndmError(
                f"No {split} subject is left; {self.folder / 'cohort.json'} says why. Add "
                "subjects, or change `split` or `exclude` under `scales` in params.yaml."
            )
        return names

    def passed_on(self, folder: Path, rejected: dict[str, str]) -> "Cohort":
        """The cohort of the next stage, without the subjects that it rejected, or spares."""
        kept = {name: split for name, split in self.splits.items() if name not in rejected}
        return Cohort(folder, kept, self.rejected | rejected)

    def after(self, attempt: Attempt, folder: Path, spares: int) -> "Cohort":
        """The cohort of the next stage, in which a spare takes each rejected subject's place.

        Nobody else changes split. Up to `spares` more go through the stage, for later gaps.
        """
        left = self.passed_on(folder, attempt(list(self.splits)))
        gaps = [split for name, split in self.splits.items() if name not in left.splits]
        usable, rejected = first_usable(self.spares, len(gaps) + spares, attempt)
        filled = dict(zip(usable, gaps, strict=False))
        for name, split in filled.items():
            print(f"{folder.name}: {name} fills a gap in the {split} set")
        splits = left.splits | filled
        if len(filled) < len(gaps):
            print(
                f"{folder.name}: too few spare subjects, so the split is {_sizes(splits)}, not "
                f"{_sizes(self.splits)}. To keep it whole, add masks, and set `subjects` and "
                "enough `spares` under scales.<scale>.preprocess."
            )
        return Cohort(folder, splits, left.rejected | rejected, usable[len(gaps) :])


def _sizes(splits: dict[str, str]) -> str:
    counts = Counter(splits.values())
    return " / ".join(str(counts[split]) for split in SPLITS)
