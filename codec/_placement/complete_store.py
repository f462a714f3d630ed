"""Reading a receiver's complete store as a cache, so that `decode` and `place` can use it."""

import tempfile

import numpy as np

from .._errors import FormatError, OutputError
from .._shelf import HEADER_BYTES, Extent, Index, check_header, is_sound, read_trailer
from .._system.buffers import RELEASED_FROM, map_file, release_pages
from .._types import Bytes
from .._wire import Frame
from .manifest import Manifest
from .needs import MANIFEST_KEY, Needs, read_basis

_REMEDY = "receive --fill first completes it"


def read_complete_store(frame: Frame) -> tuple[Manifest, str, Bytes]:
    """The manifest, the user, and the sections end to end, from the bytes of a store's file.

    It raises `FormatError` unless every section is there and sound.
    """
    stored = np.frombuffer(frame, np.uint8)
    check_header(stored[:HEADER_BYTES].tobytes(), None, "the store")
    index = read_trailer(lambda at, length: stored[at : at + length].tobytes(), len(stored))
    if index is None:
        raise FormatError(f"this is a receiver's store that is not complete; {_REMEDY}")
    basis = [_bytes_of(stored, extent) for extent in _sound_extents(stored, index, MANIFEST_KEY)]
    user, manifest = read_basis(b"".join(piece.data for piece in basis))
    needs = Needs(manifest, user)
    if needs.lacking(index.bits_held(needs.keys)).any():
        raise FormatError(f"the store lacks some of its sections; {_REMEDY}")
    extents = []
    for key in needs.keys[needs.lengths > 0].tolist():
        extents += _sound_extents(stored, index, key)
    if sum(extent.length for extent in extents) != needs.lengths.sum():
        raise FormatError(f"the store has sections of the wrong length; {_REMEDY}")
    return manifest, user, _end_to_end(stored, extents)


def _bytes_of(stored: Bytes, extent: Extent) -> Bytes:
    if extent.offset // RELEASED_FROM != (extent.offset + extent.length) // RELEASED_FROM:
        release_pages(stored)
    return stored[extent.offset : extent.offset + extent.length]


def _sound_extents(stored: Bytes, index: Index, key: int) -> list[Extent]:
    extents = [index[slot] for slot in index.slots_of(key)]
    if not all(is_sound(_bytes_of(stored, extent).data, extent) for extent in extents):
        raise FormatError(f"the store is damaged: a checksum does not match; {_REMEDY}")
    return extents


def _end_to_end(stored: Bytes, extents: list[Extent]) -> Bytes:
    """The extents' bytes. They are copied only if they do not lie in this order already."""
    first = extents[0].offset if extents else 0
    size = 0
    is_in_order = True
    for extent in extents:
        is_in_order = is_in_order and extent.offset == first + size
        size += extent.length
    if is_in_order:
        return stored[first : first + size]
    try:
        with tempfile.TemporaryFile() as spool:
            for extent in extents:
                spool.write(_bytes_of(stored, extent).data)
            spool.flush()
            return np.frombuffer(map_file(spool, size), np.uint8)
    except OSError as error:
        raise OutputError(
            f"cannot copy the store's sections to a temporary file: {error.strerror}; "
            "TMPDIR names another folder"
        ) from None
