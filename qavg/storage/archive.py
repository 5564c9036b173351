"""Writes a file whole or not at all, and leaves its owner and its protection as they were.

The container: a ZIP file with the format's version, a JSON document, and the arrays' bytes.

No member is compressed, so a small file cannot unpack to a large one. ZIP's checksums find damage.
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


class ArchiveContents(NamedTuple):
    document: Json
    arrays: bytes


def write(file: File, contents: ArchiveContents) -> None:
    """A path gets the whole file or keeps what it had."""
    packed = _packed(contents)
    if isinstance(file, str | os.PathLike):
        replace_file(Path(file).expanduser().resolve(), packed)
    else:
        _require_binary(file, "write")
        write_all(file, packed)


def read(file: File) -> ArchiveContents:
    with _opened(file) as stream:
        _check_outline(stream)
        with damage_explained(), zipfile.ZipFile(stream) as archive:
            _check_version(json.loads(_member(archive, _HEADER)))
            arrays = _member(archive, _ARRAYS)
            return ArchiveContents(json.loads(_member(archive, _DOCUMENT)), arrays)


@contextmanager
def damage_explained() -> Iterator[None]:
    """A file's bytes can make the code that reads them fail in any way."""
    try:
        yield
    except (QavgError, MemoryError):
        raise
    except Exception as error:
        raise damaged(f"{type(error).__name__}: {error}") from error


def damaged(reason: str) -> StorageError:
    return StorageError(f"The saved model is damaged ({reason[:200]}). {_REMEDY}")


def _packed(contents: ArchiveContents) -> bytes:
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


@contextmanager
def _opened(file: File) -> Iterator[IO[bytes]]:
    if not isinstance(file, str | os.PathLike):
        _require_binary(file, "read")
        yield file if file.seekable() else io.BytesIO(file.read(_most_in_all() + 1))
        return
    path = Path(file).expanduser()
    if path.exists() and not path.is_file():
        raise ArgumentError(f"{str(path)!r} is not a file. Give the file that save() wrote.")
    with path.open("rb") as stream:
        yield stream


def _require_binary(file: object, ability: str) -> None:
    if isinstance(file, io.TextIOBase) or not hasattr(file, ability):
        raise ArgumentError(
            f"Give a path, or a file that is open in binary mode, not a {type(file).__name__}."
        )


def _most_in_all() -> int:
    return sum(MOST_BYTES.values()) + _ZIP_OVERHEAD


def _check_outline(stream: IO[bytes]) -> None:
    """Refuse by its size and its first bytes what need not be read."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    start = stream.read(len(_ZIP_START))
    if size > _most_in_all():
        raise StorageError(
            f"The file has {size:,} bytes, and a saved model has at most {_most_in_all():,}. "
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
        raise _foreign()


def _foreign() -> StorageError:
    return StorageError("The file is not a saved model. Give one that fit.save(path) wrote.")


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if _HEADER not in archive.namelist():
        raise _foreign()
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
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise _foreign()
    version = header.get("version")
    if not isinstance(version, int) or version < 1:
        raise damaged(f"its version is {version!r}")
    if version > VERSION:
        raise StorageError(
            f"The model was saved in format {version}, by a newer qavg; this one reads formats up "
            f"to {VERSION}. Upgrade qavg."
        )
