"""A demand on a ranked placement, arranged for planning symbol by symbol."""

from functools import cached_property

import numpy as np

from .._placement.ranked import RANK_COST, RankedPlacement
from .._types import Bytes, Ints, bounds_of
from .demand import Demand


class Wants:
    """The members and the items of a demand.

    The *members* are the paper's U: the requests whose file is cached in part or whole.

    The *items* are the distinct files of which members lack symbols, in order of first request.
    A member that lacks nothing has the item -1.
    """

    def __init__(self, demand: Demand) -> None:
        placement = demand.placement
        assert isinstance(placement, RankedPlacement)
        self.demand = demand
        self.placement = placement
        self.members = np.flatnonzero(placement.cached[demand.files])
        self.identities = placement.identify(demand.users)[self.members]
        wanted = demand.files[self.members]
        items = dict.fromkeys(wanted[~placement.whole[wanted]].tolist())
        self.item_files = np.array(list(items), np.int64)
        item_of = {file: item for item, file in enumerate(items)}
        self.member_item = np.array([item_of.get(file, -1) for file in wanted.tolist()], np.int64)
        self.item_symbols = placement.symbols[self.item_files]
        self.item_bounds = bounds_of(self.item_symbols)

    def name_of(self, member: int) -> str:
        return self.demand.users[int(self.members[member])]

    def file_of(self, member: int) -> int:
        """The file that a member wants, if it lacks any of it."""
        return int(self.item_files[self.member_item[member]])

    @property
    def total_symbols(self) -> int:
        return int(self.item_bounds[-1])

    @property
    def member_symbols(self) -> int:
        """The symbols of each member's file, summed over members that lack any."""
        return int(self.item_symbols[self.member_item[self.member_item >= 0]].sum())

    @property
    def holder_work(self) -> int:
        held = int(self.placement.most_held(self.item_files).sum())
        return RANK_COST * (held * len(self.members) + self.total_symbols)

    @property
    def can_gain(self) -> bool:
        """Whether any XOR could serve two users."""
        return len(self.members) > 1 and self.total_symbols > 0

    @cached_property
    def requesters(self) -> tuple[Ints, Ints]:
        """The members sorted by item, and where each item's run of them starts."""
        order = np.argsort(self.member_item, kind="stable")
        return order, self.member_item[order].searchsorted(np.arange(len(self.item_files) + 1))

    def mark_holders(self, item: int, holders: Bytes) -> None:
        """Set bit m of the zeroed row holders[symbol] where member m holds the symbol."""
        self.placement.mark(self.identities, int(self.item_files[item]), holders)
