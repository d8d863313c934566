"""The output folder, and the record of which subjects in it are finished and from what."""

import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from vndm.cohort.inputs import files_in
from vndm.cohort.job import Job, Outcome
from vndm.core.errors import VndmError
from vndm.core.files import digest, write_json

TABLES = ("subjects.csv", "segments.csv", "index.html")
RESULTS, RECORDS = "subjects", ".cohort"
_LEFT_BY_A_KILL = re.compile(r"\..+\.\w{8}")  # where `recover` builds a result


@dataclass(frozen=True)
class Store:
    out: Path

    def result(self, name: str) -> Path:
        return self.out / RESULTS / name

    def _record(self, name: str) -> Path:
        return self.out / RECORDS / f"{name}.json"

    def is_finished(self, job: Job) -> bool:
        try:
            record = json.loads(self._record(job.name).read_bytes())
            if record["recipe"] != job.recipe() or not self._is_whole(job.name, record):
                return False
            if record["file_times"] == (file_times := job.file_times()):
                return True
            if record["contents"] != job.contents():
                return False
        except (OSError, ValueError, KeyError, TypeError):
            return False
        write_json(self._record(job.name), record | {"file_times": file_times})
        return True

    def _is_whole(self, name: str, record: dict) -> bool:
        sizes = ((self.result(name) / file).stat().st_size for file in record["sizes"])
        return list(sizes) == list(record["sizes"].values()) and record["figures"] == self._figures(
            name
        )

    def _figures(self, name: str) -> str:
        files = (self.result(name) / file for file in ("summary.json", "segments.csv"))
        return digest(*files)

    def finish(self, job: Job, outcome: Outcome) -> None:
        """Written last, so a subject that has a record has all its files."""
        folder = self.result(job.name)
        record = {
            "recipe": job.recipe(),
            "file_times": outcome.file_times,
            "contents": outcome.contents,
            "figures": self._figures(job.name),
            "sizes": {f.relative_to(folder).as_posix(): f.stat().st_size for f in files_in(folder)},
        }
        write_json(self._record(job.name), record)

    def prepare(self, names: list[str]) -> None:
        """An earlier result stays until its successor is whole, but tables that show it go."""
        for table in TABLES if names else ():
            (self.out / table).unlink(missing_ok=True)
        for name in names:
            try:
                json.loads((self.result(name) / "summary.json").read_bytes())
            except (OSError, ValueError):  # `recover` would not know the folder for its own
                self.forget(name)

    def forget(self, name: str) -> None:
        """Remove a result that no longer fits its inputs, but no file that the user put in it."""
        try:
            sizes = json.loads(self._record(name).read_bytes())["sizes"]
        except (OSError, ValueError, KeyError, TypeError):
            return
        folder = self.result(name)
        for file in list(files_in(folder)):
            written = sizes.get(file.relative_to(folder).as_posix())
            corrected = file.name == "tags.csv" and file.stat().st_size != written
            if written is not None and not corrected:
                file.unlink()
        for inner in [*sorted(folder.rglob("*"), reverse=True), folder]:
            if inner.is_dir() and not any(inner.iterdir()):
                inner.rmdir()
        self._record(name).unlink()


@contextmanager
def open_store(out: Path) -> Iterator[Store]:
    taken = [name for name in (*TABLES, RESULTS) if (out / name).exists()]
    if taken and not (out / RECORDS).is_dir():
        raise VndmError(f"{out} holds {taken[0]}, which would be lost. Give --out a new folder.")
    for name in (RECORDS, RESULTS):
        (out / name).mkdir(parents=True, exist_ok=True)
    lock = FileLock(out / RECORDS / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise VndmError(f"Another `vndm cohort` is writing to {out}. Wait for it to end.") from None
    try:
        for path in (out / RESULTS).iterdir():
            if _LEFT_BY_A_KILL.fullmatch(path.name):
                shutil.rmtree(path, ignore_errors=True)
        yield Store(out.absolute())
    finally:
        lock.release()
