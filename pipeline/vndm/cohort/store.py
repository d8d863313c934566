"""The output folder, and the record of which subjects in it are finished and from what."""

import errno
import json
import re
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from vndm.cohort.job import Job, Outcome, sizes_in
from vndm.core.archives import files_in
from vndm.core.errors import VndmError
from vndm.core.files import digest, remove_file, remove_folder, replace_folder, write_json
from vndm.reporting.destination import DIGESTS, check_destination, is_ours, starts_with

TABLES = ("subjects.csv", "segments.csv", "levels.csv", "curves.csv", "index.html")
# Users of earlier releases had to make these themselves.
LATER_TABLES = {
    "levels.csv": b"subject,region,es_ecc,es_ecc_sd,",
    "curves.csv": b"subject,region,frame,time_ms,ecc,",
}
RESULTS, RECORDS = "subjects", ".cohort"
_STAGING = re.compile(r"\..+\.\w{8}")  # see `Store.staging`
# NFS may show another machine's files only once its cache expires: `acdirmax`, by default 60 s.
LATE_FILES_S = 90.0


@dataclass(frozen=True)
class Store:
    out: Path

    def result(self, name: str) -> Path:
        return self.out / RESULTS / name

    def staging(self, name: str) -> Path:
        return self.out / RESULTS / f".{name}.{secrets.token_hex(4)}"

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
        """The record is written last, so a subject that has one has all its files."""
        _await_files(job.out, outcome.sizes)
        check_destination(self.result(job.name), job.inputs.watched)
        replace_folder(self.result(job.name), job.out)
        record = {
            "recipe": job.recipe(),
            "file_times": outcome.file_times,
            "contents": outcome.contents,
            "figures": self._figures(job.name),
            "sizes": outcome.sizes,
        }
        write_json(self._record(job.name), record)

    def prepare(self, names: list[str]) -> None:
        """An earlier result stays until its successor is whole, but tables that show it go."""
        for table in TABLES if names else ():
            remove_file(self.out / table)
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
        # Those by which the rest is known as ours go last, in case one cannot be deleted.
        marks = ("summary.json", *DIGESTS.values())
        for file in sorted(files_in(folder), key=lambda file: file.name in marks):
            written = sizes.get(file.relative_to(folder).as_posix())
            corrected = file.name in DIGESTS and not is_ours(folder, file.name)
            if written is not None and not corrected:
                remove_file(file)
        for inner in [*sorted(folder.rglob("*"), reverse=True), folder]:
            if inner.is_dir() and not any(inner.iterdir()):
                inner.rmdir()
        self._record(name).unlink()


def _await_files(folder: Path, sizes: dict[str, int]) -> None:
    deadline = time.monotonic() + LATE_FILES_S
    while True:
        with suppress(OSError):
            if sizes_in(folder).items() >= sizes.items():
                return
        if time.monotonic() > deadline:
            raise VndmError(
                f"Its worker's files did not appear here within {LATE_FILES_S:.0f} s. Give --out "
                "a folder that all machines share."
            )
        time.sleep(0.2)


@contextmanager
def open_store(out: Path) -> Iterator[Store]:
    taken = [name for name in (*TABLES, RESULTS) if (out / name).exists()]
    if taken and not (out / RECORDS).is_dir():
        raise VndmError(f"{out} holds {taken[0]}, which would be lost. Give --out a new folder.")
    for name, start in LATER_TABLES.items():
        if (out / name).is_file() and not starts_with(out / name, start):
            raise VndmError(f"{out} holds a {name} of your own, which would be lost. Rename it.")
    for name in (RECORDS, RESULTS):
        (out / name).mkdir(parents=True, exist_ok=True)
    with _locked(out):
        for path in (out / RESULTS).iterdir():
            if _STAGING.fullmatch(path.name):  # left by a run that was stopped
                remove_folder(path)
        yield Store(out.resolve())


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    # A soft lock would outlive a killed run, and then block the run that is to go on.
    lock = FileLock(out / RECORDS / "lock", timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise VndmError(f"Another `vndm cohort` is writing to {out}. Wait for it to end.") from None
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        print(f"Warning: {out} has no file locks. Start no second run on it.", file=sys.stderr)
    try:
        yield
    finally:
        lock.release()
