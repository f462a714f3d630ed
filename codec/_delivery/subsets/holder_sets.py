"""Finding the holder sets of the wanted files, in the way that suits their symbols."""

from typing import NamedTuple

import numpy as np

from ..._kernels.intrinsics import has_byte_compress, has_quick_extract
from ..._placement.random.masks import masks_pay
from ..._placement.random.placement import RandomPlacement
from ..._system.resources import run_each, threads_for
from ..._types import Bytes, Ints, Symbols
from ..schedule import Wants
from .grouping import count_sets, group_wide, list_narrow
from .radix import MOST_STEPS, BitMover, ByteMover, Sorter, room_for_keys, sorter_of
from .streaming import SymbolMover, TableMover

# Up to this many members, a holder set is small enough to index a table directly.
_NARROW_MEMBERS = 16
# With the bit extract alone, the time for a member's keys grows as the square of the members.
_MOST_EXTRACTED_MEMBERS = 8
# A radix sort has to search for each holder set's first symbol.
_FEWEST_SYMBOLS_A_SET = 2000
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
    mover: SymbolMover | None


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
    if not (isinstance(placement, RandomPlacement) and _cpu_sorts_quickly(wants)):
        return False
    holder_sets = members * 2 ** (members - 1)
    if wants.member_symbols < _FEWEST_SYMBOLS_A_SET * holder_sets:
        return False
    held = placement.most_held(wants.item_files).tolist()
    files = zip(wants.item_symbols.tolist(), held, strict=True)
    return all(masks_pay(symbols, count, members) for symbols, count in files)


def _cpu_sorts_quickly(wants: Wants) -> bool:
    """Whether the CPU has an instruction with which a radix sort beats a table."""
    members = len(wants.members)
    symbol_bits = wants.placement.symbol_bits
    if has_byte_compress():
        return symbol_bits in (1, 8) and members - 1 <= MOST_STEPS
    # Members that want the same file share a table's holders, but each needs keys of its own.
    few_share = members <= 2 * len(wants.item_files)
    is_small = members <= _MOST_EXTRACTED_MEMBERS
    return has_quick_extract() and symbol_bits == 1 and is_small and few_share


def _sorted(wants: Wants) -> HolderSets:
    """Group each member's symbols with a radix sort."""
    placement = wants.placement
    assert isinstance(placement, RandomPlacement)
    members = len(wants.members)
    longest = int(wants.item_symbols.max(initial=0))
    at_once = threads_for(wants.holder_work) * longest
    mask_bits = members * (wants.member_symbols + 2 * at_once)
    sorted_bytes = 3 * at_once if has_byte_compress() else 0
    _require_memory(wants, mask_bits // 8 + sorted_bytes)
    files = wants.demand.files[wants.members]
    rooms = room_for_keys((placement.symbols[files] - placement.most_held(files)).tolist())
    sorters: dict[int, Sorter] = {}
    groups = [(np.empty((0, 1), np.int64), np.empty(0, np.int64))] * members

    def sort(item: int) -> None:
        symbols = int(wants.item_symbols[item])
        masks = placement.masks(wants.identities, int(wants.item_files[item]))
        for member in np.flatnonzero(wants.member_item == item).tolist():
            sorters[member], sets, sizes = sorter_of(masks, symbols, member, rooms[member])
            groups[member] = sets, sizes

    run_each(sort, range(len(wants.item_files)), wants.holder_work)
    mover = (BitMover if placement.symbol_bits == 1 else ByteMover)(wants, sorters)
    return HolderSets(groups, np.arange(members), np.empty(0, np.uint32), mover)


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
    mover = TableMover(wants, [kept[item] for item in items]) if streamed else None
    return HolderSets(groups, wants.member_item, symbols, mover)
