"""Writes a file whole or not at all, and leaves its owner and its protection as they were."""

import io
import os
import shutil
import uuid
from pathlib import Path
from typing import IO

from qavg.exceptions import ArgumentError


def write_all(stream: IO[bytes], content: bytes) -> None:
    """An unbuffered stream may take only a part, as on a full disk, and raises when asked again."""
    rest = memoryview(content)
    while len(rest):
        count = stream.write(bytes(rest) if len(rest) < len(content) else content)
        if count is None and not isinstance(stream, io.RawIOBase):  # it does not count
            break
        if not count:
            raise OSError(
                f"The file took only {len(content) - len(rest):,} of {len(content):,} bytes."
            )
        rest = rest[count:]
    if hasattr(stream, "flush"):
        stream.flush()


def replace_file(path: Path, content: bytes) -> None:
    """A new file takes the old one's place if it can be its equal; or else that is refilled."""
    if path.exists() and not path.is_file():
        raise ArgumentError(f"{str(path)!r} is not a file. Give a file's name, such as 'fit.qavg'.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to save in; make it.")
    if not path.exists():
        _swap_in(path, content, None)
        return
    path.open("ab").close()  # raises if the file is write-protected
    old = path.stat()
    if old.st_nlink > 1:  # its other names must get the new model too
        _refill(path, content)
        return
    try:
        _swap_in(path, content, old)
    except PermissionError:  # for the folder, or for the file's owner or group
        _refill(path, content)


def _swap_in(path: Path, content: bytes, old: os.stat_result | None) -> None:
    unfinished = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(unfinished, "xb", opener=None if old is None else _privately) as stream:
            if old is not None:
                if hasattr(os, "chown"):
                    os.chown(unfinished, old.st_uid, old.st_gid)
                shutil.copystat(path, unfinished)  # with its access control list
            _write_to_disk(stream, content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _privately(path: str, flags: int) -> int:
    """So that nobody can open the new file before it has the old one's protection."""
    return os.open(path, flags, 0o600)


def _refill(path: Path, content: bytes) -> None:
    """If the new bytes do not fit, the old ones are put back in the room that they had."""
    with path.open("r+b", buffering=0) as stream:
        old = stream.read()
        try:
            _overwrite(stream, content)
        except OSError:
            _overwrite(stream, old)
            raise


def _overwrite(stream: IO[bytes], content: bytes) -> None:
    stream.seek(0)
    _write_to_disk(stream, content)
    stream.truncate()


def _write_to_disk(stream: IO[bytes], content: bytes) -> None:
    write_all(stream, content)
    os.fsync(stream.fileno())
