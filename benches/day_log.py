"""Writes a synthetic log of video on demand at some sites, over whole days.

It has what a real day has: a long tail, an evening peak, premieres, and viewers who give up.

python -m benches.day_log out/day.csv
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from .video_log import Request, parse_arguments

MINUTE = 60
_HOUR = 3600
_DAY = 86_400
# The shape of a real service's day: its starts in each hour, relative to each other.
_HOURLY_STARTS = np.array(
    [16, 13, 11, 12, 25, 36, 29, 27, 27, 29, 31, 31, 37, 50, 63, 73, 79, 85, 84, 82, 68, 44, 28, 19]
)
_ZIPF_EXPONENT = 0.7
_LENGTHS = (12, 42, 100)  # In minutes.
_LENGTH_CHANCES = (0.2, 0.6, 0.2)
_GIVING_UP = 0.25
# Each afternoon's n-th premiere takes this fraction of the starts, over n. It halves in 12 hours.
_PREMIERES = 8
_PREMIERE_FRACTION = 0.08
_PREMIERE_HOURS = (14, 19)
_PREMIERE_HALF_LIFE = 12 * _HOUR
_FAVOURITES = 60
_FIRST_MIDNIGHT = 1_767_225_600


class Days(NamedTuple):
    """A service whose files are a minute of a title each. The defaults are the manual's example.

    Attributes:
        starts: in a day.
        local: the fraction of the starts that go to the favourites of the viewer's own site.
    """

    sites: int = 30
    starts: int = 11_000
    days: int = 1
    local: float = 0.0
    titles: int = 15_000
    file_bytes: int = 15_000_000
    seed: int = 0

    def requests(self) -> list[Request]:
        rng = np.random.default_rng(self.seed)
        count = self.days * self.starts
        hours = rng.choice(24, count, p=_HOURLY_STARTS / _HOURLY_STARTS.sum())
        times = (
            np.arange(count) // self.starts * _DAY + hours * _HOUR + rng.integers(_HOUR, size=count)
        )
        sites = rng.integers(self.sites, size=count)
        titles = self._titles(rng, times, sites)
        all_titles = self.titles + self.days * _PREMIERES
        lengths = rng.choice(_LENGTHS, all_titles, p=_LENGTH_CHANCES)[titles]
        watched = np.where(rng.random(count) < _GIVING_UP, rng.integers(lengths) + 1, lengths)
        names = rng.permutation(all_titles)[titles]  # A name says nothing of popularity.
        return sorted(
            Request(seconds, site, f"titles/{name}/{minute}.ts")
            for start, site, name, minutes in np.stack([times, sites, names, watched], 1).tolist()
            for minute in range(minutes)
            if (seconds := start + MINUTE * minute) < self.days * _DAY
        )

    def _titles(self, rng: np.random.Generator, times: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """The title of each start. Premieres have the numbers after the catalog's."""
        titles = _zipf(rng, self.titles, _ZIPF_EXPONENT, len(times))
        for premiere in range(self.days * _PREMIERES):
            day, rank = divmod(premiere, _PREMIERES)
            age = times - day * _DAY - _HOUR * rng.uniform(*_PREMIERE_HOURS)
            chance = _PREMIERE_FRACTION / (rank + 1) * 0.5 ** (age / _PREMIERE_HALF_LIFE)
            titles[(age > 0) & (rng.random(len(times)) < chance)] = self.titles + premiere
        favourites = rng.integers(self.titles, size=(self.sites, _FAVOURITES))
        local_titles = favourites[sites, _zipf(rng, _FAVOURITES, 1, len(times))]
        return np.where(rng.random(len(times)) < self.local, local_titles, titles)

    def write(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "w") as log:
            log.write("time,client,url,size\n")
            for seconds, site, name in self.requests():
                log.write(f"{_FIRST_MIDNIGHT + seconds},site{site},{name},{self.file_bytes}\n")


def _zipf(rng: np.random.Generator, ranks: int, exponent: float, count: int) -> np.ndarray:
    weights = np.arange(1.0, ranks + 1) ** -exponent
    return rng.choice(ranks, count, p=weights / weights.sum())


def main() -> None:
    path, arguments = parse_arguments(__doc__, "log", Days()._asdict())
    Days(**arguments).write(path)
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
