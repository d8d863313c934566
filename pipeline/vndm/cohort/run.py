"""Recovering the subjects that are not finished yet, whatever becomes of any one of them."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from joblib import cpu_count
from tqdm import tqdm

from vndm.cohort.cluster import SUBMITTED_AHEAD, connect
from vndm.cohort.exclusions import read_exclusions, start_exclusions
from vndm.cohort.finding import Patterns, find_inputs
from vndm.cohort.index import write_index
from vndm.cohort.job import Job, Outcome, Recover, code_of, recover_study, unreadable
from vndm.cohort.local import Outcomes, run_locally
from vndm.cohort.store import Store, open_store
from vndm.cohort.subjects import CohortSubject
from vndm.cohort.tables import CohortTables
from vndm.core.errors import VndmError
from vndm.core.files import remove_folder
from vndm.scans.sources import is_scan

DIED = "Its worker died, also when it ran alone. It may need more memory than the machine has."


@dataclass(frozen=True)
class Plan:
    options: dict[str, Any] = field(default_factory=dict)  # keywords of `recover`
    patterns: Patterns = Patterns()
    processes: int | None = None
    scheduler: str | None = None
    recover: Recover = recover_study


def run_cohort(subjects: list[CohortSubject], out: Path, plan: Plan) -> dict[str, str]:
    """Write every result and the tables. Returns the reason for each subject that failed."""
    # The cluster comes first: a wrong address should cost no earlier result.
    workers = connect(plan.scheduler) if plan.scheduler else nullcontext(run_locally)
    width = SUBMITTED_AHEAD if plan.scheduler else plan.processes or cpu_count()
    with workers as run, open_store(out) as store:
        exclusions = read_exclusions(out, [(one.subject, one.visit) for one in subjects])
        jobs, failures, sources = _pending(subjects, store, plan)
        store.prepare([job.name for job in jobs])
        done = len(subjects) - len(jobs) - len(failures)
        print(f"{len(subjects)} subjects: {len(jobs)} to do, {done} already done", flush=True)
        with closing(_with_second_tries(run, jobs, width, store)) as outcomes:
            for job, outcome in tqdm(
                outcomes, "cohort", len(jobs), unit="subject", disable=not jobs
            ):
                if reason := outcome.reason or _finish(store, job, outcome):
                    failures[job.name] = reason
                    tqdm.write(f"{job.name} failed: {reason}")
                remove_folder(job.staging)
        if len(failures) < len(subjects):  # otherwise a flag is wrong, which should cost no result
            for name in failures:
                with suppress(VndmError):  # a file is open; the tables say that it failed
                    store.forget(name)
        table = CohortTables(subjects, failures, sources, store, exclusions)
        table.write()
        start_exclusions(out)
        write_index(table)
    return failures


def _finish(store: Store, job: Job, outcome: Outcome) -> str:
    """Why the result could not be put in place, if so."""
    try:
        store.finish(job, outcome)
    except (VndmError, OSError) as error:
        return unreadable(error) if isinstance(error, OSError) else str(error)
    return ""


def _pending(
    subjects: list[CohortSubject], store: Store, plan: Plan
) -> tuple[list[Job], dict[str, str], dict[str, str]]:
    """The jobs to do, why other subjects have none, and whether each has a scan or a table."""
    jobs, failures, sources, code = [], {}, {}, code_of(plan.recover)
    for subject in tqdm(subjects, "finding files", delay=2, leave=False, disable=None):
        name = subject.name
        try:
            inputs = find_inputs(subject, plan.patterns)
            sources[name] = "scan" if is_scan(inputs.tags) else "table"
        except (VndmError, OSError) as error:
            failures[name] = unreadable(error) if isinstance(error, OSError) else str(error)
            tqdm.write(f"{name} failed: {failures[name]}")
            continue
        options = plan.options | inputs.options
        if sources[name] == "table" and "series" not in inputs.options:
            options.pop("series", None)
        if inputs.mask:
            options.pop("cine", None)
        job = Job(name, inputs, options, plan.recover, code, store.staging(name))
        if not store.is_finished(job):
            jobs.append(job)
    return jobs, failures, sources


def _with_second_tries(
    run: Callable[[Iterable[Job], int], Outcomes], jobs: list[Job], width: int, store: Store
) -> Generator[tuple[Job, Outcome], None, None]:
    """A worker may die of another subject's hunger for memory, so its own is tried again alone."""
    died = []
    with closing(run(jobs, width)) as outcomes:
        for job, outcome in outcomes:
            if outcome:
                yield job, outcome
            else:
                remove_folder(job.staging)
                died.append(replace(job, staging=store.staging(job.name)))
    with closing(run(died, 1)) as outcomes:
        for job, outcome in outcomes:
            yield job, outcome or Outcome(DIED)
