"""From a folder's records and what clients took, through the learner, to manifests."""

from collections.abc import Iterator, Mapping

import numpy as np

import codec
from codec._library.catalog import DIGEST_BYTES, Catalog
from codec._library.parts import part_name
from codec._placement.changes import NO_FILES, designed_manifest
from codec._placement.designed.tiers import CODED, WHOLE

from ..._protocol.ledger import Ints
from ..._service import log
from .slots import ObservedSlot
from .state import FileRecord, Lesson, Settings

# A manifest must list a file, so that of an empty folder lists one that no folder can have.
_NOTHING = Catalog(("//",), np.zeros(1, np.int64), bytes(DIGEST_BYTES))


class Librarian:
    """Keeps a catalog of the settled files, and a learner that knows them.

    A catalog's positions shift as files come and go, so each file has a number of its own for the
    learner. A replaced file keeps its number, and with it its count.

    Attributes:
        settings: as they are now, but for the seats.
    """

    def __init__(self, settings: Settings, slot_seconds: float, half_life: float) -> None:
        self.settings = settings
        self._slot_seconds = slot_seconds
        self._half_life = half_life
        self._learner = codec.Learner(
            settings.memory_bytes, settings.users, half_life=half_life / slot_seconds
        )
        self._catalog = NO_FILES
        self._numbers: Ints = np.zeros(0, np.int64)  # By position in the catalog.
        self._free_numbers: list[int] = []
        self._tier_of = np.zeros(0, np.uint8)  # By number, in the latest manifest.
        self._chosen: codec.Tiers | None = None
        self._has_other_files = True
        self._unsaved = set[str]()

    def set_records(self, records: Mapping[str, FileRecord | None]) -> None:
        """Take in files that are new or replaced, and those that are gone, which have None."""
        old = self._catalog
        stays = np.ones(len(old.names), np.bool_)
        entries: list[tuple[str, int, bytes]] = []
        for name, record in records.items():
            own = [name] if name in old.positions else old.parts.get(name, ())
            stays[[old.positions[one] for one in own]] = False
            entries += _entries(name, record) if record else ()
        entries.sort()
        sizes = np.array([size for _, size, _ in entries], np.int64)
        digests = b"".join(digest for _, _, digest in entries)
        added = Catalog(tuple(name for name, _, _ in entries), sizes, digests)
        catalog = old.taking(np.flatnonzero(stays)).joined(added)

        freed = {old.names[file]: int(self._numbers[file]) for file in np.flatnonzero(~stays)}
        self._unsaved |= freed.keys()
        numbers = [freed.pop(name) if name in freed else self._new_number() for name in added.names]
        self._learner.set_files(list(freed.values()), [0] * len(freed))
        self._learner.set_files(numbers, sizes)
        self._free_numbers += freed.values()
        is_added = np.zeros(len(catalog.names), np.bool_)
        is_added[[catalog.positions[name] for name in added.names]] = True
        all_numbers = np.empty(len(catalog.names), np.int64)
        all_numbers[is_added] = numbers
        all_numbers[~is_added] = self._numbers[stays]
        self._catalog = catalog
        self._numbers = all_numbers
        self._has_other_files = True

    def _new_number(self) -> int:
        if not self._free_numbers:
            count = len(self._tier_of)
            self._tier_of = np.pad(self._tier_of, (0, count // 4 + 64))
            self._free_numbers = list(reversed(range(count, len(self._tier_of))))
        return self._free_numbers.pop()

    def recall(self, lessons: Mapping[str, Lesson]) -> None:
        """Go on from an earlier run's counts and tiers."""
        positions = self._catalog.positions
        self._unsaved |= lessons.keys() - positions.keys()
        names = [name for name in lessons if name in positions]
        files = np.array([positions[name] for name in names], np.int64)
        rows = np.array([lessons[name] for name in names], np.float64).reshape(-1, 4)
        sizes, tiers, counts, counted_at = rows.T
        counts *= 0.5 ** (np.maximum(0, self.settings.clock - counted_at) / self._half_life)
        numbers = self._numbers[files]
        self._learner.set_files(numbers, self._catalog.sizes[files], counts)
        self._tier_of[numbers] = np.minimum(tiers, WHOLE)
        tiers[sizes != self._catalog.sizes[files]] = 0
        if not tiers.any():
            return
        try:
            design = self.settings.design or None
            earlier = codec.Tiers(design, numbers[tiers == WHOLE], numbers[tiers == CODED])
            self._learner.resume(earlier, self.settings.slots)
        except codec.CodecError:
            log.warning("the earlier tiers do not fit the memory, so they are chosen afresh")

    def add_counts(self, popularity: Mapping[str, float]) -> list[str]:
        """Count earlier requests, by the name of a file or folder. Gives the names of neither."""
        counts = np.zeros(len(self._numbers))
        unknown = []
        for name, count in popularity.items():
            try:
                counts[self._catalog.under(name)] += count
            except codec.InputError:
                unknown.append(name)
        files = np.flatnonzero(counts)
        self._learner.set_files(self._numbers[files], self._catalog.sizes[files], counts[files])
        self._unsaved |= {self._catalog.names[file] for file in files.tolist()}
        return unknown

    def observe(self, slot: ObservedSlot) -> None:
        positions = self._catalog.positions
        takings = [taking for taking in slot.takings if taking.name in positions]
        if takings:
            files = self._numbers[[positions[taking.name] for taking in takings]]
            self._learner.observe(files, [taking.rank for taking in takings], slot.elapsed)
            self._unsaved |= {taking.name for taking in takings}
            clock = self.settings.clock + slot.elapsed * self._slot_seconds
            self.settings = self.settings._replace(
                clock=clock, slots=self._learner.slots, users=self._learner.users
            )

    def has_news(self) -> bool:
        """Let the learner choose, and say whether `manifest` would differ from the last."""
        return self._learner.choose() is not self._chosen or self._has_other_files

    def manifest(self) -> codec.Manifest:
        self._chosen = chosen = self._learner.choose()
        self._has_other_files = False
        tier_of = np.zeros_like(self._tier_of)
        tier_of[chosen.whole] = WHOLE
        tier_of[chosen.coded] = CODED
        tiers = tier_of[self._numbers]
        changed = np.flatnonzero(tiers != self._tier_of[self._numbers])
        self._unsaved |= {self._catalog.names[file] for file in changed.tolist()}
        self._tier_of = tier_of
        self.settings = self.settings._replace(design=chosen.design.name if chosen.design else "")
        by_position = codec.Tiers(chosen.design, tiers == WHOLE, tiers == CODED)
        catalog = self._catalog if self._catalog.names else _NOTHING
        return designed_manifest(catalog, self.settings.memory_bytes, by_position)

    def take_unsaved(self) -> dict[str, Lesson | None]:
        """The lessons that have changed since the last call. None is for a file that is gone."""
        lessons: dict[str, Lesson | None] = dict.fromkeys(self._unsaved)
        self._unsaved = set()
        names = [name for name in lessons if name in self._catalog.positions]
        files = np.array([self._catalog.positions[name] for name in names], np.int64)
        numbers = self._numbers[files]
        columns = self._catalog.sizes[files], self._tier_of[numbers], self._learner.counts(numbers)
        for name, size, tier, count in zip(names, *(one.tolist() for one in columns), strict=True):
            lessons[name] = Lesson(size, tier, count, self.settings.clock)
        return lessons


def _entries(name: str, record: FileRecord) -> Iterator[tuple[str, int, bytes]]:
    """The name, size and digest of a file or of each of its parts."""
    size = record.signature.size
    if not record.part_bytes:
        yield name, size, record.digests
        return
    for number, start in enumerate(range(0, size, record.part_bytes)):
        digest = record.digests[number * DIGEST_BYTES : (number + 1) * DIGEST_BYTES]
        yield part_name(name, number), min(record.part_bytes, size - start), digest
