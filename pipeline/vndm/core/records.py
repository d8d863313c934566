"""HDF5 files that state their kind, format version, units and frame."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vndm import __version__
from vndm.core.errors import VndmError
from vndm.core.files import write_bytes

if TYPE_CHECKING:
    import h5py

FORMAT_VERSION = 1


def stamp(kind: str, frame: str = "heart") -> dict[str, Any]:
    return {
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "units": "mm",
        "frame": frame,
        "vndm_version": __version__,
    }


def check_stamp(path: Path, found: Mapping[str, Any], kind: str) -> None:
    if f" {kind} " not in f" {found.get('kind')} ":  # one file may hold several kinds
        raise VndmError(f"{path}: expected a vndm '{kind}' file, found '{found.get('kind')}'.")
    if found["format_version"] > FORMAT_VERSION:
        raise VndmError(
            f"{path} has format version {found['format_version']}, but this vndm reads up to "
            f"{FORMAT_VERSION}. Upgrade vndm."
        )


def damaged(path: Path) -> VndmError:
    return VndmError(
        f"{path} is missing, truncated or damaged. If the pipeline made it, delete it and the "
        "stage's folder under .work/, then run `dvc repro` again."
    )


def write_record(path: Path, kind: str, content: Mapping[str, Any], frame: str = "heart") -> None:
    """Store arrays as datasets (floats in single precision) and scalars as attributes."""
    import h5py  # slow to load, and most importers want only `stamp`

    # Built in memory, because HDF5 does not recover from a full disk.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as record:
        record.attrs.update(stamp(kind, frame))
        for name, value in content.items():
            if not isinstance(value, np.ndarray):
                record.attrs[name] = value
            else:
                record[name] = value.astype(np.float32) if value.dtype.kind == "f" else value
    write_bytes(path, buffer.getvalue())


@contextmanager
def open_record(path: Path, kind: str) -> Iterator["h5py.File"]:
    """Open for lazy reading. No handle outlives the block, so worker processes are safe."""
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as record:
            check_stamp(path, record.attrs, kind)
            yield record
    except (OSError, KeyError) as error:
        raise damaged(path) from error


def read_record(path: Path, kind: str) -> dict[str, Any]:
    with open_record(path, kind) as record:
        content = dict(record.attrs)
        for name, dataset in record.items():
            content[name] = dataset[()].astype(float) if dataset.dtype.kind == "f" else dataset[()]
        return content
