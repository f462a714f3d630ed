"""Schedules for a ranked placement, which list the symbols of each message.

`Wants` arranges a demand for planning. A delivery makes a schedule of that, and the schedule runs
on the gather-and-XOR engine.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._kernels.engine import Program, Runs, Spans, execute
from .._kernels.jit import lean_kernel
from .._kernels.xor import address_of
from .._placement.protocol import Holding
from .._placement.ranked import RANK_COST, RankedPlacement
from .._system.resources import run_ranges
from .._types import Bytes, Ints, Symbols, bounds_of
from .protocol import WRONG_LENGTH, Delivery, Demand, Outline, Piece, Schedule, require_consistent

# --------------------------------------------------------------------------------------------------
# A demand on a ranked placement, arranged for planning symbol by symbol.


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


# --------------------------------------------------------------------------------------------------
# Schedules that list their symbols, for ranked placements, and how they run on the engine.

# The spans that a decoder reads: the payload, then its own cache's sections.
_PAYLOAD, _OWN_FILE, _FIRST_ITEM = range(3)


class RankedDelivery(Delivery):
    SERVES = RankedPlacement

    def restore(self, demand: Demand, packed: Bytes, payload_symbols: int) -> Schedule:
        wants = Wants(demand)
        lacking = wants.item_symbols - wants.placement.most_held(wants.item_files)
        # Checked first, so that a few bytes cannot start a long computation.
        require_consistent(lacking.max(initial=0) <= payload_symbols, WRONG_LENGTH)
        return self.unpack(wants, packed, payload_symbols)

    def unpack(self, wants: Wants, packed: Bytes, payload_symbols: int) -> Schedule:
        return self.plan(wants.demand, effort=1)


class _Operands(NamedTuple):
    """Operands of a decoder's program, each with the step that it belongs to."""

    step: Ints
    span: Ints
    first: Ints
    rows: Ints


