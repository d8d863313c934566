"""Atomic writes: a file is whole or absent, whenever the process dies."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from vndm.core.errors import VndmError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content takes the file's place once the block has ended well."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise VndmError(
            f"Cannot write {path}: {error.strerror}. Free some disk space or fix the folder's "
            "permissions, then run again; earlier files are untouched."
        ) from error


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as stream:
        stream.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise VndmError(f"Cannot read {path} ({error}). Run `dvc repro` to rebuild it.") from error


def digest(*parts: Path | bytes | str) -> str:
    """A short hash of texts, bytes and the contents of files."""
    total = hashlib.sha256()
    for part in parts:
        content = part.read_bytes() if isinstance(part, Path) else part
        encoded = content.encode() if isinstance(content, str) else content
        total.update(hashlib.sha256(encoded).digest())
    return total.hexdigest()[:16]


def file_digest(path: Path) -> str:
    """For a file that may not fit in memory."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def stable_seed(*parts: object) -> int:
    """A seed that depends on these values alone, not on which other subjects exist."""
    return int(digest(*map(str, parts)), 16)
