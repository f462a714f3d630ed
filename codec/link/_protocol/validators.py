"""The ETag and the date of each file, which HTTP calls its *validators*.

A manifest has no dates, so the server sends them beside it. A file's ETag is its digest, unless the
file is large. A large file must have its ETag before it has been hashed, and must keep that ETag
afterwards. So it gets a *tag* from its signature, which the server sends with the date.
"""

import base64
import binascii
import zlib
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from codec import FormatError

from .ledger import Ints, carried
from .messages import Dates

# So many rows fit into a message even if they do not compress.
_ROWS_IN_A_MESSAGE = 30_000
_ROW_BYTES = 24
_DIGEST_TAG_BYTES = 16
LATEST_DATE = 2**36


class Validators(NamedTuple):
    """What tells one version of a file from another.

    Attributes:
        etag: with its quotes.
        modified: in seconds since 1970, or 0 if that is not known.
    """

    etag: str
    modified: int = 0


def etag_of_digest(digest: bytes) -> str:
    return f'"{digest[:_DIGEST_TAG_BYTES].hex()}"'


def etag_of_tag(tag: int) -> str:
    return f'"{tag % 2**64:016x}"'


class DateTable(NamedTuple):
    """The dates and tags of a manifest's files, by number. Either is 0 where there is none.

    Those of a file in parts stand at its first part.
    """

    dates: Ints
    tags: Ints

    @classmethod
    def empty(cls, files: int) -> Self:
        return cls(np.zeros(files, np.int64), np.zeros(files, np.int64))

    def changed(self, numbers: Ints, files: int) -> "DateTable":
        """The table for a manifest of so many `files`, in which these have the `numbers` or -1."""
        others = np.zeros(files, np.int64)
        return DateTable(carried(self.dates, numbers, others), carried(self.tags, numbers, others))

    def messages(self, manifest: str, files: Ints) -> Iterator[Dates]:
        """What tells a receiver the rows of some `files`, whose numbers rise."""
        for start in range(0, len(files), _ROWS_IN_A_MESSAGE):
            some = files[start : start + _ROWS_IN_A_MESSAGE]
            columns = (
                np.diff(some, prepend=0),
                np.diff(self.dates[some], prepend=0),
                self.tags[some],
            )
            packed = zlib.compress(np.array(columns, "<i8").tobytes())
            yield Dates(manifest, base64.b64encode(packed).decode())

    def take(self, message: Dates) -> None:
        """Enter the rows of a message, or raise `FormatError`."""
        try:
            compressed = base64.b64decode(message.rows, validate=True)
            packed = zlib.decompressobj().decompress(compressed, _ROW_BYTES * _ROWS_IN_A_MESSAGE)
            steps, date_steps, tags = np.frombuffer(packed, "<i8").reshape(3, -1)
        except (binascii.Error, zlib.error, ValueError):
            raise FormatError("the server's dates cannot be read") from None
        files = np.cumsum(steps)
        dates = np.cumsum(date_steps)
        is_sound = (files >= 0) & (files < len(self.dates)) & (dates >= 0) & (dates < LATEST_DATE)
        if not is_sound.all():
            raise FormatError("the server's dates do not fit its manifest")
        self.dates[files] = dates
        self.tags[files] = tags
