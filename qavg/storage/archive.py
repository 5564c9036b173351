"""The container of a saved model: a ZIP file with a version, a JSON document and arrays' bytes.

`write` replaces a file whole or not at all, and keeps its owner and its permissions. `read` refuses
files that are foreign, damaged, too large or of a newer format. No member is compressed, so a small
file cannot unpack to a large one, and ZIP's checksums find damage.
"""

import io
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias

from qavg.exceptions import ArgumentError, QavgError, StorageError

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"
File: TypeAlias = str | os.PathLike[str] | IO[bytes]

VERSION = 2
_FORMAT = "qavg model"
_HEADER = "format.json"
_DOCUMENT = "model.json"
_ARRAYS = "arrays.bin"
# Parsed JSON takes up to thirty times the memory of its text.
MOST_BYTES = {_HEADER: 1_000, _DOCUMENT: 100_000_000, _ARRAYS: 1_000_000_000}
_ZIP_OVERHEAD = 10_000  # bytes, with room to spare
_ZIP_START = b"PK\x03\x04"
_PICKLE_START = b"\x80"
_ZIP_EPOCH = (1980, 1, 1, 0, 0, 0)  # so that one model always gives the same bytes
_REMEDY = "Copy it again, or save the model anew."


class ArchiveContents(NamedTuple):
    document: Json  # the model as `encode` writes it; each array is a reference into `arrays`
    arrays: bytes  # the bytes of all the arrays, end to end


def write(file: File, contents: ArchiveContents) -> None:
    """Write to a path or a binary stream. A path gets the whole file, or keeps what it had."""
    packed = _pack(contents)
    if isinstance(file, str | os.PathLike):
        _replace_file(Path(file).expanduser().resolve(), packed)
    else:
        _require_binary(file, "write")
        write_all(file, packed)


def read(file: File) -> ArchiveContents:
    """Read from a path or a binary stream. Raise `StorageError` unless it is a sound archive."""
    with _opened(file) as stream:
        _check_size_and_start(stream)
        with damage_explained(), zipfile.ZipFile(stream) as archive:
            _check_version(json.loads(_read_member(archive, _HEADER)))
            arrays = _read_member(archive, _ARRAYS)
            return ArchiveContents(json.loads(_read_member(archive, _DOCUMENT)), arrays)


@contextmanager
def damage_explained() -> Iterator[None]:
    """Report any unexpected exception as damage, since bad bytes can cause any of them."""
    try:
        yield
    except (QavgError, MemoryError):
        raise
    except Exception as error:
        raise damaged(f"{type(error).__name__}: {error}") from error


def damaged(reason: str) -> StorageError:
    """Return the error for a damaged file."""
    return StorageError(f"The saved model is damaged ({reason[:200]}). {_REMEDY}")


def _pack(contents: ArchiveContents) -> bytes:
    """Return the bytes of the ZIP file."""
    header = {"format": _FORMAT, "version": VERSION}
    members = {
        _HEADER: json.dumps(header).encode(),
        _DOCUMENT: json.dumps(contents.document, allow_nan=False, separators=(",", ":")).encode(),
        _ARRAYS: contents.arrays,
    }
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            _check_size(name, len(content), "Save fewer quantiles in one file.")
            archive.writestr(zipfile.ZipInfo(name, _ZIP_EPOCH), content)
    return packed.getvalue()


def _replace_file(path: Path, content: bytes) -> None:
    """Write a file atomically, by renaming a new one, wherever that changes only its content.

    A file that has other hard links, or that cannot be replaced with the same owner and
    permissions, is rewritten in place.
    """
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
        _rewrite_in_place(path, content)
        return
    try:
        _swap_in(path, content, old)
    except PermissionError:  # for the folder, or for the file's owner or group
        _rewrite_in_place(path, content)


