"""Reading ahead: guessing which files the clients will take next, and having those fetched."""

import math
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from .. import _limits as limits
from .. import _timing as timing
from .._protocol.messages import Urgency
from .._protocol.series import Counting, Series, SeriesRange
from .listing import Listing, Listings
from .supply import Supply

# --------------------------------------------------------------------------------------------------
# Guessing which files the clients will take next, from those that they have taken.
#
# A *run* is some files of a series that were taken one after another. The longer a run, the surer
# the guess that it goes on. How long is long enough depends on how earlier guesses turned out, so
# clients that jump about at random soon cause no guesses at all.
#
# A player that switches its bit rate begins a run where another stands, in another series. One that
# seeks begins a run elsewhere in the same series. Either way the old run's guesses are withdrawn,
# until a client goes on with it after all.

# The length from which a run's next file is urgent: at first, after a long run, and at the most.
# One file earlier, it is already wanted, but only if it can share a broadcast.
_USUAL_EVIDENCE = 3
_LEAST_EVIDENCE = 1
_MOST_EVIDENCE = 5
_LONG_RUN = 6
# A player starts with up to three streams: video, audio and subtitles.
_MOST_UNTESTED = 3
_MOST_RUNS = 256
PLAYLIST_TYPES = (".m3u8", ".mpd")


@dataclass(eq=False)
class _Run:
    series: Series
    position: int  # Of the file that was taken last.
    length: int
    used_at: float
    has_guessed: bool = False
    is_sure: bool = False  # Whether its next file is urgent.
    was_right: bool = False  # Whether a client has taken a file that it guessed.
    is_left: bool = False  # Whether its client seems to have gone on elsewhere.


@dataclass(frozen=True)
class Guess:
    """Files that a client will probably take, in order. Unless it `is_sure`, none is urgent."""

    names: Sequence[str]
    is_sure: bool


class Guesser:
    """Follows the runs of all of a receiver's clients. It guesses up to `depth` files of each."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._runs: list[_Run] = []  # The least recently used comes first.
        self._evidence = _USUAL_EVIDENCE
        self._counting: Counting | None = None  # That of the latest long run's series.
        self._playlist_at = -math.inf

    def took(self, name: str, places: Sequence[SeriesRange], now: float) -> None:
        """Note a client's request. `places` has the file's position in each of its series."""
        if name.lower().endswith(PLAYLIST_TYPES):
            self._playlist_at = now
            return
        for place in places:
            if (run := self._run_before(place)) is not None:
                self._extend(run, place.last, now)
                return
        for place in places:
            self._begin(place, place is places[0], now)

    def guesses(self) -> Iterator[Guess]:
        for run in self._runs:
            if run.has_guessed and not run.is_left:
                depth = self._depth if run.was_right else min(1, self._depth)
                start = run.position + 1
                yield Guess(run.series.names[start : start + depth], run.is_sure)

    def move_to(self, same_place: Callable[[Series, int], SeriesRange | None]) -> None:
        """Go on under another manifest, in which `same_place` finds a series and position."""
        runs = []
        for run in self._runs:
            if (place := same_place(run.series, run.position)) is not None:
                run.series = place.series
                run.position = place.last
                runs.append(run)
        self._runs = runs

    def expire(self, now: float) -> None:
        """End the runs that no client has gone on with for a while."""
        while self._runs and now - self._runs[0].used_at > timing.RUN_SECONDS:
            self._end(self._runs[0])

    def _run_before(self, place: SeriesRange) -> _Run | None:
        """Return the run that a request for `place` continues or repeats, or else None."""
        own = [run for run in self._runs if run.series is place.series]
        for position in place.first - 1, place.first:
            for run in own:
                if run.position == position:
                    return run
        return None

    def _extend(self, run: _Run, position: int, now: float) -> None:
        self._runs.remove(run)
        run.used_at = now
        run.is_left = False
        if position > run.position:
            run.position = position
            run.length += 1
            run.was_right = run.has_guessed
            if run.length == _LONG_RUN and run.series.counting is not None:
                self._evidence = _LEAST_EVIDENCE
                self._counting = run.series.counting
        self._add(run)

    def _begin(self, place: SeriesRange, is_likeliest: bool, now: float) -> None:
        for run in [run for run in self._runs if run.series is place.series]:
            if not run.was_right:
                self._end(run)
        length = 1
        for run in self._runs if is_likeliest else ():
            if run.series is place.series:
                run.is_left = True
            elif run.has_guessed and _is_switch(run, place):
                run.is_left = True
                length = _USUAL_EVIDENCE
        # A player starts at a film's first segment, which a random client seldom hits.
        if is_likeliest and place.first == 0 and place.series.counting is not None:
            follows_playlist = now - self._playlist_at <= timing.PLAYER_START_SECONDS
            length = _USUAL_EVIDENCE if follows_playlist else _USUAL_EVIDENCE - 1
        self._add(_Run(place.series, place.last, length, now))

    def _add(self, run: _Run) -> None:
        evidence = self._evidence
        if run.series.counting is None:  # A range says what it needs, so parts take more evidence.
            evidence = max(evidence, _USUAL_EVIDENCE + 1)
        elif run.series.counting != self._counting:
            evidence = max(evidence, _USUAL_EVIDENCE)
        is_at_end = run.position + 1 == len(run.series.names)
        run.has_guessed = not is_at_end and (run.was_right or run.length >= evidence - 1)
        run.is_sure = run.is_sure or run.length >= evidence
        self._runs.append(run)

        untested = [run for run in self._runs if run.has_guessed and not run.was_right]
        if len(untested) > _MOST_UNTESTED:
            self._end(untested[0])
        if len(self._runs) > _MOST_RUNS:
            self._end(self._runs[0])

    def _end(self, run: _Run) -> None:
        self._runs.remove(run)
        if run.has_guessed and not run.was_right:
            self._evidence = min(_MOST_EVIDENCE, max(_USUAL_EVIDENCE, self._evidence + 1))


def _is_switch(run: _Run, place: SeriesRange) -> bool:
    """Whether a player has left `run` for `place`, which is the same film at another rate."""
    is_alike = place.series.counting is not None and place.first > 0
    return is_alike and place.first - run.position in (0, 1)


def wants_of(guesses: Iterable[Guess]) -> dict[str, Urgency]:
    """The files to read ahead and how urgent each is, the soonest of every guess first."""
    ranked = []
    for guess in guesses:
        for distance, name in enumerate(guess.names):
            urgency = Urgency.NEXT if guess.is_sure and distance == 0 else Urgency.LATER
            ranked.append((distance, -urgency, name, urgency))
    wants: dict[str, Urgency] = {}
    for _, _, name, urgency in sorted(ranked):
        wants.setdefault(name, urgency)
    return wants


# --------------------------------------------------------------------------------------------------
# Reading ahead: what the clients' requests so far say about the files to fetch now.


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
        """Stop reading ahead for the clients that have stopped."""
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
