"""Reading ahead: what the clients' requests so far say about the files to fetch now."""

import time
from collections.abc import Hashable, Iterator, Sequence
from itertools import chain, islice

from .. import _limits as limits
from .guesses import Guess, Guesser, wants_of
from .listing import Listing, Listings
from .supply import Supply


class ReadAhead:
    """Keeps `supply` fetching up to `depth` files beyond each stream that a client follows."""

    def __init__(self, supply: Supply, listings: Listings, depth: int) -> None:
        self._supply = supply
        self._listings = listings
        self._listing: Listing | None = None  # That of the guesser's series.
        self.depth = min(depth, limits.AHEAD_FILES)
        self._guesser = Guesser(self.depth)
        # By answer that is being written, the parts that it will need next.
        self._needs: dict[Hashable, Sequence[str]] = {}

    def note_request(self, listing: Listing, name: str, wanted: range) -> None:
        """Learn from a client's request for the `wanted` bytes of the shown file `name`."""
        if listing is self._latest_listing() and self.depth:
            self._guesser.took(name, listing.places(name, wanted), time.monotonic())
        self._update()

    def note_needs(self, answer: Hashable, parts: Sequence[str]) -> None:
        """Say which parts an answer will need next. Say none once it has ended."""
        if parts:
            self._needs[answer] = parts
        elif self._needs.pop(answer, None) is None:
            return
        self._update()

    def tidy(self) -> None:
        """Give up what stopped clients left behind."""
        self._guesser.expire(time.monotonic())
        self._update()

    def _update(self) -> None:
        if self._listing is not None:
            listing = self._latest_listing()
            self._supply.read_ahead(listing, wants_of(self._guesses(listing)))

    def _latest_listing(self) -> Listing:
        if self._listing is not self._listings.shown:
            self._listing = self._listings.shown
            self._guesser.move_to(self._listing.same_place)
        return self._listing

    def _guesses(self, listing: Listing) -> Iterator[Guess]:
        """All guesses, in the manifest's names. A guessed file in parts stands for its parts."""
        certain = [Guess(parts, is_sure=True) for parts in self._needs.values()]
        for guess in (*certain, *self._guesser.guesses()):
            files = chain.from_iterable(map(listing.files_of, guess.names))
            yield Guess(list(islice(files, self.depth)), guess.is_sure)
