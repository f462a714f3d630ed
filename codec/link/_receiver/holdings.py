"""What a receiver asks of its cache, however that is filled."""

import asyncio
import secrets
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path

import codec

from .. import _limits as limits
from .._protocol.messages import Pull
from .._service import log
from .listing import Listing
from .tuner import Tuner

_CACHE_MAGIC = b"\x89CDCCACH"


class Holdings(ABC):
    """One user's cache.

    Attributes:
        update_seconds: how long a client should wait for an update, before it goes by HTTP.
    """

    update_seconds: float = 0
    _listing: Listing | None = None

    @property
    def listing(self) -> Listing | None:
        """That of the manifest which the cache is of, or None if there is none just now."""
        return self._listing

    def is_of(self, identity: str) -> bool:
        """Whether there is no need to `follow` the manifest with this id."""
        return self.listing is not None and self.listing.id == identity

    @abstractmethod
    async def follow(self, listing: Listing, tuner: Tuner | None) -> None:
        """Bring the cache in line with another manifest."""

    @abstractmethod
    def tune(self, tuner: Tuner) -> None:
        """Tell the server, whose manifest the cache is now of, that it can take broadcasts."""

    @abstractmethod
    def holds_whole(self, listing: Listing, name: str) -> bool:
        """Whether the cache has all of the file that `listing` means by `name`."""

    @abstractmethod
    async def read_whole(self, listing: Listing, name: str) -> memoryview:
        """The checked bytes of a file for which `holds_whole` was true."""

    @abstractmethod
    async def decode(self, listing: Listing, broadcast: codec.Broadcast, name: str) -> bytes:
        """Decode a file of a broadcast under `listing`."""

    def keep(
        self, listing: Listing, files: Mapping[str, memoryview]
    ) -> asyncio.Future[None] | None:
        """Keep what the cache lacks of some whole files. Gives the writing, if there is any."""
        return None

    def pull(self, pull: Pull, tuner: Tuner) -> None:  # noqa: B027
        """Fetch some sections by HTTP, as the server has asked in this session."""

    async def run(self) -> None:  # noqa: B027
        """Do the cache's own work, for as long as the receiver runs."""

    def tidy(self) -> None:  # noqa: B027
        """Let go of what was kept in memory in case more of the same broadcast is decoded."""

    def close(self) -> None:  # noqa: B027
        """Release the cache's files."""


def load_cache(path: Path, user: str) -> codec.Cache | None:
    """The complete cache at `path`, or None if there is none or only a damaged one.

    Any other file is refused, since it would be overwritten.
    """
    if not path.exists():
        return None
    try:
        cache = codec.Cache.load(path)
    except codec.FormatError as error:
        with open(path, "rb") as file:
            is_cache = file.read(len(_CACHE_MAGIC)) == _CACHE_MAGIC
        if isinstance(error, codec.VersionError) or not is_cache:
            raise codec.OutputError(f"{error}; remove it, or choose another --cache") from None
        log.warning("%s; it is filled afresh", error)
        return None
    if cache.user != user:
        raise codec.MismatchError(f"{str(path)!r} is the cache of user {cache.user!r}")
    return cache


def whole_file(cache: codec.Cache, name: str, size: int, beside: Path) -> memoryview:
    """Read a file that a cache holds whole. A large one goes to a nameless file, not to memory."""
    if size <= limits.LARGEST_BROADCAST_FILE:
        return cache.read(name)
    spool = beside.with_name(f".codedcache-{secrets.token_hex(8)}.tmp")
    try:
        return cache.read(name, out=spool)
    finally:
        spool.unlink(missing_ok=True)
