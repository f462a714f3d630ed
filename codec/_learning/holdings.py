"""What the caches hold in common, and what leaves them when room is needed.

A file comes in whole. While the room is exceeded, the title that ranks lowest gives way, a file at
a time. Whole files beyond their quota are cut down to sections, and only then is anything dropped.
"""

from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import inlined, lean_kernel
from .._placement.designed.tiers import CODED, UNCACHED, WHOLE
from .._types import Bytes, Flags, Floats, Ints
from .popularity import grown
from .titles import NO_FILE, SmallInts

NO_TITLE = -1
_TIERS = 3
_UNTOUCHED = 255


class Facts(NamedTuple):
    """What decides who gives way.

    Attributes:
        sizes, sections, titles: by file. A file whose section is 0 cannot be coded.
        scores: by title.
        room: the bytes for all files.
        whole_room: the quota of those that are whole. It is exceeded while there is room.
        spared_title: a title that never gives way, or `NO_TITLE`.
    """

    sizes: Ints
    sections: Ints
    titles: SmallInts
    scores: Floats
    room: int
    whole_room: int
    spared_title: int


class _Lists(NamedTuple):
    """The files of each title in each tier, as linked lists with the latest first."""

    tiers: Bytes
    next_file: SmallInts
    previous_file: SmallInts
    first_file: Ints  # At [tier, title].
    used_bytes: Ints  # By tier, as is the next.
    file_counts: Ints


class _Heaps(NamedTuple):
    """For each tier, a heap of its titles. A key may lag behind the title's score."""

    keys: Floats
    titles: Ints
    lengths: Ints
    has_title: Flags


class _Touched(NamedTuple):
    """The files that one update has moved, and the highest tier that each has had in it."""

    files: Ints
    length: Ints
    best_tiers: Bytes


class Holdings:
    """The tier of each file."""

    def __init__(self) -> None:
        self._lists = _Lists(
            np.zeros(0, np.uint8),
            np.zeros(0, np.int32),
            np.zeros(0, np.int32),
            np.zeros((_TIERS, 0), np.int64),
            np.zeros(_TIERS, np.int64),
            np.zeros(_TIERS, np.int64),
        )
        self._heaps = _empty_heaps(0)
        self._touched = _Touched(np.zeros(0, np.int64), np.zeros(1, np.int64), self.tiers)

    @property
    def tiers(self) -> Bytes:
        """By file. After writing to it, call `regroup`."""
        return self._lists.tiers

    @property
    def used_bytes(self) -> int:
        return self.whole_bytes + self._lists.used_bytes.item(CODED)

    @property
    def whole_bytes(self) -> int:
        return self._lists.used_bytes.item(WHOLE)

    @property
    def file_counts(self) -> tuple[int, int]:
        """How many files are whole, and how many coded."""
        return self._lists.file_counts.item(WHOLE), self._lists.file_counts.item(CODED)

    def grow_to(self, files: int) -> None:
        lists = self._lists
        self._lists = lists._replace(
            tiers=grown(lists.tiers, files),
            next_file=grown(lists.next_file, files),
            previous_file=grown(lists.previous_file, files),
        )
        self._touched = self._touched._replace(
            files=np.empty(len(self.tiers), np.int64),
            best_tiers=np.full(len(self.tiers), _UNTOUCHED, np.uint8),
        )

    def grow_titles_to(self, titles: int) -> None:
        if titles > self._lists.first_file.shape[1]:
            heaps = self._heaps
            first_file = grown(self._lists.first_file, titles, NO_FILE)
            self._lists = self._lists._replace(first_file=first_file)
            self._heaps = heaps._replace(
                keys=grown(heaps.keys, titles),
                titles=grown(heaps.titles, titles),
                has_title=grown(heaps.has_title, titles),
            )

    def regroup(self, facts: Facts) -> None:
        """Start afresh from `tiers`, as when the titles have changed or their scores have sunk."""
        titles = len(facts.scores)
        self._lists = self._lists._replace(
            first_file=np.full((_TIERS, titles), NO_FILE),
            used_bytes=np.zeros(_TIERS, np.int64),
            file_counts=np.zeros(_TIERS, np.int64),
        )
        self._heaps = _empty_heaps(titles)
        _list_all(self._lists, self._heaps, facts)

    def update(self, facts: Facts, new_files: Ints, promoted_titles: Ints) -> Ints:
        """Take in files that are uncached, make some titles whole, and then make room.

        Returns the files whose tier may have changed.
        """
        _update(self._lists, self._heaps, self._touched, facts, new_files, promoted_titles)
        return self._touched.files[: self._touched.length.item()].copy()


