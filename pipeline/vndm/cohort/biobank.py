"""UK Biobank's downloads: a ZIP for each participant, field and visit, in any folders."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

ARCHIVE = re.compile(r"(?P<participant>\d+)_(?P<field>2\d{4})_(?P<visit>\d)_\d+\.zip", re.I)
FIELDS = ("20209", "20211")  # the short-axis cine, and the tagged slices

Visit = tuple[str, str]  # the participant, and Biobank's instance


@dataclass(frozen=True)
class Download:
    """The archives of each visit that vndm reads, and the subfolders that only hold archives."""

    visits: dict[Visit, tuple[Path, ...]]
    folders: set[Path]

    def of_participant(self, participant: str, visit: str) -> dict[str, tuple[Path, ...]]:
        """The archives by visit: of the given one, or of all if that is empty."""
        # pandas writes 2.0 in a column of whole numbers that has a gap.
        participant, visit = participant.removesuffix(".0"), visit.removesuffix(".0")
        keys = [(participant, one) for one in ([visit] if visit else "0123456789")]
        return {key[1]: self.visits[key] for key in keys if key in self.visits}


def find_download(root: Path) -> Download:
    """The archives in `root` and its subfolders, but for a folder that is one visit's own."""
    archives = {
        path: name
        for pattern in ("*", "*/*")
        for path in sorted(root.glob(f"{pattern}_2????_?_*"))
        if (name := ARCHIVE.fullmatch(path.name))
    }
    visits_in, folders_of = defaultdict(set), defaultdict(set)
    for path, name in archives.items():
        visits_in[path.parent].add(name.group("participant", "visit"))
        folders_of[name.group("participant", "visit")].add(path.parent)
    visits, folders = defaultdict(list), set()
    for path, name in archives.items():
        key, folder = (name["participant"], name["visit"]), path.parent
        alone = len(visits_in[folder]) == len(folders_of[key]) == 1
        if alone and folder != root and name["field"] not in folder.name.split("_"):
            continue
        folders.add(folder)
        if name["field"] in FIELDS:
            visits[key].append(path)
    return Download({key: tuple(visits[key]) for key in sorted(visits)}, folders)
