"""The work on one subject, as a worker on any machine does it."""

import inspect
import io
import json
import threading
from collections.abc import Callable
from contextlib import redirect_stderr
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from vndm import __version__
from vndm.cohort.inputs import Inputs
from vndm.core.archives import files_in
from vndm.core.code import code_digest
from vndm.core.errors import VndmError
from vndm.core.files import digest, file_digest
from vndm.core.threads import on_one_core

Recover = Callable[..., Any]
# A recovery sets thread limits and warning filters, which belong to the whole process.
_ONE_AT_A_TIME = threading.Lock()


def recover_study(mask: Path | None, tags: Path | list[Path], out: Path, **options: Any) -> None:
    from vndm.study.api import recover  # only workers need to load it

    recover(mask, tags, out=out, name=out.name, **options)


@cache
def code_of(recover: Recover) -> str:
    return digest(__version__, code_digest([Path(inspect.getfile(recover)).resolve()]))


@dataclass(frozen=True)
class Job:
    name: str
    inputs: Inputs
    options: dict[str, Any]  # keywords of `recover`, the subject's own among them
    recover: Recover
    code: str
    # The worker writes only here, and the command moves the result into place. So a worker that
    # outlives its command changes no result. Each attempt has a folder of its own.
    staging: Path

    @property
    def out(self) -> Path:
        return self.staging / self.name

    def _files(self) -> list[Path]:
        paths = [value for value in self.options.values() if isinstance(value, Path)]
        roots = dict.fromkeys([*self.inputs.watched, *paths])
        return [file for root in roots for file in files_in(root)]

    def recipe(self) -> str:
        """All that the result depends on but the files' bytes. A cohort may be moved."""
        chosen = {"mask": self.inputs.mask, "tags": self.inputs.source} | self.options
        return digest(self.code, json.dumps(chosen, sort_keys=True, default=lambda p: p.name))

    def file_times(self) -> str:
        """While this stays the same, the files need not be read to know that they are."""
        stats = ((file, file.stat()) for file in self._files())
        return digest(repr([(f, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for f, s in stats]))

    def contents(self) -> str:
        return digest(*(f"{file.name!a}{file_digest(file)}" for file in self._files()))


@dataclass(frozen=True)
class Outcome:
    reason: str = ""  # why it failed
    file_times: str = ""
    contents: str = ""
    sizes: dict[str, int] = field(default_factory=dict)  # of the files written


def sizes_in(folder: Path) -> dict[str, int]:
    return {f.relative_to(folder).as_posix(): f.stat().st_size for f in files_in(folder)}


def run_job(job: Job) -> Outcome | None:
    """Never raises, since one subject must not stop the others. None if it killed a worker."""
    try:
        # Warnings are in the result; on the terminal, nobody could tell whose they are.
        with _ONE_AT_A_TIME, on_one_core(), redirect_stderr(io.StringIO()):
            return _recover(job)
    except VndmError as error:
        return Outcome(str(error))
    except OSError as error:
        return Outcome(unreadable(error))
    except (Exception, SystemExit) as error:  # its text could quote a DICOM header
        return Outcome(
            f"An unexpected {type(error).__name__}. Run `vndm recover` on this subject to see "
            "where, and report it."
        )


def unreadable(error: OSError) -> str:
    return f"{error.strerror or type(error).__name__}. Check permissions and the free disk space."


def _recover(job: Job) -> Outcome | None:
    if code_of(job.recover) != job.code:
        raise VndmError("The worker has other vndm code. Install the same there, and restart it.")
    if not (job.staging.parent.is_dir() and job.inputs.tags.exists()):
        raise VndmError("The worker cannot see the files. Use folders that all machines share.")
    try:
        job.staging.mkdir()
    except FileExistsError:  # Dask would hand it to one worker after another: `allowed-failures`
        return None
    before = Outcome("", job.file_times(), job.contents())
    job.recover(job.inputs.mask, job.inputs.source, out=job.out, **job.options)
    if job.file_times() != before.file_times:
        raise VndmError("Its files changed while it was being recovered. Run the command again.")
    return replace(before, sizes=sizes_in(job.out))
