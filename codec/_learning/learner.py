"""Requests in, tiers out. `replay` and `serve` both run this.

A learner has two options in hand: LFU's whole files, and the best coded tiers that it has found.
It counts each slot under both, and `Evidence` says which to use. The one that is not in use changes
for free. The one in use changes only if that is expected to repay its bytes within as long again as
the learner remembers, or as its design has lasted. A new design gets twice the latter. Those bytes
are the sections to be placed, and the news of the change for each user. A file's first placement is
free, and so is the return to LFU.

Looking for better tiers takes time for every file. So it is due when the evidence has grown by a
tenth, or sooner if files that have become popular keep being missed.
"""

import math
from collections import deque
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._placement.designed.counting import Counter, Sample
from .._placement.designed.design import Design
from .._placement.designed.designer import AUTO, Designer, piece_symbol_bits
from .._placement.designed.tiers import DesignName, Room, Tiers, as_array
from .._types import Flags, Floats, Ints
from .._units import parse_size, whole_number
from ..limits import MAX_FILE_BYTES, MAX_FILES, MAX_USERS
from .evidence import Evidence
from .popularity import Popularity, most_requested, smoothed
from .refill import Refill

# --------------------------------------------------------------------------------------------------
# How many files each user has wanted in recent slots: the load that a design must suit.

FEWEST_SLOTS = 16
_MOST_SLOTS = 128
_MOST_CELLS = 1 << 20
# Spare seats cost little, and a new design costs every section. So a full house plans for this many
# times its users. Those who come in the first few slots show no growth, and get fewer spare seats.
_USERS_GROWTH = 2
_FIRST_USERS_GROWTH = 1.2
_FIRST_SLOTS = 4


