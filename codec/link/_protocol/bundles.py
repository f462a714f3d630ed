"""A *bundle*: whole files, end to end, from which anyone can keep a section."""

import struct
from collections.abc import Mapping

from codec import FormatError, MismatchError

_MAGIC = b"\x89CDCBNDL"
_HEAD = struct.Struct("<8s16sI")
_ENTRY = struct.Struct("<II")


def is_bundle(broadcast: bytes) -> bool:
    return broadcast.startswith(_MAGIC)


def pack_bundle(manifest_id: str, files: Mapping[int, bytes]) -> bytes:
    """A bundle of these files, which go by their numbers in the manifest."""
    head = _HEAD.pack(_MAGIC, bytes.fromhex(manifest_id), len(files))
    entries = [_ENTRY.pack(file, len(data)) for file, data in files.items()]
    return b"".join([head, *entries, *files.values()])


def unpack_bundle(bundle: bytes, manifest_id: str) -> dict[int, memoryview]:
    """A bundle's files by number. Their digests are still to be checked."""
    if len(bundle) < _HEAD.size or not is_bundle(bundle):
        raise FormatError("a broadcast that should be a bundle is none")
    _, identity, count = _HEAD.unpack_from(bundle)
    if identity.hex() != manifest_id:
        raise MismatchError("the bundle is of another manifest")
    start = _HEAD.size + count * _ENTRY.size
    if start > len(bundle):
        raise FormatError("a bundle ends inside its list of files")
    files = {}
    for file, size in _ENTRY.iter_unpack(bundle[_HEAD.size : start]):
        files[file] = memoryview(bundle)[start : start + size]
        start += size
    if start != len(bundle):
        raise FormatError("a bundle's length contradicts its list of files")
    return files
