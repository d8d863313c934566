"""Savings for a process that is all ours. A user's program that imports vndm gets none of them."""

import atexit
import ctypes
import gc
import os
import platform

# Of glibc's mallopt: arrays up to 8 MB come from the heap, which keeps what is freed.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
KEPT_BYTES, LARGEST_FROM_HEAP = 256 << 20, 8 << 20
OBJECTS_PER_COLLECTION = 30_000


def tune_memory() -> None:
    # By default, the collector searches the imported libraries' objects over and over.
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    if platform.libc_ver()[0] == "glibc":  # the kernel would zero new pages for every large array
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_THRESHOLD, LARGEST_FROM_HEAP)
        libc.mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)
        libc.mallopt(M_ARENA_MAX, 1)  # or each thread would keep a heap of its own


def prepare_for_studies() -> None:
    """To be called before NumPy loads."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a fit uses one; idle ones spin
    tune_memory()