@dataclass(frozen=True, eq=False)
class ListedSchedule(Schedule):
    """Messages, each the XOR of some pieces that are zero-padded to the longest.

    Message m fills symbols message_bounds[m]:message_bounds[m + 1] of the payload, and consists
    of pieces piece_bounds[m]:piece_bounds[m + 1]. Piece p is the piece_count[p] symbols that are
    listed from symbols[piece_first[p]], of the item piece_item[p].
    """

    wants: Wants
    message_bounds: Ints
    piece_bounds: Ints
    piece_item: Ints
    piece_first: Ints
    piece_count: Ints
    symbols: Symbols

    @property
    def payload_symbols(self) -> int:
        return int(self.message_bounds[-1])

    @cached_property
    def piece_message(self) -> Ints:
        return np.repeat(np.arange(len(self.piece_bounds) - 1), np.diff(self.piece_bounds))

    def pieces_for(self, member: int) -> Ints:
        """The pieces that a member recovers. It holds the other pieces of their messages."""
        return self._by_item.find(self.wants.member_item[member])

    @cached_property
    def _by_item(self) -> "Lookup":
        return Lookup(self.piece_item)

    def pieces_in(self, messages: Ints) -> tuple[Ints, Ints]:
        """The pieces of some messages, and for each the position of its message in the list."""
        sizes = self.piece_bounds[messages + 1] - self.piece_bounds[messages]
        which = np.repeat(np.arange(len(messages)), sizes)
        shifts = self.piece_bounds[messages] - bounds_of(sizes)[:-1]
        return np.arange(len(which)) + shifts[which], which

    def carriers(self, messages: Ints) -> tuple[Ints, Ints]:
        """The sent messages that make up each of `messages`, as (bounds, sent).

        Message messages[i] is the XOR of sent[bounds[i]:bounds[i + 1]].
        """
        return np.arange(len(messages) + 1), messages

    def encode(self, contents: Mapping[int, Bytes], payload: Bytes) -> None:
        program = Program(
            row_bounds=self.message_bounds,
            target_offset=np.zeros(len(self.message_bounds) - 1, np.int64),
            targets=Runs.counting_from(self.message_bounds[:-1]),
            operand_bounds=self.piece_bounds,
            operand_span=self.piece_item,
            operands=Runs.listed_from(self.piece_first),
            operand_count=self.piece_count,
            listing=self.symbols,
        )
        spans = Spans.of([contents[file] for file in self.wants.item_files.tolist()])
        execute(program, spans, self.wants.placement.symbol_bits, payload)

    def decode(self, request: int, holding: Holding, payload: Bytes, out: Bytes) -> None:
        placement = self.wants.placement
        file = int(self.wants.demand.files[request])
        sections = np.append(file, self.wants.item_files)
        spans = Spans(
            addresses=np.append(address_of(payload), holding.addresses(sections)),
            sizes=np.append(len(payload), holding.lengths(sections)),
            owners=(holding.data, payload),
        )
        program = self._decoding_program(request, holding)
        execute(program, spans, placement.symbol_bits, out[: placement.plain_start[file]])

    def _decoding_program(self, request: int, holding: Holding) -> Program:
        """The engine's program that decodes one request.

        Step 0 puts the user's own symbols in place, and each other step recovers one piece.
        """
        wants = self.wants
        placement = self.wants.placement
        own = placement.all_held(holding.user, int(wants.demand.files[request]))
        lacked = self.pieces_for(int(wants.members.searchsorted(request)))
        rows = self.piece_count[lacked]
        messages = self.piece_message[lacked]

        # The other pieces of those messages are in the cache, and cancel out.
        pieces, which = self.pieces_in(messages)
        is_known = pieces != lacked[which]
        known = pieces[is_known]
        known_which = which[is_known]
        known_rows = np.minimum(self.piece_count[known], rows[known_which])
        known_files = wants.item_files[self.piece_item[known]]
        holding.require_present(known_files)

        # The listing has the symbols that the steps write, then the known pieces as cache ranks.
        listing, bounds = self._listing(own, np.append(lacked, known), np.append(rows, known_rows))
        steps = 1 + len(lacked)
        placement.to_ranks(holding.user, known_files, bounds[steps:], listing)

        from_section = _Operands(*np.array([[0], [_OWN_FILE], [0], [len(own)]]))
        carried, firsts, carried_rows = self.carried(messages, rows)
        from_payload = _Operands(1 + carried, np.full_like(carried, _PAYLOAD), firsts, carried_rows)
        from_cache = _Operands(
            1 + known_which, _FIRST_ITEM + self.piece_item[known], bounds[steps:-1], known_rows
        )
        operands = _Operands(*np.hstack([from_section, from_payload, from_cache]))
        by_step = np.argsort(operands.step, kind="stable")
        spans = operands.span[by_step]
        return Program(
            row_bounds=bounds[: steps + 1],
            target_offset=np.zeros(steps, np.int64),
            targets=Runs.listed_from(bounds[:steps]),
            operand_bounds=bounds_of(np.bincount(operands.step, minlength=steps)),
            operand_span=spans,
            operands=Runs(operands.first[by_step], listed=spans >= _FIRST_ITEM),
            operand_count=operands.rows[by_step],
            listing=listing,
        )

    def _listing(self, own: Symbols, pieces: Ints, rows: Ints) -> tuple[Symbols, Ints]:
        """A list of symbols, with its bounds: `own`, then the first rows[i] of each pieces[i]."""
        bounds = bounds_of(np.append(len(own), rows))
        self.wants.demand.require_memory(4 * int(bounds[-1]), "decoding this")
        listing = np.empty(bounds[-1], np.uint32)
        firsts = self.piece_first[pieces]
        listing[: len(own)] = own
        run_ranges(
            lambda a, b: _copy_runs(self.symbols, firsts[a:b], bounds[a + 1 : b + 2], listing),
            len(pieces),
            8 * len(listing),
        )
        return listing, bounds

    def carried(self, messages: Ints, rows: Ints) -> tuple[Ints, Ints, Ints]:
        """The runs of the payload whose XOR is the first rows[i] symbols of messages[i].

        Each run has its i, its first symbol and its length.
        """
        bounds, carriers = self.carriers(messages)
        which = np.repeat(np.arange(len(messages)), np.diff(bounds))
        starts, stops = self.message_bounds[carriers], self.message_bounds[carriers + 1]
        return which, starts, np.minimum(stops - starts, rows[which])

    def receivers(self) -> list[list[str]]:
        """By message, the users that it serves."""
        served: list[list[str]] = [[] for _ in self.message_bounds[1:]]
        for member in np.flatnonzero(self.wants.member_item >= 0).tolist():
            for message in self.piece_message[self.pieces_for(member)]:
                served[message].append(self.wants.name_of(member))
        return served

    def outlines(self) -> Iterator[Outline]:
        served = self.receivers()
        for message in np.flatnonzero(np.diff(self.message_bounds)):
            pieces = range(*self.piece_bounds[message : message + 2])
            symbols = range(*self.message_bounds[message : message + 2])
            yield Outline(tuple(served[message]), tuple(map(self._piece, pieces)), symbols)

    def _piece(self, piece: int) -> Piece:
        file = int(self.wants.item_files[self.piece_item[piece]])
        symbols = self.symbols[self.piece_first[piece] :][: self.piece_count[piece]]
        return self.wants.placement.catalog.names[file], tuple(symbols.tolist())


class Lookup:
    """Finds the positions of a label in an array. Many receivers can share one."""

    def __init__(self, labels: Ints) -> None:
        narrow = labels.astype(np.uint16)  # Labels count users at most, and this sorts by radix.
        self._order = np.argsort(narrow, kind="stable")
        self._labels = labels[self._order]

    def find(self, label: int) -> Ints:
        return self._order[
            self._labels.searchsorted(label) : self._labels.searchsorted(label, "right")
        ]


@lean_kernel
def _copy_runs(source: Symbols, firsts: Ints, bounds: Ints, out: Symbols) -> None:
    for run in range(len(firsts)):
        part = out[bounds[run] : bounds[run + 1]]
        original = source[firsts[run] :]
        for i in range(len(part)):
            part[i] = original[i]
