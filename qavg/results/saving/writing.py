"""Writes the record of a result to a file, after checking that it would load again."""

from qavg.core.limits import guard
from qavg.exceptions import StorageError
from qavg.storage import archive
from qavg.storage.archive import ArchiveContents, File


def write(file: File, record: object) -> None:
    """Encode a record, check that it decodes, and write it to the file."""
    from qavg.storage.decode import decode  # here, as in `encoded`

    with guard():
        contents = encoded(record)
        try:  # a fault must show now, while the user still has the fit
            decode(contents, lambda decoded: decoded)
        except StorageError as error:
            raise StorageError(
                "The model cannot be saved, since its file would not load. That is a fault in "
                "qavg; please report it. Until it is mended, pickle the result."
            ) from error
        archive.write(file, contents)


def encoded(record: object) -> ArchiveContents:
    """The contents of a record's file. It raises StorageError for what no file can hold."""
    from qavg.storage.encode import encode  # here, so that a fit that is not saved starts sooner

    return encode(record)