def _swap_in(path: Path, content: bytes, old: os.stat_result | None) -> None:
    """Write a temporary file with the `old` file's owner and permissions, and rename it to path."""
    unfinished = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(unfinished, "xb", opener=None if old is None else _open_private) as stream:
            if old is not None:
                if hasattr(os, "chown"):
                    os.chown(unfinished, old.st_uid, old.st_gid)
                shutil.copystat(path, unfinished)  # with its access control list
            _write_to_disk(stream, content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _open_private(path: str, flags: int) -> int:
    """Create a file that only its owner can open, until it gets the old file's permissions."""
    return os.open(path, flags, 0o600)


def _rewrite_in_place(path: Path, content: bytes) -> None:
    """Overwrite a file. If that fails, as on a full disk, put the old bytes back."""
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


def write_all(stream: IO[bytes], content: bytes) -> None:
    """Write all the bytes, and flush.

    An unbuffered stream may take only a part, as on a full disk, and raises only when asked again.
    """
    rest = memoryview(content)
    while len(rest):
        count = stream.write(bytes(rest) if len(rest) < len(content) else content)
        if count is None and not isinstance(stream, io.RawIOBase):  # it reports no count
            break
        if not count:
            raise OSError(
                f"The file took only {len(content) - len(rest):,} of {len(content):,} bytes."
            )
        rest = rest[count:]
    if hasattr(stream, "flush"):
        stream.flush()


@contextmanager
def _opened(file: File) -> Iterator[IO[bytes]]:
    """Yield a seekable binary stream. A stream that cannot seek is read into memory."""
    if not isinstance(file, str | os.PathLike):
        _require_binary(file, "read")
        yield file if file.seekable() else io.BytesIO(file.read(_max_file_bytes() + 1))
        return
    path = Path(file).expanduser()
    if path.exists() and not path.is_file():
        raise ArgumentError(f"{str(path)!r} is not a file. Give the file that save() wrote.")
    with path.open("rb") as stream:
        yield stream


def _require_binary(file: object, method: str) -> None:
    """Raise `ArgumentError` unless the file is a binary stream with this method."""
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise ArgumentError(
            f"Give a path, or a file that is open in binary mode, not a {type(file).__name__}."
        )


def _max_file_bytes() -> int:
    return sum(MOST_BYTES.values()) + _ZIP_OVERHEAD


def _check_size_and_start(stream: IO[bytes]) -> None:
    """Refuse a file by its size and its first bytes, before any of it is parsed."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    start = stream.read(len(_ZIP_START))
    if size > _max_file_bytes():
        raise StorageError(
            f"The file has {size:,} bytes, and a saved model has at most {_max_file_bytes():,}. "
            "Check that it is the right file."
        )
    if start.startswith(_PICKLE_START):
        raise StorageError(
            "The file looks like a pickle, which load() never reads. If you trust it, unpickle it "
            "with the version of qavg that made it."
        )
    if _ZIP_START.startswith(start) and size < len(_ZIP_START):
        raise damaged("it is empty, or cut short")
    if start != _ZIP_START:
        raise _not_a_model()


def _not_a_model() -> StorageError:
    return StorageError("The file is not a saved model. Give one that fit.save(path) wrote.")


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Return a member's bytes, after checking that it is uncompressed and not too large."""
    if _HEADER not in archive.namelist():
        raise _not_a_model()
    entry = archive.getinfo(name)
    _check_size(name, max(entry.file_size, entry.compress_size), _REMEDY)
    if entry.compress_type != zipfile.ZIP_STORED:
        raise damaged(f"{name} is compressed, which save() never does")
    return archive.read(entry)


def _check_size(name: str, size: int, remedy: str) -> None:
    if size > MOST_BYTES[name]:
        raise StorageError(
            f"The saved model is too large: its {name} has {size:,} bytes, and the limit is "
            f"{MOST_BYTES[name]:,}. {remedy}"
        )


def _check_version(header: Json) -> None:
    """Raise `StorageError` unless the header names a format that this release reads."""
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise _not_a_model()
    version = header.get("version")
    if not isinstance(version, int) or version < 1:
        raise damaged(f"its version is {version!r}")
    if version > VERSION:
        raise StorageError(
            f"The model was saved in format {version}, by a newer qavg; this one reads formats up "
            f"to {VERSION}. Upgrade qavg."
        )
