"""One version of the manifest, as a server uses it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

import codec
from codec._placement.designed.placement import DesignedPlacement
from codec._placement.manifest import catalog_of, id_of, placement_of

from .._protocol.ledger import Ints
from .._protocol.messages import Change, Dates
from .._protocol.validators import DateTable
from .files import Opener, ServedFiles


class Succession(NamedTuple):
    """From one revision to the next.

    Attributes:
        message: what tells a receiver of it.
        numbers: for each earlier file, its number now if its sections survive, and else -1.
    """

    message: Change
    numbers: Ints


class Revision:
    """One version of the manifest, with the figures that a server keeps asking of it.

    Attributes:
        files: reads and encodes the files that it describes.
        dates: those of the files. The table is replaced if they change while the manifest stays.
        succession: how it follows from the revision before, if receivers can be told just that.
    """

    def __init__(
        self, manifest: codec.Manifest, open_file: Opener, succession: Succession | None = None
    ) -> None:
        self.manifest = manifest
        self.id = id_of(manifest)
        self.catalog = catalog_of(manifest)
        self.succession = succession
        self.files = ServedFiles(manifest, open_file)
        self.dates = DateTable.empty(len(self.catalog.names))

        self._all_dates: tuple[DateTable, list[Dates]] | None = None

    def all_dates(self) -> list[Dates]:
        """What tells a receiver the date of every file."""
        table = self.dates
        if self._all_dates is None or self._all_dates[0] is not table:
            files = np.flatnonzero(table.dates | table.tags)
            self._all_dates = table, list(table.messages(self.id, files))
        return self._all_dates[1]

    @cached_property
    def section_bytes(self) -> Ints:
        """The bytes of each file that one cache holds."""
        try:
            return self.manifest.cached_bytes("u1")
        except codec.InputError:  # An explicit placement has its own users, whose sections differ.
            sizes = self.catalog.sizes
            fraction = min(1.0, self.manifest.budget_bytes / max(1, int(sizes.sum())))
            return np.asarray(np.ceil(fraction * sizes), np.int64)

    @cached_property
    def cache_bytes(self) -> int:
        """What a complete cache holds."""
        return int(self.section_bytes.sum())

    @cached_property
    def design(self) -> codec.Design | None:
        """The design in use, or None if no design codes anything."""
        tiers = self.manifest.tiers
        return tiers.design if len(tiers.coded) else None

    @property
    def seats(self) -> int:
        """How many seats the design in use has, or 0."""
        return self.design.seats if self.design else 0

    def seat_of(self, user: str) -> int | str:
        """A user's first seat, from 0. If no design codes anything, it is the user's name."""
        placement = placement_of(self.manifest)
        if isinstance(placement, DesignedPlacement) and self.seats:
            return placement.number_of(user) % self.seats
        return user

    def files_by_tier(self) -> dict[str, int]:
        """How many files and parts are whole in the caches, coded and uncached."""
        sizes = self.catalog.sizes
        is_whole = placement_of(self.manifest).whole
        whole = int(np.count_nonzero(is_whole & (sizes > 0)))
        coded = int(np.count_nonzero(~is_whole & (self.section_bytes > 0)))
        uncached = int(np.count_nonzero(sizes)) - whole - coded
        return {"whole_files": whole, "coded_files": coded, "uncached_files": uncached}
