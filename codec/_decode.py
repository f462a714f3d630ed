"""From a broadcast and one cache to the file that its user asked for."""

from itertools import islice

import numpy as np

from ._delivery.broadcast import Broadcast, transmission_of
from ._delivery.demand import Demand
from ._errors import DigestError, InputError, MismatchError
from ._library.catalog import digest_of
from ._placement.cache import Cache, holding_of
from ._system.output import produce
from ._types import Bytes, BytesLike, Location

_MOST_FILES_NAMED = 5


def decode(broadcast: Broadcast | BytesLike, cache: Cache, *, file: str | None = None) -> bytes:
    """The file that the cache's user requested, checked against the manifest's digest.

    It uses the broadcast and this cache, and nothing else. `file` says which, if the user
    requested several.
    """
    receiver = Receiver(broadcast, cache, file)
    return bytes(produce(receiver.size, receiver.fill_and_check, "the file", None, False))


def decode_to(
    broadcast: Broadcast | BytesLike,
    cache: Cache,
    out: Location,
    *,
    force: bool = False,
    file: str | None = None,
) -> str:
    """As `decode`, into a path or stream. Nothing is written unless the digest matches.

    Returns the file's name in the library.
    """
    receiver = Receiver(broadcast, cache, file)
    produce(receiver.size, receiver.fill_and_check, "the file", out, force)
    return receiver.name


class Receiver:
    """One user's decoding of one file. Making one raises every error that needs no output."""

    def __init__(
        self, broadcast: Broadcast | BytesLike, cache: Cache, name: str | None = None
    ) -> None:
        if not isinstance(cache, Cache):
            raise InputError(
                f"cache must be a Cache, not {type(cache).__name__}; see Cache.from_bytes"
            )
        if not isinstance(broadcast, Broadcast):
            broadcast = Broadcast.from_bytes(broadcast)
        self._sent = transmission_of(broadcast)
        self._holding = holding_of(cache)
        placement = self._holding.placement
        demand, parts = self._sent.under(placement)
        self._request = _request_of(demand, cache.user, name)
        self._file = file = int(demand.files[self._request])
        self.name = placement.catalog.names[file]
        self.size = int(placement.catalog.sizes[file])
        part = parts.part_for(demand, self._request)
        self._plain = self._sent.plain[parts.bounds[part] : parts.bounds[part + 1]]
        is_coded = len(self._plain) < self.size and not placement.whole[file]
        # Resolved now, so that a false size is refused before the output is allocated.
        self._schedule = self._sent.schedule(demand) if is_coded else None

    def fill_and_check(self, out: Bytes) -> None:
        self.fill(out)
        if digest_of(out) != self._holding.placement.catalog.digest(self._file):
            raise DigestError(
                f"decoding {self.name!r} for {self._holding.user!r} does not give the manifest's "
                "digest: the cache or the broadcast holds the wrong bytes"
            )

    def fill(self, out: Bytes) -> None:
        holding = self._holding
        placement = self._holding.placement
        file = self._file
        if self._schedule is not None:
            holding.require_present(np.array([file]))
            self._schedule.decode(self._request, holding, self._sent.coded, out)
        elif placement.whole[file]:
            holding.require_present(np.array([file]))
            placement.read_whole(holding.user, file, holding.section(file), out)
        out[self.size - len(self._plain) :] = self._plain


def _request_of(demand: Demand, user: str, name: str | None) -> int:
    catalog = demand.placement.catalog
    own = demand.requests_by_user.get(user)
    if own is None:
        raise MismatchError(f"the cache's user {user!r} has no request in this broadcast")
    if name is None and len(own) == 1:
        return next(iter(own.values()))
    if name is not None and (file := catalog.position(name)) in own:
        return own[file]
    named = ", ".join(repr(catalog.names[file]) for file in islice(own, _MOST_FILES_NAMED))
    if len(own) > _MOST_FILES_NAMED:
        named += ", ..."
    if name is None:
        raise InputError(
            f"user {user!r} has {len(own):,} files in this broadcast ({named}); "
            "name one with --file, or file= in Python"
        )
    raise MismatchError(f"user {user!r} has no request for {name!r}, only for {named}")
