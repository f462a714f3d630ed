"""Finding the sections in a cache that `place` wrote, so that a store can use them in place."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from .._errors import CodecError, MismatchError
from .._placement.cache import Cache, cache_head, holding_of
from .._placement.kinds import read_placement
from .._placement.needs import Needs
from .._placement.protocol import Placement
from .._shelf.index import Extent, Index, read_at
from .._shelf.shelf import checksum_of, is_sound
from .._system.mapping import RELEASED_FROM, map_file, release_pages
from .._types import bounds_of
from .._wire.frame import FRAME_BYTES, Reader, data_offset, without_appendix
from .._wire.stored import parse_as


def index_of_cache(file: BinaryIO, user: str | None) -> tuple[Index, bytes]:
    """Check a cache's file, and return an index of its sections and its basis.

    It raises `FormatError` if the file is damaged, and `MismatchError` if it is another user's.
    """
    # A kill may have left a basis after the cache, while that was becoming a store.
    frame = without_appendix(map_file(file, os.fstat(file.fileno()).st_size))
    cache = parse_as(Cache, frame)
    if user not in (None, cache.user):
        raise MismatchError(f"the cache of user {cache.user!r}")
    needs = Needs(cache.manifest, cache.user)
    data = holding_of(cache).data
    start = data_offset(len(frame), len(data))
    bounds = bounds_of(needs.lengths).tolist()
    index = Index(b"", 0)
    for number in np.flatnonzero(needs.lengths).tolist():
        first, stop = bounds[number : number + 2]
        checksum = checksum_of(data[first:stop].data)
        index.add(Extent(needs.key(number), 0, start + first, int(needs.bits[number]), checksum))
        if first // RELEASED_FROM != stop // RELEASED_FROM:
            release_pages(data)
    return index, needs.basis


def sound_extents(file: BinaryIO, needs: Needs, checksums: Mapping[str, int]) -> list[Extent]:
    """The sections in a damaged cache that have the right `checksums`, which go by name.

    The damage may be in the cache's own manifest. So they are sought where that puts them, and
    else where they would be in a cache of the manifest of `needs`.
    """
    placements = [needs.placement]
    with suppress(CodecError):
        frame = map_file(file, os.fstat(file.fileno()).st_size)
        placements.insert(0, read_placement(Reader(frame, "cache", skip_checksum=True)))
    best: list[Extent] = []
    for placement in {placement.id: placement for placement in placements}.values():
        with suppress(CodecError):  # An explicit placement may not have this user.
            best = max(best, _extents_under(placement, file, needs, checksums), key=len)
    return best


def _extents_under(
    placement: Placement, file: BinaryIO, needs: Needs, checksums: Mapping[str, int]
) -> list[Extent]:
    lengths = placement.cached_bytes(needs.user)
    head_bytes = FRAME_BYTES + len(cache_head(placement, needs.user))
    offsets = data_offset(head_bytes, 0) + bounds_of(lengths)
    extents = []
    for name, checksum in checksums.items():
        if name in placement.catalog.positions:
            number = needs.catalog.positions[name]
            offset = int(offsets[placement.catalog.positions[name]])
            extent = Extent(needs.key(number), 0, offset, int(needs.bits[number]), checksum)
            if is_sound(memoryview(read_at(file, offset, extent.length)), extent):
                extents.append(extent)
    return extents
