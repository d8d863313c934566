"""One study's independent pieces of work, side by side. Results do not depend on the cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

MOST_THREADS = 2  # more would wait for Python's lock, and add to the peak memory
_SHARED = ContextVar("cores_are_shared", default=False)
Item = TypeVar("Item")
Value = TypeVar("Value")


@contextmanager
def on_one_core() -> Iterator[None]:
    """Within this block nothing runs side by side: other studies have the other cores."""
    token = _SHARED.set(True)
    try:
        yield
    finally:
        _SHARED.reset(token)


def thread_count() -> int:
    """1 on one core, within `on_one_core`, or with OMP_NUM_THREADS=1."""
    if _SHARED.get() or os.environ.get("OMP_NUM_THREADS") == "1":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_THREADS)


def in_threads(function: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
    """`map(function, items)`. The caller's thread draws the items, a few ahead of the results."""
    if (count := thread_count()) == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(count) as pool:
        pending: deque[Future[Value]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
