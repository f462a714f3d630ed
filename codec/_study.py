"""The scheme's parts as bitarrays, for study. Not on any fast path."""

from collections.abc import Iterable

import numpy as np
from bitarray import bitarray

from ._delivery.broadcast import bits_of
from ._delivery.protocol import Demand, Requests
from ._errors import InputError
from ._library.library import Library, contents_of
from ._placement.manifest import Manifest, placement_of


def piece(
    manifest: Manifest, library: Library, requests: Requests, user: str, holders: Iterable[str]
) -> bitarray:
    """V(k, s without k): the symbols of `user`'s file that exactly `holders` hold, in file order.

    As in the paper, only users whose requested file is cached count as holders.
    """
    placement = placement_of(manifest)
    holders = set(holders)
    demand = Demand.of(placement, requests)
    if demand.has_several:
        raise InputError("a piece belongs to one round of requests, with one file for each user")
    members = [demand.users[request] for request in np.flatnonzero(placement.cached[demand.files])]
    for name in sorted({user} | holders):
        if name not in members:
            raise InputError(f"user {name!r} does not request a cached file")
    file = int(demand.files[demand.users.index(user)])
    chosen = np.ones(8 * placement.catalog.sizes[file] // placement.symbol_bits, np.bool_)
    for member in members:
        chosen &= placement.mask(member, file) == (member in holders)
    (data,) = contents_of(library).verified_views(placement.catalog, np.array([file]))
    if size := placement.symbol_bits // 8:
        return bits_of(data[: len(chosen) * size].reshape(-1, size)[chosen])
    return bits_of(np.packbits(np.unpackbits(data)[chosen]))[: int(chosen.sum())]