def _empty_heaps(titles: int) -> _Heaps:
    shape = _TIERS, titles
    lengths = np.zeros(_TIERS, np.int64)
    return _Heaps(np.zeros(shape), np.zeros(shape, np.int64), lengths, np.zeros(shape, np.bool_))


@inlined
def _number(value: Any) -> Any:
    """A plain 64-bit number. Numba compiles a callee again for each constant and narrower type."""
    return np.int64(value)


@lean_kernel
def _push(heaps: _Heaps, tier: int, title: int, key: float) -> None:
    node = heaps.lengths[tier]
    heaps.lengths[tier] += 1
    while node and key < heaps.keys[tier, (node - 1) // 2]:
        parent = (node - 1) // 2
        heaps.keys[tier, node] = heaps.keys[tier, parent]
        heaps.titles[tier, node] = heaps.titles[tier, parent]
        node = parent
    heaps.keys[tier, node] = key
    heaps.titles[tier, node] = title
    heaps.has_title[tier, title] = True


@inlined
def _pop(heaps: _Heaps, tier: int) -> None:
    heaps.has_title[tier, heaps.titles[tier, 0]] = False
    heaps.lengths[tier] -= 1
    last = heaps.lengths[tier]
    node = 0
    while 2 * node + 1 < last:
        child = 2 * node + 1
        if child + 1 < last and heaps.keys[tier, child + 1] < heaps.keys[tier, child]:
            child += 1
        if heaps.keys[tier, last] <= heaps.keys[tier, child]:
            break
        heaps.keys[tier, node] = heaps.keys[tier, child]
        heaps.titles[tier, node] = heaps.titles[tier, child]
        node = child
    heaps.keys[tier, node] = heaps.keys[tier, last]
    heaps.titles[tier, node] = heaps.titles[tier, last]


@lean_kernel
def _lowest_title(lists: _Lists, heaps: _Heaps, facts: Facts, tier: int) -> Any:
    """The title of a tier that ranks lowest, or `NO_TITLE`. The spared title leaves the heap."""
    while heaps.lengths[tier]:
        title = heaps.titles[tier, 0]
        may_give_way = lists.first_file[tier, title] != NO_FILE and title != facts.spared_title
        if may_give_way and heaps.keys[tier, 0] == facts.scores[title]:
            return title
        _pop(heaps, tier)
        if may_give_way:
            _push(heaps, tier, title, facts.scores[title])
    return NO_TITLE


@inlined
def _bytes_in(facts: Facts, file: int, tier: int) -> Any:
    if tier == UNCACHED:
        return 0
    return facts.sizes[file] if tier == WHOLE else facts.sections[file]


@inlined
def _link(lists: _Lists, heaps: _Heaps, facts: Facts, file: int, tier: int) -> None:
    title = _number(facts.titles[file])
    following = lists.first_file[tier, title]
    lists.next_file[file] = following
    lists.previous_file[file] = NO_FILE
    if following != NO_FILE:
        lists.previous_file[following] = file
    lists.first_file[tier, title] = file
    lists.used_bytes[tier] += _bytes_in(facts, file, tier)
    lists.file_counts[tier] += 1
    if not heaps.has_title[tier, title]:
        _push(heaps, tier, title, facts.scores[title])


@inlined
def _unlink(lists: _Lists, facts: Facts, file: int, tier: int) -> None:
    preceding = lists.previous_file[file]
    following = lists.next_file[file]
    if preceding == NO_FILE:
        lists.first_file[tier, facts.titles[file]] = following
    else:
        lists.next_file[preceding] = following
    if following != NO_FILE:
        lists.previous_file[following] = preceding
    lists.used_bytes[tier] -= _bytes_in(facts, file, tier)
    lists.file_counts[tier] -= 1


@lean_kernel
def _list_all(lists: _Lists, heaps: _Heaps, facts: Facts) -> None:
    for file in range(len(lists.tiers)):
        if lists.tiers[file] != UNCACHED:
            _link(lists, heaps, facts, file, _number(lists.tiers[file]))


@lean_kernel
def _move(
    lists: _Lists, heaps: _Heaps, touched: _Touched, facts: Facts, file: int, tier: int
) -> None:
    old_tier = _number(lists.tiers[file])
    if old_tier != UNCACHED:
        _unlink(lists, facts, file, old_tier)
    if tier != UNCACHED:
        _link(lists, heaps, facts, file, tier)
    lists.tiers[file] = tier
    if touched.best_tiers[file] == _UNTOUCHED:
        touched.files[touched.length[0]] = file
        touched.length[0] += 1
        touched.best_tiers[file] = max(old_tier, tier)


@inlined
def _free_bytes(lists: _Lists, facts: Facts) -> Any:
    return facts.room - lists.used_bytes[WHOLE] - lists.used_bytes[CODED]


@lean_kernel
def _update(
    lists: _Lists,
    heaps: _Heaps,
    touched: _Touched,
    facts: Facts,
    new_files: Ints,
    promoted_titles: Ints,
) -> None:
    uncached, coded, whole = _number(UNCACHED), _number(CODED), _number(WHOLE)
    touched.length[0] = 0
    for title in promoted_titles:
        while lists.first_file[CODED, title] != NO_FILE:
            _move(lists, heaps, touched, facts, lists.first_file[CODED, title], whole)
    for file in new_files:
        if lists.tiers[file] == UNCACHED:
            _move(lists, heaps, touched, facts, file, whole)

    while _free_bytes(lists, facts) < 0:
        whole_title = _lowest_title(lists, heaps, facts, whole)
        coded_title = _lowest_title(lists, heaps, facts, coded)
        is_over_quota = lists.used_bytes[WHOLE] > facts.whole_room
        if whole_title != NO_TITLE and (
            coded_title == NO_TITLE
            or facts.scores[whole_title] < facts.scores[coded_title]
            or (is_over_quota and facts.whole_room < facts.room)
        ):
            file = lists.first_file[WHOLE, whole_title]
            may_code = facts.whole_room < facts.room and facts.sections[file] > 0
            _move(lists, heaps, touched, facts, file, coded if may_code else uncached)
        elif coded_title != NO_TITLE:
            _move(lists, heaps, touched, facts, lists.first_file[CODED, coded_title], uncached)
        else:  # Only the spared title is left, and even that does not fit.
            tier = whole if lists.first_file[WHOLE, facts.spared_title] != NO_FILE else coded
            file = lists.first_file[tier, facts.spared_title]
            _move(lists, heaps, touched, facts, file, uncached)

    # A large file may have left after smaller ones, which then need not have.
    for position in range(touched.length[0] - 1, -1, -1):
        file = touched.files[position]
        tier = _number(touched.best_tiers[file])
        more = _bytes_in(facts, file, tier) - _bytes_in(facts, file, lists.tiers[file])
        if tier > lists.tiers[file] and more <= _free_bytes(lists, facts):
            _move(lists, heaps, touched, facts, file, tier)
        touched.best_tiers[file] = _UNTOUCHED
    for tier in range(CODED, _TIERS):
        if facts.spared_title != NO_TITLE and not heaps.has_title[tier, facts.spared_title]:
            _push(heaps, tier, facts.spared_title, facts.scores[facts.spared_title])
