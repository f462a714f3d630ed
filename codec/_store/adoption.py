"""Finding the sections in a cache that `place` wrote, so that a store can use them in place."""

import os
from typing import BinaryIO

import numpy as np

from .._errors import MismatchError
from .._placement.cache import Cache, holding_of
from .._placement.needs import Needs
from .._shelf.index import Extent, Index
from .._shelf.shelf import checksum_of
from .._system.mapping import RELEASED_FROM, map_file, release_pages
from .._types import bounds_of
from .._wire.frame import data_offset, without_appendix
from .._wire.stored import parse_as


def index_of_cache(file: BinaryIO, user: str) -> tuple[Index, bytes]:
    """Check a cache's file, and return an index of its sections and its basis.

    It raises `FormatError` if the file is damaged, and `MismatchError` if it is another user's.
    """
    # A kill may have left a basis after the cache, while that was becoming a store.
    frame = without_appendix(map_file(file, os.fstat(file.fileno()).st_size))
    cache = parse_as(Cache, frame)
    if cache.user != user:
        raise MismatchError(f"the cache of user {cache.user!r}")
    needs = Needs(cache.manifest, user)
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
