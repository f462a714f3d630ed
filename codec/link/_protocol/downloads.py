"""Files over HTTP: their validators, the ranges that clients ask for, and direct downloads."""

import base64
import binascii
import json
import re
import struct
import zlib
from calendar import timegm
from collections.abc import Iterator, Mapping
from email.utils import parsedate
from http import HTTPStatus
from typing import NamedTuple, Self

import numpy as np
from blake3 import blake3

from codec import FormatError

from .ledger import Ints, carried
from .messages import TAG_BYTES, Dates, SessionVersion, Tagger
from .packets import derived_key

# --------------------------------------------------------------------------------------------------
# The ETag and the date of each file, which HTTP calls its *validators*.
#
# A manifest has no dates, so the server sends them beside it. A file's ETag is its digest, unless
# the file is large. A large file must have its ETag before it has been hashed, and must keep that
# ETag afterwards. So it gets a *tag* from its signature, which the server sends with the date.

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
        """Return this table under a changed manifest, which gives the files `numbers`, or -1."""
        others = np.zeros(files, np.int64)
        return DateTable(carried(self.dates, numbers, others), carried(self.tags, numbers, others))

    def messages(self, manifest: str, files: Ints) -> Iterator[Dates]:
        """Yield the messages that tell a receiver the rows of `files`, whose numbers rise."""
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


# --------------------------------------------------------------------------------------------------
# Which bytes of a file an HTTP request asks for, by the ranges and conditions of RFC 9110.

# The headers that `outcome_for` looks at.
CONDITIONS = (
    "If-Match",
    "If-None-Match",
    "If-Modified-Since",
    "If-Unmodified-Since",
    "If-Range",
    "Range",
)
_RANGE = re.compile(r"bytes=(\d{0,20})-(\d{0,20})", re.ASCII | re.IGNORECASE)
_TAG = re.compile(r'(?:W/)?"[^"]*"')


def outcome_for(
    method: str, headers: Mapping[str, str], size: int, validators: Validators
) -> tuple[HTTPStatus, range]:
    """The status of the answer for one version of a file, and the bytes that it describes.

    A client's copy counts as current only if its date is exactly the file's. A later date is no
    proof, since a file can be replaced by an older one.
    """
    tag, modified = validators
    dates = {name: _date_in(text) for name, text in headers.items() if modified}
    if "If-Match" in headers:
        if not _tags_in(headers["If-Match"]) & {"*", tag}:
            return HTTPStatus.PRECONDITION_FAILED, range(0)
    elif modified > (dates.get("If-Unmodified-Since") or modified):
        return HTTPStatus.PRECONDITION_FAILED, range(0)
    if "If-None-Match" in headers:
        if _tags_in(headers["If-None-Match"]) & {"*", tag, f"W/{tag}"}:
            return HTTPStatus.NOT_MODIFIED, range(0)
    elif dates.get("If-Modified-Since") == modified:
        return HTTPStatus.NOT_MODIFIED, range(0)
    wanted = None
    is_same_version = headers.get("If-Range", tag) == tag or dates.get("If-Range") == modified
    if method == "GET" and is_same_version:
        wanted = _asked_range(headers.get("Range", ""), size)
    if wanted is None:
        return HTTPStatus.OK, range(size)
    if not wanted:
        return HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE, range(0)
    return HTTPStatus.PARTIAL_CONTENT, wanted


def _date_in(header: str) -> int | None:
    """The seconds since 1970 of an HTTP date, or None if the header has none."""
    try:
        fields = parsedate(header)
        return None if fields is None else timegm(fields)
    except (ValueError, OverflowError):
        return None


def _tags_in(listed: str) -> set[str]:
    return {"*"} if listed.strip() == "*" else set(_TAG.findall(listed))


def _asked_range(header: str, size: int) -> range | None:
    """The bytes that a Range header asks for, or None to ignore it.

    HTTP lets a server ignore a range, as this one does several, or one that makes no sense.
    """
    asked = _RANGE.fullmatch(header)
    if asked is None or not any(asked.groups()):
        return None
    first, last = asked.groups()
    everything = range(size)
    if not first:
        return everything[max(0, size - int(last)) :]
    if not last:
        return everything[int(first) :]
    return everything[int(first) : int(last) + 1] if int(first) <= int(last) else None


# --------------------------------------------------------------------------------------------------
# A file that is not in the manifest, or has changed since, goes *directly*: by HTTP, in frames.
#
# No digest of it is known beforehand. So each frame has a tag, whose key depends on the request.
# docs/reference/link-protocol.md specifies it.

PIECE_BYTES = 256 << 10
FRAME_LENGTH = struct.Struct("<I")
LONGEST_FRAME = TAG_BYTES + PIECE_BYTES


class Query(NamedTuple):
    """A client's request, as a receiver passes it on.

    Attributes:
        conditions: its headers that decide which bytes it gets.
        nonce: random text, so that no earlier answer can pass for this one.
    """

    name: str
    method: str
    conditions: dict[str, str]
    nonce: str

    def pack(self) -> bytes:
        return json.dumps(self).encode()

    @classmethod
    def parse(cls, text: bytes) -> Self:
        try:
            query = cls(*json.loads(text))
            texts = [query.name, query.method, query.nonce, *query.conditions.values()]
            if all(isinstance(one, str) for one in texts):
                query.name.encode()  # It raises if that is no Unicode.
                return query
        except (ValueError, TypeError, AttributeError, RecursionError):
            pass
        raise FormatError("the body must be a JSON list of name, method, conditions and nonce")


class Description(NamedTuple):
    """The first frame of an answer: the file as it is now. It has a date from version 4 on."""

    size: int
    validators: Validators

    def pack(self, version: SessionVersion) -> bytes:
        etag, modified = self.validators
        date = modified.to_bytes(8, "little") if version.has_dates else b""
        return self.size.to_bytes(8, "little") + date + etag.encode()

    @classmethod
    def parse(cls, data: bytes, version: SessionVersion) -> Self:
        etag_start = 16 if version.has_dates else 8
        size = int.from_bytes(data[:8], "little")
        modified = int.from_bytes(data[8:etag_start], "little")
        etag = data[etag_start:].decode(errors="replace")
        if size >= 2**53 or modified >= LATEST_DATE or not (etag.isascii() and etag.isprintable()):
            raise FormatError("the server describes a file in no known way")
        return cls(size, Validators(etag, modified))


def tagger_for(key: bytes, packed_query: bytes) -> Tagger:
    return Tagger(derived_key(key, "directly", blake3(packed_query).digest()))
