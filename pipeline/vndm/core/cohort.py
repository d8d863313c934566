"""A stage's output folder: one file per subject, and a list of who is in and who is out."""

from dataclasses import dataclass
from pathlib import Path

from vndm.core.errors import VndmError
from vndm.core.files import read_json, write_json

SPLITS = ("train", "validation", "test")


@dataclass(frozen=True)
class Cohort:
    folder: Path
    splits: dict[str, str]
    rejected: dict[str, str]

    @classmethod
    def read(cls, folder: Path) -> "Cohort":
        listing = read_json(folder / "cohort.json")
        return cls(folder, listing["splits"], listing["rejected"])

    def write(self) -> None:
        write_json(self.folder / "cohort.json", {"splits": self.splits, "rejected": self.rejected})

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
        """The cohort of the next stage, without the subjects that it rejected."""
        kept = {name: split for name, split in self.splits.items() if name not in rejected}
        return Cohort(folder, kept, self.rejected | rejected)
