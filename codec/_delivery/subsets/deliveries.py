"""The two deliveries that send a message for every subset, or for those with a leader."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._errors import LimitError
from ..._kernels.intrinsics import trailing_zeros
from ..._kernels.jit import kernel
from ..._placement.random.placement import RandomPlacement
from ..._types import Ints, bounds_of
from ..protocol import Demand, PlainParts, Schedule
from ..schedule import RankedDelivery, Wants
from .schedule import SubsetSchedule, plan_subsets

# --------------------------------------------------------------------------------------------------
# The paper's delivery, to the letter.


class Subset(RankedDelivery):
    NAME = "subset"
    CODE = 1

    def plan(self, demand: Demand, effort: float) -> SubsetSchedule:
        return plan_subsets(Wants(demand))

    def plan_for_auto(self, demand: Demand, effort: float, earlier: Sequence[Schedule]) -> None:
        """Give no schedule for `auto`, since `leaders` never sends more than this delivery."""

    def plain_parts(self, demand: Demand) -> PlainParts:
        starts = demand.placement.plain_start[demand.files]
        return PlainParts.of(demand, demand.files, starts, one_per_request=True)


# --------------------------------------------------------------------------------------------------
# Yu, Maddah-Ali and Avestimehr's delivery: only subsets that contain a leader are sent.
#
# The leader of a file is its first requester. An omitted message, for the subset A, is the XOR of
# the messages whose subsets come from A by putting leaders in place of users who want the same
# file. There are exponentially many such subsets, but most are empty. So the sent messages are
# indexed by the multiset of files that they serve, and only those in A's bucket are examined.

# Holder sets can outnumber the symbols by this many bits before none of them match.
_SPARE_BITS = 6


class Leaders(RankedDelivery):
    NAME = "leaders"
    CODE = 2

    def plan(self, demand: Demand, effort: float) -> Schedule:
        return _plan(Wants(demand))

    def plan_for_auto(
        self, demand: Demand, effort: float, earlier: Sequence[Schedule]
    ) -> Schedule | None:
        wants = Wants(demand)
        try:
            return _plan(wants) if wants.can_gain and _holder_sets_recur(wants) else None
        except LimitError:  # The clique search needs less memory, and has its own check.
            return None


def _holder_sets_recur(wants: Wants) -> bool:
    """Whether typical holder sets, 2^(K H(q)) of them, are few enough for subsets to match."""
    if not isinstance(wants.placement, RandomPlacement):
        return True
    held = wants.placement.most_held(wants.item_files)
    fraction = float(np.clip(held.sum() / wants.total_symbols, 1e-9, 1 - 1e-9))
    entropy = -fraction * math.log2(fraction) - (1 - fraction) * math.log2(1 - fraction)
    return len(wants.members) * entropy <= math.log2(wants.member_symbols) + _SPARE_BITS


@dataclass(frozen=True, eq=False)
class LeaderSchedule(SubsetSchedule):
    """A subset schedule that omits the messages with no leader.

    An omitted message keeps its pieces, and has no length in the payload.
    """

    leaders: Ints
    member_leader: Ints

    @cached_property
    def _buckets(self) -> tuple[Ints, Ints, Ints]:
        codes = _multiset_codes(self.subsets, self.member_leader)
        sent = np.flatnonzero(np.diff(self.message_bounds))
        sent = sent[np.argsort(codes[sent], kind="stable")]
        return codes, sent, codes[sent]

    def carriers(self, messages: Ints) -> tuple[Ints, Ints]:
        omitted = self.message_bounds[messages + 1] == self.message_bounds[messages]
        if not omitted.any():
            return super().carriers(messages)
        codes, sent, sent_codes = self._buckets
        lows = sent_codes.searchsorted(codes[messages])
        highs = np.where(omitted, sent_codes.searchsorted(codes[messages], "right"), -1)
        return _carriers(
            self.subsets, self.leaders, self.member_leader, messages, sent, lows, highs
        )


@kernel
def _multiset_codes(subsets: Ints, member_leader: Ints) -> Ints:
    codes = np.zeros(len(subsets), np.int64)
    for message in range(len(subsets)):
        for word in range(subsets.shape[1]):
            bits = subsets[message, word]
            while bits:
                code = (member_leader[64 * word + trailing_zeros(bits)] + 1) * 0x2545F4914F6CDD1D
                codes[message] += (code ^ (code >> 29)) * 0x3C79AC492BA7B653
                bits &= bits - 1
    return codes


@kernel
def _carriers(
    subsets: Ints,
    leaders: Ints,
    member_leader: Ints,
    messages: Ints,
    sent: Ints,
    lows: Ints,
    highs: Ints,
) -> tuple[Ints, Ints]:
    """Find the sent messages whose XOR is each of `messages`, as `carriers` returns them.

    Message i's bucket is sent[lows[i]:highs[i]]. A negative high means that it was sent itself.
    """
    bounds = np.zeros(len(messages) + 1, np.int64)
    found = [np.int64(0) for _ in range(0)]
    stand_ins = np.empty(len(leaders), np.int64)
    for i in range(len(messages)):
        if highs[i] < 0:
            found.append(messages[i])
        for position in range(lows[i], highs[i]):
            candidate = sent[position]
            matches = True
            for word in range(len(leaders)):
                if subsets[candidate, word] & ~leaders[word] & ~subsets[messages[i], word]:
                    matches = False
                    break
            if not matches:
                continue
            # Codes can collide, so check that each user left out is replaced by its own leader.
            stand_ins[:] = 0
            for word in range(len(leaders)):
                bits = subsets[messages[i], word] & ~subsets[candidate, word]
                while bits:
                    leader = member_leader[64 * word + trailing_zeros(bits)]
                    matches &= not stand_ins[leader >> 6] & 1 << (leader & 63)
                    stand_ins[leader >> 6] |= 1 << (leader & 63)
                    bits &= bits - 1
            for word in range(len(leaders)):
                matches &= stand_ins[word] == subsets[candidate, word] & leaders[word]
            if matches:
                found.append(candidate)
        bounds[i + 1] = len(found)
    return bounds, np.array(found)


def _plan(wants: Wants) -> LeaderSchedule:
    full = plan_subsets(wants)
    _, firsts, which = np.unique(
        wants.demand.files[wants.members], return_index=True, return_inverse=True
    )
    is_leader = np.zeros(64 * full.subsets.shape[1], np.bool_)
    is_leader[firsts] = True
    leaders = np.packbits(is_leader, bitorder="little").view(np.int64)
    sent = np.any(full.subsets & leaders, axis=1)
    kept: dict[str, Any] = vars(full) | {
        "message_bounds": bounds_of(np.diff(full.message_bounds) * sent)
    }
    return LeaderSchedule(**kept, leaders=leaders, member_leader=firsts[which])
