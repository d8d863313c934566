"""Workers of a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from vndm.cohort.job import Job, run_job
from vndm.cohort.local import Outcomes
from vndm.core.errors import VndmError

# Enough for the scheduler to keep a large cluster busy, and few enough to bound the memory.
SUBMITTED_AHEAD = 2000


@contextmanager
def connect(address: str) -> Iterator[Callable[[Iterable[Job], int], Outcomes]]:
    try:
        from distributed import Client
    except ImportError:
        raise VndmError(
            "--scheduler needs Dask. Install vndm with its extra: vndm[dask]."
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise VndmError(
            f"No Dask scheduler answers at {address}. Start one, and give the address that it "
            "prints, such as tcp://127.0.0.1:8786."
        ) from error
    with client:
        if not client.nthreads():
            print("The cluster has no workers yet. Waiting for them.", flush=True)
        yield partial(_run, client)


def _run(client: Any, jobs: Iterable[Job], width: int) -> Outcomes:
    from distributed import KilledWorker, as_completed

    waiting, running, finished = iter(jobs), {}, as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for job in islice(waiting, count):
            # Wrapped, since Dask would take a dataclass apart to look for tasks in it.
            future = client.submit(partial(run_job, job), pure=False)
            running[future.key] = job
            finished.add(future)

    submit(width)
    for future in finished:
        try:
            outcome = future.result()
        except KilledWorker:
            outcome = None
        except Exception as error:  # `run_job` raises nothing, so this is the cluster's
            raise VndmError(
                f"The cluster failed ({type(error).__name__}). Check that its scheduler runs and "
                "that its workers have this vndm, then run the same command to go on."
            ) from error
        yield running.pop(future.key), outcome
        future.release()
        submit(1)
