"""A record of past slots, and what any plan for the memory would have sent in them."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._placement.designed.counting import Sample
from .._placement.designed.design import Design, array_of
from .._placement.designed.layout import Layout
from .._types import Flags, Floats, Ints
from .._wire import broadcast_overhead
from .ranking import GOLDEN_RATIO, PLAIN_RANKING, Depths

# A coded title is made whole once it ranks within this fraction of the whole files' room. That
# costs one sending of it, so a title at the edge must not go back and forth.
PROMOTION_DEPTH = 0.5


class Plan(NamedTuple):
    """How the memory is divided, and by which ranking it is filled.

    Attributes:
        own_fraction: of the memory, what is left to each user's own room. The rest is *shared*.
        whole_fraction: of the shared room, the quota of whole files. At 1, nothing is cut down.
    """

    ranking: int = PLAIN_RANKING
    own_fraction: float = 0.0
    whole_fraction: float = 1.0
    design: Design | None = None

    def shared_bytes(self, memory: int) -> int:
        return memory - int(self.own_fraction * memory)

    def whole_bytes(self, memory: int) -> int:
        shared = self.shared_bytes(memory)
        return shared if self.whole_fraction == 1 else int(self.whole_fraction * shared)


# --------------------------------------------------------------------------------------------------
# The record: every recent slot, and fewer and fewer of the older ones.

_MOST_REQUESTS = 1 << 14
_MOST_CELLS = 1 << 17  # Slots times users.
_FEWEST_SLOTS = 8


class RecordedSlot(NamedTuple):
    """A slot's distinct requests, in order of file.

    Attributes:
        viewings: equal for the requests of one user for one title, which are not independent.
        ranked_bytes: those of all files that had a depth.
        clock: the bytes that had been requested in all by its end.
        stands_for: how many slots it represents, once others have been thinned out.
    """

    files: Ints
    users: Ints
    sizes: Ints
    reuse_distances: Floats
    depths: Depths
    viewings: Ints
    ranked_bytes: int
    clock: int = 0
    stands_for: int = 1


class Record:
    """A sample of past slots, of bounded size."""

    def __init__(self) -> None:
        self.slots: list[RecordedSlot] = []
        self._requests = 0

    def add(self, slot: RecordedSlot, users: int) -> None:
        self.slots.append(slot)
        self._requests += len(slot.files)
        is_full = self._requests > _MOST_REQUESTS or len(self.slots) * users > _MOST_CELLS
        if is_full and len(self.slots) > _FEWEST_SLOTS:
            self._thin_out()

    def _thin_out(self) -> None:
        """Merge the quarter of the neighbouring pairs that stand for least, given their age."""
        slots = self.slots
        stands_for = np.array([slot.stands_for for slot in slots[: len(slots) // 2 * 2]])
        ages = np.cumsum(stands_for[::-1])[::-1]
        pair_lengths = stands_for[::2] + stands_for[1::2]
        coarseness = pair_lengths / (ages[::2] + ages[0] / 4)
        merged = set(np.argsort(coarseness, kind="stable")[: len(pair_lengths) // 4].tolist())
        self.slots = []
        for position, slot in enumerate(slots):
            if position // 2 not in merged:
                self.slots.append(slot)
            elif position % 2:
                self.slots.append(slot._replace(stands_for=pair_lengths.item(position // 2)))
        self._requests = sum(len(slot.files) for slot in self.slots)

    def since(self, clock: float) -> list[RecordedSlot]:
        return [slot for slot in self.slots if slot.clock > clock]

    def keep_since(self, clock: float) -> None:
        self.slots = self.since(clock)
        self._requests = sum(len(slot.files) for slot in self.slots)


# --------------------------------------------------------------------------------------------------
# Trying plans on recorded slots.


class Outcome(NamedTuple):
    """What a plan sends, in fractions of the bytes requested.

    Attributes:
        is_coded, coded_sent: the requests that are coded, and what is sent for those.
        by_viewing: `sent`, shared out among the viewings.
    """

    sent: float
    is_coded: Flags
    coded_sent: float
    by_viewing: Floats


# Titles that are still to be heard are taken to be as popular as those below this relative depth.
_DEEP = 0.6


class Trial:
    """Tells what plans would have sent, had the caches followed them all along.

    Args:
        half_life: the bytes requested after which a slot counts half.
        ranked_bytes: those of all files that are expected to have a depth soon.

    Attributes:
        slot_of, users, sizes: by request.
        before: the requests' depths, at [ranking, request].
        shares: by request, its weight among the bytes requested. They sum to 1.
    """

    def __init__(
        self,
        slots: list[RecordedSlot],
        half_life: float,
        memory: int,
        ranked_bytes: int,
        user_count: int,
        symbol_bits: int,
    ) -> None:
        self.memory = memory
        self.ranked_bytes = ranked_bytes
        self.user_count = user_count
        self.symbol_bits = symbol_bits
        self.slot_count = len(slots)
        self.slot_of = np.repeat(np.arange(len(slots)), [len(slot.files) for slot in slots])
        self.users = np.concatenate([slot.users for slot in slots])
        self.sizes = np.concatenate([slot.sizes for slot in slots])
        self.before = np.concatenate([slot.depths.before for slot in slots], axis=1)
        self._after = np.concatenate([slot.depths.after for slot in slots], axis=1)
        self._reuse_distances = np.concatenate([slot.reuse_distances for slot in slots])
        ages = np.array([slots[-1].clock - slot.clock for slot in slots], np.float64)
        self.slot_weights = 0.5 ** (ages / half_life) * [slot.stands_for for slot in slots]
        self.slot_weights /= self.slot_weights[self.slot_of] @ self.sizes
        self.shares = self.slot_weights[self.slot_of] * self.sizes

        # The requests for one file in one slot are a *sending*, since one copy serves them all.
        files = np.concatenate([slot.files for slot in slots])
        is_first = (np.diff(files, prepend=-1) != 0) | (np.diff(self.slot_of, prepend=-1) != 0)
        self._firsts = np.flatnonzero(is_first)
        self._sending_of = np.cumsum(is_first) - 1
        viewings = np.concatenate([slot.viewings for slot in slots])
        _, self._viewing_of = np.unique(viewings, return_inverse=True)
        self.viewings = int(self._viewing_of.max()) + 1
        self._ranked_then = np.array([slot.ranked_bytes for slot in slots])[self.slot_of]
        self._widths: dict[Design, tuple[Layout, list[Ints], Ints]] = {}
        self._outcomes: dict[Plan, Outcome] = {}

    def anticipate(self) -> None:
        """Turn some first requests into requests for the files that will have been heard by then.

        Otherwise a design that is chosen while the caches first fill would suit that moment alone.
        """
        ranked_then = self._ranked_then
        is_first = np.isinf(self.before[0])
        deep_bytes = (1 - _DEEP) * ranked_then
        is_deep = ~is_first & (self.before[0] > _DEEP * ranked_then)
        is_deep &= self._reuse_distances > self.memory
        density = (self.shares[is_deep] / deep_bytes[is_deep]).sum()
        if density:
            places = self._viewing_of[is_first] * GOLDEN_RATIO % 1
            depths = ranked_then[is_first] + places * self.shares[is_first].sum() / density
            depths[depths > self.ranked_bytes] = np.inf
            self.before[:, is_first] = depths
            self._after[:, is_first] = depths

    @cached_property
    def _footprints(self) -> tuple[Floats, Floats]:
        """Reuse distances, and how many distinct bytes a user requests within each.

        A request adds to those only if its own distance is longer, so they are the mean of the
        lesser of the two distances.
        """
        order = np.argsort(self._reuse_distances)
        distances = np.minimum(self._reuse_distances[order], 2.0**62)
        shares = self.shares[order]
        later_shares = np.maximum(0, 1 - np.cumsum(shares))
        footprints = np.cumsum(shares * distances) + later_shares * distances
        return np.append(0, distances), np.append(0, np.maximum.accumulate(footprints))

    def own_distance(self, plan: Plan) -> float:
        """The longest reuse distance at which a user's own room still has the file."""
        own_bytes = self.memory - plan.shared_bytes(self.memory)
        if not own_bytes:
            return 0
        distances, footprints = self._footprints
        return max(own_bytes, float(np.interp(own_bytes, footprints, distances)))

    def misses_own_room(self, plan: Plan) -> Flags:
        return self._own_depths > self.memory - plan.shared_bytes(self.memory)

    @cached_property
    def _own_depths(self) -> Floats:
        """By request, how large an own room would have had its file."""
        between = self._reuse_distances - self.sizes
        distinct = np.minimum(between, np.interp(between, *self._footprints))
        return np.where(np.isinf(between), np.inf, self.sizes + distinct)

    def own_repeat_fraction(self) -> float:
        """Of the requests for files that had been heard, the fraction that their user had made."""
        repeats = float(self.shares[np.isfinite(self.before[0])].sum())
        return float(self.shares[np.isfinite(self._reuse_distances)].sum()) / (repeats or 1)

    def sent(self, plan: Plan) -> float:
        return self.outcome(plan).sent

    def sure_saving(self, old: Plan, new: Plan, doubt: float = 1) -> float:
        """What `new` saves over `old`, less `doubt` times the standard error of that."""
        savings = self.outcome(old).by_viewing - self.outcome(new).by_viewing
        return float(savings.sum() - doubt * savings.std() * math.sqrt(len(savings)))

    def xor_saving(self, plan: Plan) -> float:
        """The fraction that XOR saves of what the users lack of the coded files."""
        outcome = self.outcome(plan)
        if plan.design is None or not outcome.is_coded.any():
            return 0
        asked = float(self.shares[self._sendings(outcome.is_coded)].sum())
        return 1 - outcome.coded_sent / (asked * (1 - plan.design.cached_fraction))

    def start_cost(self, plan: Plan, whole_bytes: int, horizon: float) -> float:
        """The bytes that `plan` loses within `horizon` bytes of requests, if it has no section yet.

        It can cut its sections from the `whole_bytes` that rank highest. Any other file of its
        coded tier must go whole once more.
        """
        outcome = self.outcome(plan)
        depths = self.before[plan.ranking]
        is_lacking = outcome.is_coded & (depths > whole_bytes)
        if not is_lacking.any():
            return 0
        lacking_bytes = float(depths[is_lacking].max()) - whole_bytes
        requested_bytes = horizon * float(self.shares[is_lacking].sum())
        wanted_bytes = -lacking_bytes * math.expm1(-requested_bytes / lacking_bytes)
        coded_rate = outcome.coded_sent / float(self.shares[outcome.is_coded].sum())
        return wanted_bytes * max(0.0, 1 - coded_rate)

    def outcome(self, plan: Plan) -> Outcome:
        if plan not in self._outcomes:
            self._outcomes[plan] = self._try(plan)
        return self._outcomes[plan]

    def _try(self, plan: Plan) -> Outcome:
        shared = plan.shared_bytes(self.memory)
        quota = plan.whole_bytes(self.memory)
        depths = self.before[plan.ranking]
        is_asked = self.misses_own_room(plan)
        if plan.design is None or quota == shared or self.ranked_bytes <= shared:
            return self._outcome(is_asked & (depths > shared), np.zeros_like(is_asked), 0)
        fraction = plan.design.cached_fraction
        # Whole files are cut down only as far as room is needed.
        whole_bytes = max(quota, (shared - fraction * self.ranked_bytes) / (1 - fraction))
        is_asked &= depths > whole_bytes
        is_coded = is_asked & (depths <= whole_bytes + (shared - whole_bytes) / fraction + 1)
        is_coded &= self._after[plan.ranking] > PROMOTION_DEPTH * quota
        return self._outcome(
            is_asked & ~is_coded, is_coded, self._coded_bytes(plan.design, is_coded)
        )

    def _outcome(self, is_plain: Flags, is_coded: Flags, coded_sent: float) -> Outcome:
        shares = self.shares
        coded_requests = float(shares[is_coded].sum())
        sent = shares * is_coded * (coded_sent / (coded_requests or 1))
        firsts = self._sendings(is_plain)
        sent[firsts] += shares[firsts]
        by_viewing = np.bincount(self._viewing_of, sent).astype(np.float64)
        return Outcome(float(sent.sum()), is_coded, coded_sent, by_viewing)

    def _sendings(self, is_sent: Flags) -> Ints:
        """For each sending that has any of these requests, the first of them."""
        requests: Ints = np.flatnonzero(is_sent)
        is_first: Flags = np.diff(self._sending_of[requests], prepend=-1) > 0
        return requests[is_first]

    def _coded_bytes(self, design: Design, is_coded: Flags) -> float:
        if not is_coded.any():
            return 0
        if design not in self._widths:
            layout = Layout.of(array_of(design), self.symbol_bits)
            sizes = self.sizes[self._firsts]
            widths, _, plain_start = layout.widths(sizes)
            self._widths[design] = layout, widths, sizes - plain_start
        layout, widths, tails = self._widths[design]
        slots, slot_of = np.unique(self.slot_of[is_coded], return_inverse=True)
        bounds = slot_of.searchsorted(np.arange(len(slots) + 1))
        in_order = np.arange(len(slot_of))
        users = self.users[is_coded]
        sample = Sample(bounds, users, self._sending_of[is_coded], in_order, self.user_count)
        messages = sample.message_symbols(layout, widths, exact=False) * (self.symbol_bits / 8)

        firsts = self._sendings(is_coded)
        first_slots = slots.searchsorted(self.slot_of[firsts])
        payload = messages + np.bincount(first_slots, tails[self._sending_of[firsts]])
        payload = np.minimum(payload, np.bincount(first_slots, self.sizes[firsts]))
        requests = np.diff(bounds)
        askers = np.minimum(requests, self.user_count)
        name_bytes = askers * math.ceil(1 + math.log10(self.user_count + 1))
        overhead = broadcast_overhead(askers, requests, name_bytes)
        return float(self.slot_weights[slots] @ (payload + overhead))
