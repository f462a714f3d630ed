"""One round of requests, arranged for planning."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from .._errors import InputError
from .._placement.kinds import RANK_COST
from .._placement.manifest import Manifest
from .._types import Bytes, Ints, bounds_of
from .._wire.frame import encode_name
from ..limits import MAX_USERS, require_at_most, require_memory

Requests: TypeAlias = Mapping[str, str] | Iterable[tuple[str, str]]


class Demand:
    """Who wants what.

    The *members* are the paper's U: the users whose file is cached in part or whole.
    The *items* are the distinct files of which members lack symbols, in order of first request.
    """

    def __init__(self, manifest: Manifest, users: Sequence[str], files: Ints) -> None:
        self.manifest, self.users, self.files = manifest, tuple(users), files
        placement = manifest._placement
        self.members = np.flatnonzero(placement.cached[files])
        self.identities = placement.identify(users)[self.members]
        wanted = files[self.members]
        items = dict.fromkeys(wanted[~placement.whole[wanted]].tolist())
        self.item_files = np.array(list(items), np.int64)
        item_of = {file: item for item, file in enumerate(items)}
        self.member_item = np.array([item_of.get(file, -1) for file in wanted.tolist()], np.int64)
        self.item_symbols = placement.symbols[self.item_files]
        self.item_bounds = bounds_of(self.item_symbols)

    @classmethod
    def of(cls, manifest: Manifest, requests: Requests) -> Self:
        files: dict[str, int] = {}
        for pair in requests.items() if isinstance(requests, Mapping) else requests:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(f"a request is a (user, file) pair, not {pair!r}")
            user, name = pair
            encode_name(user, "user")
            if user in files:
                raise InputError(f"user {user!r} is named twice; each user requests one file")
            files[user] = manifest._catalog.position(name)
        if not files:
            raise InputError("there is no request to serve")
        require_at_most(len(files), MAX_USERS, "users", "split them over several broadcasts")
        return cls(manifest, list(files), np.array(list(files.values()), np.int64))

    @property
    def total_symbols(self) -> int:
        return int(self.item_bounds[-1])

    @property
    def member_symbols(self) -> int:
        """The symbols of each member's file, summed over members that lack any."""
        return int(self.item_symbols[self.member_item[self.member_item >= 0]].sum())

    @property
    def holder_work(self) -> int:
        held = int(self.manifest._placement.most_held(self.item_files).sum())
        return RANK_COST * (held * len(self.members) + self.total_symbols)

    @cached_property
    def requesters(self) -> tuple[Ints, Ints]:
        """The members sorted by item, and where each item's run of them starts."""
        order = np.argsort(self.member_item, kind="stable")
        return order, self.member_item[order].searchsorted(np.arange(len(self.item_files) + 1))

    def mark_holders(self, item: int, holders: Bytes) -> None:
        """Set bit m of the zeroed row holders[symbol] where member m holds the symbol."""
        self.manifest._placement.mark(self.identities, int(self.item_files[item]), holders)

    def require_memory(self, size: int, delivery: str) -> None:
        job = f"{delivery} delivery for {len(self.users):,} users"
        require_memory(size, job, "use larger symbols or fewer users")

    def plain_parts(self, repeat: bool) -> tuple[Ints, Ints]:
        """The files of which bytes are sent as they are, and the offset where that starts.

        That is all of an uncached file and the tail of one that is cached in part: once for
        each request with `repeat`, else once for each file.
        """
        placement, sizes = self.manifest._placement, self.manifest._catalog.sizes
        files = self.files if repeat else np.array(list(dict.fromkeys(self.files.tolist())))
        coded = placement.symbols[files] * placement.cached[files] * self.manifest.symbol_bits // 8
        return files, np.where(placement.whole[files], sizes[files], coded)
