"""Workers on this machine. Each has its own pipe, so that one's death costs only its subject."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from types import ModuleType
from typing import Any

from tqdm import tqdm

from vndm.cohort.job import Job, Outcome, run_job
from vndm.core.process import prepare_for_studies

# Each job with its outcome, or with None where its worker died.
Outcomes = Generator[tuple[Job, Outcome | None], None, None]


@contextmanager
def _no_main_script() -> Iterator[None]:
    """A spawned worker would run the caller's script again, and with it the cohort."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,))
        with _no_main_script():
            self.process.start()
        theirs.close()

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def run_locally(jobs: Iterable[Job], width: int) -> Outcomes:
    waiting, idle = iter(jobs), list[_Worker]()
    busy: dict[Any, tuple[_Worker, Job]] = {}
    try:
        while True:
            while len(busy) < width and (job := next(waiting, None)):
                worker = idle.pop() if idle else _Worker()
                busy[worker.pipe] = (worker, job)
                with suppress(OSError):  # a dead worker shows when its answer is read
                    worker.pipe.send(job)
            if not busy:
                return
            worker, job = busy.pop(wait(list(busy))[0])
            try:
                outcome = worker.pipe.recv()
                idle.append(worker)
            except (EOFError, OSError):
                outcome = None
                worker.stop()
            yield job, outcome
    finally:
        for worker in [*idle, *(worker for worker, _ in busy.values())]:
            worker.stop()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the command stops its workers
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a stopped worker would leak
    threading.Thread(target=_end_with_parent, daemon=True).start()
    prepare_for_studies()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(run_job(pipe.recv()))


def _end_with_parent() -> None:
    """A worker left by a killed command could write over the next run's results."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
