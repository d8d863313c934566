"""Atomic writes: a file is whole or absent, whenever the process dies."""

import hashlib
import json
import os
import re
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from vndm.core.errors import VndmError

PathLike = str | os.PathLike[str]

_LITTER = re.compile(
    r"\.DS_Store|\._.+|\.localized|\.directory|(eh)?thumbs\.db|desktop\.ini"
    r"|~\$.+|\.~lock\..+#|\.nfs[0-9a-f]+",  # of a file that is open in Office, or on NFS
    re.IGNORECASE,
)


def is_litter(name: str) -> bool:
    """Whether a file manager or the like left this file, and not the user."""
    return bool(_LITTER.fullmatch(name))


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turns a failure to write, replace or delete `path` into advice."""
    try:
        yield
    except OSError as error:
        advice = "Free some disk space or fix the folder's permissions"
        if isinstance(error, PermissionError):  # Windows locks an open file, and its folders
            advice = "Close any program that has it open, such as Excel, or fix its permissions"
        raise VndmError(
            f"Cannot write {path}: {error.strerror}. {advice}, then run again; earlier files are "
            "untouched."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content takes the file's place once the block has ended well."""
    partial = path.with_name(f".{path.name}.partial")
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            _even_if_read_only(partial.replace, path)
        finally:
            partial.unlink(missing_ok=True)


def replace_folder(folder: Path, new: Path) -> None:
    """Move `new` into the place of `folder`, which is left beside it for the caller to delete."""
    previous = new.with_name(f"{new.name}.previous")
    with writing_to(folder):
        try:
            if folder.exists():
                folder.rename(previous)
            new.rename(folder)
        finally:
            if previous.exists() and not folder.exists():
                previous.rename(folder)


def remove_file(path: Path) -> None:
    with writing_to(path), suppress(FileNotFoundError):
        _even_if_read_only(Path.unlink, path)


def remove_folder(path: Path) -> None:
    """As much of it as can be removed."""

    def again(_: object, inner: str, __: object) -> None:
        with suppress(OSError):
            _even_if_read_only(Path.unlink, Path(inner))

    shutil.rmtree(path, onerror=again)


def _even_if_read_only(change: Callable[[Path], object], path: Path) -> None:
    """Windows neither deletes nor replaces a read-only file, as DVC's hard links are."""
    try:
        change(path)
    except PermissionError:
        if not path.is_file() or (mode := path.stat().st_mode) & stat.S_IWUSR:
            raise
        path.chmod(mode | stat.S_IWUSR)
        change(path)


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
