"""One round of requests."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from .._errors import InputError
from .._placement.protocol import Placement
from .._types import Ints
from .._wire.frame import encode_name, pack_names
from ..limits import MAX_USERS, require_at_most, require_memory

Requests: TypeAlias = Mapping[str, str] | Iterable[tuple[str, str]]


class Demand:
    """Who wants what: request r is from users[r], for the file files[r] of the catalog."""

    def __init__(self, placement: Placement, users: Sequence[str], files: Ints) -> None:
        self.placement, self.users, self.files = placement, tuple(users), files
        for user in users:
            placement.require_user(user)

    @classmethod
    def of(cls, placement: Placement, requests: Requests) -> Self:
        files: dict[str, int] = {}
        for pair in requests.items() if isinstance(requests, Mapping) else requests:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(f"a request is a (user, file) pair, not {pair!r}")
            user, name = pair
            encode_name(user, "user")
            if user in files:
                raise InputError(f"user {user!r} is named twice; each user requests one file")
            files[user] = placement.catalog.position(name)
        if not files:
            raise InputError("there is no request to serve")
        require_at_most(len(files), MAX_USERS, "users", "split them over several broadcasts")
        return cls(placement, list(files), np.array(list(files.values()), np.int64))

    @cached_property
    def distinct_files(self) -> Ints:
        """In order of first request."""
        return np.array(list(dict.fromkeys(self.files.tolist())), np.int64)

    @cached_property
    def packed(self) -> bytes:
        return self.files.astype("<u4").tobytes() + pack_names(self.users, "user")

    def require_memory(self, size: int, delivery: str) -> None:
        job = f"{delivery} delivery for {len(self.users):,} users"
        require_memory(size, job, "use larger symbols or fewer users")
