"""Savings for a process that is all ours. A user's program that imports vndm gets none of them."""

import atexit
import ctypes
import gc
import os
import platform

# Of glibc's mallopt: arrays up to 32 MB come from the heap, which keeps what is freed.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
KEPT_BYTES, LARGEST_FROM_HEAP = 256 << 20, 32 << 20
LARGEST_IN_STUDY = 8 << 20  # larger ones leave gaps that put a whole scan over 700 MB
OBJECTS_PER_COLLECTION = 30_000


def tune_memory() -> None:
    # By default, the collector searches the imported libraries' objects over and over.
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    # The kernel would zero new pages for every large array.
    _mallopt(M_MMAP_THRESHOLD, LARGEST_FROM_HEAP)
    _mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)


def prepare_for_studies() -> None:
    """To be called before NumPy loads."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a fit uses one; idle ones spin
    tune_memory()
    _mallopt(M_MMAP_THRESHOLD, LARGEST_IN_STUDY)
    _mallopt(M_ARENA_MAX, 1)  # or each thread would keep a heap of its own


def _mallopt(option: int, value: int) -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(option, value)
