"""Writes a synthetic log of boxes that stream films, its catalog, and an earlier week's starts.

python -m benches.video_log out/video
"""

import argparse
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SEGMENT_SECONDS = 4
_ZIPF_EXPONENT = 0.8
_SIZE_SIGMA = 0.15
# A box rests for a third of a film on average, so three quarters of the boxes are playing.
_REST_IN_FILMS = 1 / 3
_EARLIER_STARTS_PER_FILM = 10
_BEGINNING = datetime(2026, 1, 10, 19, tzinfo=UTC)


class Request(NamedTuple):
    seconds: float
    box: int
    name: str


class Service(NamedTuple):
    """A video service. The defaults are those of the manual's example."""

    boxes: int = 60
    films: int = 200
    hours: float = 2.0
    segments: int = 150
    segment_bytes: int = 1_000_000
    seed: int = 0

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose])

    def _popularity(self) -> np.ndarray:
        weights = np.arange(1, self.films + 1) ** -_ZIPF_EXPONENT
        return self._rng(0).permutation(weights / weights.sum())

    def catalog(self) -> dict[str, int]:
        shape = self.films, self.segments
        sizes = self.segment_bytes * self._rng(1).lognormal(0, _SIZE_SIGMA, shape)
        return {_name(film, segment): int(size) for (film, segment), size in np.ndenumerate(sizes)}

    def earlier_starts(self) -> dict[str, int]:
        starts = self._rng(2).multinomial(_EARLIER_STARTS_PER_FILM * self.films, self._popularity())
        return {f"films/{film}": int(count) for film, count in enumerate(starts) if count}

    def requests(self) -> list[Request]:
        popularity = self._popularity()
        return sorted(one for box in range(self.boxes) for one in self._viewing(box, popularity))

    def _viewing(self, box: int, popularity: np.ndarray) -> Iterator[Request]:
        rng = self._rng(3, box)
        end = 3600 * self.hours
        film_seconds = self.segments * SEGMENT_SECONDS
        # Each box has been on for a while, so that the log begins with the usual load.
        start = -film_seconds * rng.uniform(2, 4)
        while start < end:
            film = int(rng.choice(self.films, p=popularity))
            for segment in range(self.segments):
                if 0 <= (seconds := start + segment * SEGMENT_SECONDS) < end:
                    yield Request(seconds, box, _name(film, segment))
            start += film_seconds * (1 + rng.exponential(_REST_IN_FILMS))

    def write(self, folder: Path) -> None:
        """Write access.log, catalog.csv and history.csv."""
        folder.mkdir(parents=True, exist_ok=True)
        catalog = self.catalog()
        _write_table(folder / "catalog.csv", "name,size", catalog)
        _write_table(folder / "history.csv", "title,starts", self.earlier_starts())
        with open(folder / "access.log", "w") as log:
            for seconds, box, name in self.requests():
                stamp = f"{_BEGINNING + timedelta(seconds=seconds):%d/%b/%Y:%H:%M:%S %z}"
                log.write(f'box{box} - - [{stamp}] "GET /{name} HTTP/1.1" 200 {catalog[name]}\n')


def _name(film: int, segment: int) -> str:
    return f"films/{film}/{segment}.ts"


def _write_table(path: Path, header: str, values: dict[str, int]) -> None:
    with open(path, "w") as table:
        table.write(f"{header}\n")
        table.writelines(f"{name},{value}\n" for name, value in values.items())


def parse_arguments(
    description: str, output: str, defaults: dict[str, float]
) -> tuple[Path, dict[str, Any]]:
    """Read a generator's command line: the path named `output`, and an option for each default."""
    parser = argparse.ArgumentParser(description=description.partition("\n")[0])
    parser.add_argument(output, type=Path)
    for name, default in defaults.items():
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(flag, type=type(default), default=default, help=f"default: {default}")
    arguments = vars(parser.parse_args())
    return arguments.pop(output), arguments


def main() -> None:
    folder, arguments = parse_arguments(__doc__, "folder", Service()._asdict())
    Service(**arguments).write(folder)
    print(f"wrote access.log, catalog.csv and history.csv in {folder}")


if __name__ == "__main__":
    main()
