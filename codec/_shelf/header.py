"""The first bytes of a store's file, which say what it is and whose."""

import struct

from xxhash import xxh3_64_intdigest

from .._errors import FormatError, MismatchError, VersionError
from .._wire.frame import MAGIC, STORE_TAG, encode_name

VERSION = 1
_FIELDS = struct.Struct("<8sQQ")
_SEAL = struct.Struct("<Q")
HEADER_BYTES = _FIELDS.size + _SEAL.size
# A header that differs from the right one in so few bytes is that one, damaged.
_MOST_DAMAGED_BYTES = 4


def header_for(user: str) -> bytes:
    fields = _FIELDS.pack(MAGIC + STORE_TAG, VERSION, xxh3_64_intdigest(encode_name(user, "user")))
    return fields + _SEAL.pack(xxh3_64_intdigest(fields))


def is_header(start: bytes, user: str | None = None) -> bool:
    """Whether a file that begins with `start` is a store, or that of `user` with slight damage."""
    return start.startswith(MAGIC + STORE_TAG) or (user is not None and _is_nearly(start, user))


def is_sealed(start: bytes) -> bool:
    """Whether the first bytes of a store are a header with the right checksum."""
    return start[_FIELDS.size :] == _SEAL.pack(xxh3_64_intdigest(start[: _FIELDS.size]))


def check_header(start: bytes, user: str | None, where: str) -> None:
    """Raise an error unless this release can open the store, and for `user` if that is given."""
    if not is_sealed(start):
        raise FormatError(f"{where} is damaged in its first bytes; receive mends that")
    version = _FIELDS.unpack_from(start)[1]
    if version > VERSION:
        raise VersionError(
            f"{where} has format version {version} and this release reads up to "
            f"version {VERSION}; upgrade codedcache"
        )
    if user is not None and start != header_for(user):
        raise MismatchError(f"{where} is the cache of another user than {user!r}")


def _is_nearly(start: bytes, user: str) -> bool:
    alike = sum(one == other for one, other in zip(start, header_for(user), strict=False))
    return alike >= HEADER_BYTES - _MOST_DAMAGED_BYTES
