"""A file that is not in the manifest, or has changed since, goes *directly*: by HTTP, in frames.

No digest of it is known beforehand. So each frame has a tag, whose key depends on the request.
docs/reference/link-protocol.md specifies it.
"""

import json
import struct
from typing import NamedTuple, Self

from blake3 import blake3

from codec import FormatError

from .packets import derived_key
from .tags import TAG_BYTES, Tagger
from .validators import LATEST_DATE, Validators
from .versions import SessionVersion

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