class Activity:
    """The requests of the recent slots.

    Attributes:
        users: how many users to plan for.
        seen: one more than the highest number of a user that has made a request.
    """

    def __init__(self, users: int) -> None:
        self.users = users
        self.seen = 0
        self._slots = deque[tuple[Ints, Ints]](maxlen=_MOST_SLOTS)
        self._added = 0

    def __len__(self) -> int:
        return len(self._slots)

    def admit(self, users: int) -> None:
        """Note that at least `users` users exist, and plan for more if that exceeds the plan."""
        self.seen = max(self.seen, users)
        if users > self.users:
            growth = _FIRST_USERS_GROWTH if self._added < _FIRST_SLOTS else _USERS_GROWTH
            self.users = min(math.ceil(growth * users), MAX_USERS)

    def add(self, files: Ints, users: Ints) -> None:
        self._slots.append((files, users))
        self._added += 1

    def table(self) -> Ints:
        """How many distinct files each user wanted, indexed [slot, user]."""
        kept = min(max(1, self._added // 2), max(2, _MOST_CELLS // self.users))
        recent = list(self._slots)[-kept:]
        table = np.zeros((len(recent), self.users), np.int64)
        for row, (files, users) in zip(table, recent, strict=True):
            distinct = np.unique(files * self.users + users)
            row[:] = np.bincount(distinct % self.users, minlength=self.users)
        if len(table) and (len(table) < FEWEST_SLOTS or self.seen < self.users):
            # These show how many users ask at once, but not which ones will. The first users take
            # the first seats, and a design for those alone would suit the later ones badly.
            repeated = np.tile(table, (math.ceil(FEWEST_SLOTS / len(table)), 1))
            return np.random.default_rng(0).permuted(repeated, axis=1)
        return table


# --------------------------------------------------------------------------------------------------
# When to look for better tiers.

# A review is due when the slots that a learner remembers have grown by this fraction.
_REVIEW_GROWTH = 0.1
# Missed bytes bring it forward only if they are this fraction of those requested after the last.
_MISSED_FRACTION = 0.02


class Reviews:
    """The schedule for one option's reviews.

    Args:
        misses: how many mean requests' bytes must be missed, of files that would be cached by now,
            to bring a review forward.

    Attributes:
        requests: those since the last review.
    """

    def __init__(self, misses: float) -> None:
        self._misses = misses
        self.all_requests = 0
        self._all_bytes = 0
        self.begin(0)
        self._slots_left = 0.0

    def begin(self, slots: float, needed_requests: int = 0) -> None:
        """Start the wait for the next review, which lasts at least `needed_requests`."""
        self._slots_left = max(1.0, _REVIEW_GROWTH * slots)
        self._needed_requests = needed_requests
        self.requests = 0
        self._requested_bytes = 0
        self._missed_bytes = 0

    def note_slot(self, requests: int, requested_bytes: int, missed_bytes: int) -> None:
        self._slots_left -= 1
        self.requests += requests
        self.all_requests += requests
        self._requested_bytes += requested_bytes
        self._all_bytes += requested_bytes
        self._missed_bytes += missed_bytes

    def is_due(self, price: int, is_urgent: bool) -> bool:
        """Whether to review now. `price` is the fewest bytes that any change would cost."""
        if self.requests < self._needed_requests:
            return False
        mean_request = self._all_bytes / max(1, self.all_requests)
        bearable = price + max(
            self._misses * mean_request, _MISSED_FRACTION * self._requested_bytes
        )
        return is_urgent or self._slots_left <= 0 or self._missed_bytes > bearable


# --------------------------------------------------------------------------------------------------
# One choice of tiers that a learner has in hand, and what it would send.


class Option:
    """One choice of tiers for the files of `room`. A file that comes later is uncached."""

    def __init__(self, room: Room, tiers: Tiers) -> None:
        self.tiers = tiers
        self._room = room
        self._is_cached = np.zeros(len(room.sizes) + 1, np.bool_)
        self._is_cached[tiers.whole] = True
        self._is_cached[tiers.coded] = True

    @cached_property
    def _counter(self) -> Counter:
        return Counter(self._room, self.tiers)

    def caches(self, files: Ints) -> Flags:
        return self._is_cached.take(files, mode="clip")

    def without(self, files: Ints) -> "Option":
        """Return this option with some files uncached."""
        if not self.caches(files).any():
            return self
        design, whole, coded = self.tiers.design, self.tiers.whole, self.tiers.coded
        return Option(
            self._room, Tiers(design, np.setdiff1d(whole, files), np.setdiff1d(coded, files))
        )

    def broadcast_bytes(self, files: Ints, users: Ints, user_count: int) -> int:
        """The bytes of a broadcast for some requests of cached files."""
        if not len(files):
            return 0
        sample = Sample.of(np.zeros_like(files), users, files, user_count)
        overhead, designed, uncoded = self._counter.count(sample)
        return int(overhead[0] + min(designed[0], uncoded[0]))

    def refill_from(self, older: "Option") -> Refill:
        """Return what one user must fetch of each file to go from `older` to this option."""
        before = Counter(self._room, older.tiers)
        after = self._counter
        return Refill(before.cached, after.cached, after.cached * ~after.kept_from(before))

    def changes_from(self, older: "Option") -> int:
        """About how many files have another tier under `older`."""
        whole = np.setxor1d(self.tiers.whole, older.tiers.whole, assume_unique=True)
        coded = np.setxor1d(self.tiers.coded, older.tiers.coded, assume_unique=True)
        return len(whole) + len(coded)


# --------------------------------------------------------------------------------------------------
# What the coming slots are expected to be like, and the tiers that would suit them.


class Forecast:
    """A `Designer` for the files that exist, which takes and gives a learner's numbers.

    Small counts are smoothed, so that a file is not dropped only because it has not been seen yet.
    """

    def __init__(self, room: Room, counts: Floats, activity: Ints) -> None:
        self.room = room
        self._files = np.flatnonzero(room.sizes)
        self._popularity = smoothed(counts[self._files])
        self._activity = activity
        symbol_size = "1bit" if room.symbol_bits == 1 else None
        users = activity.shape[1]
        self._designer = Designer(room.sizes[self._files], f"{room.budget}B", users, symbol_size)

    def best_tiers(self, design: DesignName) -> Tiers:
        best = self._designer.choose(self._popularity, design, activity=self._activity)
        return Tiers(best.design, self._files[best.whole], self._files[best.coded])

    def slot_bytes(self, tiers: Tiers) -> float:
        """The bytes that a slot is expected to take under `tiers`."""
        whole = self._files.searchsorted(tiers.whole)
        coded = self._files.searchsorted(tiers.coded)
        own = Tiers(tiers.design, whole, coded)
        rate = self._designer.expected_rate(own, self._popularity, activity=self._activity)
        return rate * self.room.total_bytes / len(self._files)


# --------------------------------------------------------------------------------------------------
# Requests in, tiers out. `replay` and `serve` both run this.

# A change must promise to save this fraction of the rate. A new design refills every cache.
_FILES_SAVING = 0.001
_DESIGN_SAVING = 0.03
_DESIGN_GROWTH = 0.25
# Forecasts flatter the design that they have chosen, so one that is in use must be beaten clearly.
# One that is so beaten goes soon: its successor is taken to last this many times as long.
_SAVING_OVER_DESIGN_IN_USE = 0.06
_DESIGN_LIFE = 2
# What the news of a change takes for each user: in all, and for each file whose tier changes.
_NEWS_BYTES = 400
_NEWS_BYTES_PER_FILE = 2
# A review waits for one request to so many files, which bounds its fraction of the time. LFU's is
# quick for the files that have never been requested.
_FILES_PER_REQUEST = 64
_IDLE_FILES_PER_REQUEST = 4096
# Missed bytes bring a review forward once they are so many times a mean request.
_MISSES_FOR_LFU = 1
_MISSES_FOR_CODED = 20
# A catalog is large if it has so many files for each user.
_LARGE_CATALOG = 100


class Learner:
    """Learns what caches should hold from the requests that are made. It has no clock or file.

    Time goes in *slots* of equal length, each of which gets one broadcast. Files and users go by
    numbers from 0, which the caller gives them. Where coding would lose, it holds the most
    requested files whole, as LFU does. It changes the tiers only where that repays its bytes.

    Args:
        memory: the bytes of each cache, or a size such as "2GiB".
        users: how many users to plan for. If more come, it plans for up to twice as many as that.
        half_life: the slots after which a request counts half, or None to forget nothing.
        design: "auto", or a design to keep to. With that, it codes even where coding loses.
        symbol_size: as for `Designer`.

    >>> learner = Learner(memory=12_000, users=4)
    >>> learner.set_files(range(4), [6000] * 4)
    >>> for slot in range(50):
    ...     learner.observe(files=[(slot + user) % 4 for user in range(4)], users=range(4))
    ...     tiers = learner.choose()
    >>> tiers
    <Tiers 0 whole, 4 coded by subsets:4,2>
    """

    def __init__(
        self,
        memory: int | str,
        users: int,
        *,
        half_life: float | None = None,
        design: DesignName = AUTO,
        symbol_size: int | str | None = None,
    ) -> None:
        if half_life is not None and not (isinstance(half_life, Real) and 0 < half_life < math.inf):
            raise InputError(f"the half-life must be a positive number of slots, not {half_life!r}")
        self._budget = parse_size(memory)
        self._activity = Activity(whole_number(users, "the number of users", 1, MAX_USERS))
        self._design = None if design == AUTO else Design(design)
        self._symbol_bits = piece_symbol_bits(symbol_size)
        self._popularity = Popularity(half_life)
        self._tally = self._popularity.tally
        self._evidence = Evidence()
        self._files = 0  # The arrays by file have room to spare beyond this.
        self._sizes: Ints = np.zeros(0, np.int64)
        self._was_placed: Flags = np.zeros(0, np.bool_)
        self._was_discovered: Flags = np.zeros(0, np.bool_)  # Requested before it existed.

        self._lfu = Option(self._room(), Tiers(None))
        self._coded: Option | None = None
        self._is_coding = False
        self._lfu_reviews = Reviews(_MISSES_FOR_LFU)
        self._coded_reviews = Reviews(_MISSES_FOR_CODED)
        self._design_wait = 0.0  # The slots until the design is due to be reconsidered.
        self._design_age = 0  # The slots for which the design in hand has been there.
        self._fewest_slots = 0  # Those that a review of the coded tiers needs to have seen.
        self._bar = 0.0  # The count that a file must exceed to be among LFU's.
        self._has_new_files = False
        self._start_cost: float | None = None

    @property
    def users(self) -> int:
        """How many users the learner plans for."""
        return self._activity.users

    @property
    def slots(self) -> float:
        """How many slots with a request the learner remembers. Older slots may count less."""
        return self._tally.slots

    def counts(self, files: ArrayLike) -> Floats:
        """How often each of some files has been requested. Older requests count less."""
        return self._tally.counts(self._known(files))

    def set_files(self, files: ArrayLike, sizes: ArrayLike, counts: ArrayLike = 0) -> None:
        """Say that some files now have these sizes, and add `counts` of earlier requests to them.

        A size of 0 removes a file with its count, and its number is then free. A file whose size
        changes is uncached until the next review.
        """
        numbers = self._known(files)
        new_sizes = _whole_numbers(sizes, "sizes", MAX_FILE_BYTES)
        earlier = as_array(counts)
        if len(new_sizes) != len(numbers) or earlier.shape not in ((), numbers.shape):
            raise InputError("files, sizes and counts must be equally many")
        if earlier.dtype.kind not in "iuf" or not np.all((earlier >= 0) & (earlier < np.inf)):
            raise InputError("counts must be finite numbers, none negative")
        if len(np.unique(numbers)) < len(numbers):
            raise InputError("files must not name a file twice")
        changed = numbers[self._sizes[numbers] != new_sizes]
        self._sizes[numbers] = new_sizes
        self._was_placed[changed] = False
        self._popularity.add(numbers, earlier)
        removed = changed[self._sizes[changed] == 0]
        self._popularity.forget(removed)
        self._was_discovered[removed] = False
        self._lfu = self._lfu.without(changed)
        if self._coded is not None:
            self._set_coded(self._coded.without(changed))
        if added := len(changed) - len(removed):
            self._has_new_files = True
            self._lfu_reviews.requests += added

    def resume(self, tiers: Tiers, slots: float) -> None:
        """Go on where another learner stopped: with its `tiers` in the caches, and its `slots`.

        Call `set_files` first. It raises `InputError` if the tiers do not fit.
        """
        if not (isinstance(slots, Real) and 0 <= slots < math.inf):
            raise InputError(f"slots must be a finite number of 0 or more, not {slots!r}")
        room = self._room()
        if len(room.sizes) or tiers != Tiers(None):
            room.checked_layout(tiers)
        self._tally.resume(float(slots))
        self._was_placed[: self._files] = True
        self._fewest_slots = FEWEST_SLOTS
        self._is_coding = tiers.design is not None
        if self._is_coding:
            self._coded = Option(room, tiers)
            self._coded_reviews.begin(self.slots)
            self._design_wait = _DESIGN_GROWTH * self.slots
        else:
            self._lfu = Option(room, tiers)
            self._has_new_files = False
            self._lfu_reviews.begin(self.slots)

    def observe(self, files: ArrayLike, users: ArrayLike, elapsed: float = 1) -> None:
        """Learn from a slot in which users[i] requested files[i].

        `elapsed` is the slots since the last one, which is more than 1 after slots with no request.
        A request for a file that `set_files` has not named counts once the file exists.
        """
        files = self._known(files)
        users = _whole_numbers(users, "users", MAX_USERS - 1)
        if len(files) != len(users) or not len(files):
            raise InputError("a slot needs at least one request, and a user for each")
        if not (isinstance(elapsed, Real) and 0 <= elapsed < math.inf):
            raise InputError(f"elapsed must be a finite number of slots, not {elapsed!r}")
        planned = self.users
        self._activity.admit(users.item(users.argmax()) + 1)
        self._design_wait = self._design_wait - 1 if planned == self.users else 0
        self._design_age += 1
        self._bar *= self._popularity.begin_slot(files, elapsed, self._files)

        exists = self._sizes[files] > 0
        self._was_discovered[files[~exists]] = True
        self._activity.add(files[exists], users[exists])
        self._count_slot(files[exists], users[exists], len(files))
        self._popularity.add(files, 1.0)

    def _count_slot(self, files: Ints, users: Ints, requests: int) -> None:
        """Count what each option would have sent, and what it missed of the popular files."""
        distinct = np.unique(files)
        sizes = self._sizes[distinct]
        size = int(sizes.sum())
        is_popular = (self._tally.counts(distinct) > self._bar) & (sizes <= self._budget)
        lfu_misses = sizes * ~self._lfu.caches(distinct)
        self._lfu_reviews.note_slot(requests, size, int(lfu_misses @ is_popular))
        coded_bytes = None
        missed_bytes = 0
        if self._coded is not None:
            misses = sizes * ~self._coded.caches(distinct)
            missed_bytes = int(misses @ is_popular)
            is_cached = self._coded.caches(files)
            coded_bytes = int(misses.sum())
            coded_bytes += self._coded.broadcast_bytes(
                files[is_cached], users[is_cached], self.users
            )
        self._coded_reviews.note_slot(requests, size, missed_bytes)
        if self._design is None:
            cost = self._cost_of_starting()
            self._evidence.enter(int(lfu_misses.sum()), coded_bytes, cost, self.slots)

    def choose(self) -> Tiers:
        """The tiers for the coming slot. It is the same object for as long as nothing changes."""
        if self._lfu_is_due():
            self._review_lfu()
        if self._coded_is_due():
            self._review_coded()
        was_coding = self._is_coding
        wants_coding = self._design is not None or self._evidence.favours_coding
        self._is_coding = self._coded is not None and wants_coding
        if self._is_coding and not was_coding:
            self._was_placed[: self._files] = True
        return self._coded.tiers if self._coded and self._is_coding else self._lfu.tiers

    def _lfu_is_due(self) -> bool:
        has_room_to_offer = self._has_new_files and not self._bar
        return self._lfu_reviews.is_due(self._news_bytes(0), is_urgent=has_room_to_offer)

    def _review_lfu(self) -> None:
        room = self._room()
        counts = self._tally.counts(slice(self._files))
        is_held = self._lfu.caches(np.arange(self._files))
        files, self._bar = most_requested(room.sizes, counts, is_held, self._budget)
        effort = int(np.count_nonzero(counts)) // _FILES_PER_REQUEST
        self._lfu_reviews.begin(self.slots, effort + self._files // _IDLE_FILES_PER_REQUEST)
        is_blind = not counts.any() and self._files > _LARGE_CATALOG * self.users
        if is_blind and room.total_bytes > self._budget:
            return  # Any choice would be a guess, and too much to place for one.
        is_chosen = np.zeros_like(is_held)
        is_chosen[files] = True
        added = np.flatnonzero(is_chosen & ~is_held)
        dropped = np.flatnonzero(is_held & ~is_chosen)
        gained = (counts[added] - self._was_placed[added]) @ room.sizes[added]
        saved = gained - counts[dropped] @ room.sizes[dropped]
        # News of new files goes out in any case, so those may take room that is free.
        rides_along = self._has_new_files and not len(dropped)
        repays = saved >= self._news_bytes(len(added) + len(dropped))
        self._has_new_files = False
        if len(added) and (self._is_coding or rides_along or repays):
            self._lfu = Option(room, Tiers(None, files))
            self._was_placed[added] |= not self._is_coding

    def _coded_is_due(self) -> bool:
        if len(self._activity) < max(1, self._fewest_slots):
            return False
        return self._coded_reviews.is_due(self._news_bytes(0), is_urgent=self._design_wait <= 0)

    def _review_coded(self) -> None:
        needed = self._files // _FILES_PER_REQUEST
        if not self._is_coding:  # The search for a first design must not wait that long.
            needed = min(needed, self._coded_reviews.all_requests)
        self._coded_reviews.begin(self.slots, needed)
        design_is_due = self._design_wait <= 0
        if design_is_due:
            self._design_wait = _DESIGN_GROWTH * self.slots
        activity = self._activity.table()
        room = self._room()
        if not (room.total_bytes and activity.any()):
            return
        # A file's first request shows only that it exists, unless that was known before.
        tally = self._popularity.best_tally()
        counts = tally.counts(slice(self._files)) - self._was_discovered[: self._files]
        forecast = Forecast(room, np.maximum(counts, 0) * tally.poisson_scale, activity)
        in_hand = None if self._coded is None else self._coded.tiers.design
        if (design := self._design or in_hand) is not None:
            self._consider(forecast, design, _FILES_SAVING)
        if self._design is None and design_is_due:
            least_saving = _SAVING_OVER_DESIGN_IN_USE if self._is_coding else _DESIGN_SAVING
            self._consider(forecast, AUTO, least_saving)

    def _consider(self, forecast: Forecast, design: DesignName, least_saving: float) -> None:
        """Take up the best tiers under `design`, if they are enough better than those in hand."""
        best = Option(forecast.room, forecast.best_tiers(design))
        if self._coded is not None:
            if best.tiers == self._coded.tiers:
                return
            old_bytes = forecast.slot_bytes(self._coded.tiers)
            saved = old_bytes - forecast.slot_bytes(best.tiers)
            if saved < least_saving * old_bytes:
                return
            if self._is_coding and not self._repays(saved, self._coded, best):
                return
        self._set_coded(best)
        self._was_placed[: self._files] |= self._is_coding

    def _set_coded(self, option: Option) -> None:
        if option is self._coded:
            return
        self._start_cost = None
        if self._coded is None or option.tiers.design != self._coded.tiers.design:
            self._design_age = 0
        if option.tiers.design is not None or self._design is not None:
            self._coded = option
            return
        self._coded = None
        if self._is_coding:  # The caches go on with these whole files.
            self._lfu = option

    def _repays(self, saved_in_a_slot: float, old: Option, new: Option) -> bool:
        life = 1 if new.tiers.design == old.tiers.design else _DESIGN_LIFE
        slots = max(self.slots, life * self._design_age)
        return saved_in_a_slot * slots >= self._cost(old, new)

    def _cost_of_starting(self) -> float:
        """The bytes that a change from LFU to the coded tiers must repay."""
        if self._coded is None:
            return 0
        if self._is_coding:
            return 0
        if self._start_cost is None:  # It takes time for every file, and changes little.
            self._start_cost = self._cost(self._lfu, Option(self._room(), self._coded.tiers))
        return self._start_cost

    def _cost(self, old: Option, new: Option) -> float:
        refill = new.refill_from(old)
        files = len(refill.after)
        shared = refill.shared_bytes(self._sizes[:files], max(1, self._activity.seen))
        return float(shared @ self._was_placed[:files]) + self._news_bytes(new.changes_from(old))

    def _news_bytes(self, files: int) -> int:
        return self._activity.seen * (_NEWS_BYTES + _NEWS_BYTES_PER_FILE * files)

    def _room(self) -> Room:
        return Room(self._sizes[: self._files].copy(), self._budget, self._symbol_bits)

    def _known(self, files: ArrayLike) -> Ints:
        """Check some file numbers, and make room for them."""
        numbers = _whole_numbers(files, "files", MAX_FILES - 1)
        if len(numbers):
            self._files = max(self._files, numbers.item(numbers.argmax()) + 1)
        if (more := self._files - len(self._sizes)) > 0:
            more += len(self._sizes) // 4
            self._sizes = np.pad(self._sizes, (0, more))
            self._was_placed = np.pad(self._was_placed, (0, more))
            self._was_discovered = np.pad(self._was_discovered, (0, more))
            self._popularity.grow_to(len(self._sizes))
        return numbers

    def __repr__(self) -> str:
        return f"<Learner for {self.users:,} users, after {self.slots:,.0f} slots>"


def _whole_numbers(values: ArrayLike, what: str, most: int) -> Ints:
    array = as_array(values)
    if array.shape == (0,):
        return np.zeros(0, np.int64)
    is_list = array.ndim == 1 and array.dtype.kind in "iu"
    if not (is_list and array.item(array.argmin()) >= 0 and array.item(array.argmax()) <= most):
        raise InputError(f"{what} must be a list of whole numbers from 0 to {most:,}")
    return array.astype(np.int64)
