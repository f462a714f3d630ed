"""Finding the holder sets of the wanted files, in the way that suits their symbols."""

from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import has_quick_extract
from ..._placement.random.holders import masks_pay
from ..._placement.random.placement import RandomPlacement
from ..._system.threads import run_each, threads_for
from ..._types import Bytes, Ints, Symbols
from ..wants import Wants
from .dealer import Dealer
from .grouping import count_sets, group_wide, list_narrow
from .radix.bitwise import RadixDealer
from .radix.keys import sorter_of
from .radix.sorter import Sorter
from .tables import TableDealer

# Up to this many members, a holder set is small enough to index a table directly.
_NARROW_MEMBERS = 16
# The steps of a radix sort grow as the square of the members.
_MOST_SORTED_MEMBERS = 10
# Larger symbols are gathered through a list, which writes each message only once.
_MOST_STREAMED_BITS = 8 * 16


class HolderSets(NamedTuple):
    """The holder sets that occur, and how to get at their symbols.

    groups[g] has some sets and their sizes. member_group[m] is the group with the sets that the
    member m lacks, or -1.
    """

    groups: list[tuple[Ints, Ints]]
    member_group: Ints
    symbols: Symbols
    dealer: Dealer | None


def holder_sets_of(wants: Wants, may_stream: bool) -> HolderSets:
    """Group the symbols by their holders. Unless it `may_stream`, it lists every symbol."""
    return _sorted(wants) if may_stream and _sorting_pays(wants) else _counted(wants, may_stream)


def _require_memory(wants: Wants, grouping_bytes: int) -> None:
    members = len(wants.members)
    most_pieces = min(wants.member_symbols, members << min(members, 62))
    piece_bytes = 24 * max(1, -(-members // 64)) + 128
    wants.demand.require_memory(grouping_bytes + most_pieces * piece_bytes, "subset")


def _sorting_pays(wants: Wants) -> bool:
    placement = wants.placement
    members = len(wants.members)
    if not (isinstance(placement, RandomPlacement) and placement.symbol_bits == 1):
        return False
    held = placement.most_held(wants.item_files).tolist()
    files = zip(wants.item_symbols.tolist(), held, strict=True)
    has_masks = all(masks_pay(symbols, count, members) for symbols, count in files)
    return has_masks and members <= _MOST_SORTED_MEMBERS and has_quick_extract()


def _sorted(wants: Wants) -> HolderSets:
    """Group each member's symbols with a radix sort."""
    placement = wants.placement
    assert isinstance(placement, RandomPlacement)
    members = len(wants.members)
    longest = int(wants.item_symbols.max(initial=0))
    mask_bits = members * (wants.member_symbols + 2 * threads_for(wants.holder_work) * longest)
    _require_memory(wants, mask_bits // 8)
    sorters: dict[int, Sorter] = {}
    groups = [(np.empty((0, 1), np.int64), np.empty(0, np.int64))] * members

    def sort(item: int) -> None:
        masks = placement.masks(wants.identities, int(wants.item_files[item]))
        for member in np.flatnonzero(wants.member_item == item).tolist():
            sorters[member], sets, sizes = sorter_of(masks, int(wants.item_symbols[item]), member)
            groups[member] = sets, sizes

    run_each(sort, range(len(wants.item_files)), wants.holder_work)
    dealer = RadixDealer(wants, sorters)
    return HolderSets(groups, np.arange(members), np.empty(0, np.uint32), dealer)


def _counted(wants: Wants, may_stream: bool) -> HolderSets:
    """Group each item's symbols one by one. Large symbols, or those of a crowd, are listed."""
    members = len(wants.members)
    placement = wants.placement
    narrow = members <= _NARROW_MEMBERS
    width = -(-members // 8) if narrow else 8 * -(-members // 64)
    small = placement.symbol_bits <= _MOST_STREAMED_BITS and isinstance(placement, RandomPlacement)
    streamed = may_stream and narrow and small
    threads = threads_for(wants.holder_work)
    longest = int(wants.item_symbols.max(initial=0))
    if streamed:
        size = width * wants.total_symbols + threads * longest * placement.symbol_bits // 8
    else:
        size = 4 * wants.total_symbols + threads * longest * (width if narrow else width + 56)
    _require_memory(wants, size)
    symbols = np.empty(0 if streamed else wants.total_symbols, np.uint32)
    kept: dict[int, Bytes] = {}

    def group(item: int) -> tuple[Ints, Ints]:
        out = symbols[wants.item_bounds[item] : wants.item_bounds[item + 1]]
        length = wants.item_symbols[item]
        holders = np.zeros((length + 64, width), np.uint8)[:length]  # They are read 64 at a time.
        wants.mark_holders(item, holders)
        if not narrow:
            return group_wide(holders.view(np.int64), out)
        sets, sizes = count_sets(holders, members)
        if streamed:
            kept[item] = holders
        else:
            list_narrow(holders, sets, sizes, out)
        return sets, sizes

    items = range(len(wants.item_files))
    groups = run_each(group, items, wants.holder_work)
    dealer = TableDealer(wants, [kept[item] for item in items]) if streamed else None
    return HolderSets(groups, wants.member_item, symbols, dealer)
