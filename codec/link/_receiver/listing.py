"""The library as a receiver's clients see it, where a file in parts is one file."""

import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from blake3 import blake3

import codec

from .._protocol.bundles import unpack_bundle
from .series import Numbering, Series, Stretch

_TAG_BYTES = 16


class Slice(NamedTuple):
    """The bytes from `start` to before `stop` of a manifest's file, which may be a part."""

    name: str
    start: int
    stop: int


class _Cut(NamedTuple):
    """A file in parts. `bounds` has where each part starts, and then the file's size."""

    series: Series
    bounds: list[int]
    digest: bytes


class Listing:
    """What a receiver looks up in a manifest, worked out once.

    Attributes:
        sizes: by name, the manifest's files. A part is one of them.
        shown_sizes: by name, the files that clients can ask for.
        whole: the manifest's files that each cache holds whole.
    """

    def __init__(self, manifest: codec.Manifest) -> None:
        self.manifest = manifest
        self.sizes = manifest.sizes
        self.id = str(manifest.describe()["manifest_id"])
        self.is_designed = manifest.tiers.design is not None and manifest.symbol_bits > 1
        self.whole = {manifest.names[file] for file in manifest.tiers.whole.tolist()}
        self.shown_sizes = dict(self.sizes)
        self._cuts: dict[str, _Cut] = {}
        for name, parts in manifest.parts.items():
            bounds = list(accumulate(map(self.shown_sizes.pop, parts), initial=0))
            digest = blake3(b"".join(map(manifest.digest, parts))).digest()
            self._cuts[name] = _Cut(Series(parts, None), bounds, digest)
            self.shown_sizes[name] = bounds[-1]
        self._numbering = Numbering(sorted(self.shown_sizes))
        self._by_composed_name: dict[str, str] = {}
        for name in self.shown_sizes:
            if not name.isascii():
                self._by_composed_name.setdefault(unicodedata.normalize("NFC", name), name)

    def find(self, name: str) -> str | None:
        """The shown file of this name, however either composes its accents."""
        if name in self.shown_sizes:
            return name
        return self._by_composed_name.get(unicodedata.normalize("NFC", name))

    def tag(self, name: str) -> str:
        """A shown file's ETag, which changes with its bytes."""
        digest = self._cuts[name].digest if name in self._cuts else self.manifest.digest(name)
        return f'"{digest[:_TAG_BYTES].hex()}"'

    def number_of(self, name: str) -> int:
        """The position in the manifest of one of its files."""
        return bisect_left(self.manifest.names, name)

    def files_in(self, bundle: bytes) -> dict[str, memoryview]:
        """A bundle's files by name. Their digests are still to be checked."""
        names = self.manifest.names
        files = unpack_bundle(bundle, self.id)
        if max(files, default=0) >= len(names):
            raise codec.FormatError("a bundle has a file that its manifest has not")
        return {names[file]: data for file, data in files.items()}

    def is_in_parts(self, name: str) -> bool:
        return name in self._cuts

    def files_of(self, name: str) -> Sequence[str]:
        """The manifest's files that make up `name`: itself, its parts, or none if it is unknown."""
        if name in self._cuts:
            return self._cuts[name].series.names
        return [name] if name in self.sizes else []

    def slices(self, name: str, wanted: range) -> list[Slice]:
        """Where the wanted bytes of a shown file lie, in order. `wanted` must not be empty."""
        if name not in self._cuts:
            return [Slice(name, wanted.start, wanted.stop)]
        return list(self._slices_of_parts(self._cuts[name], wanted))

    def _slices_of_parts(self, cut: _Cut, wanted: range) -> Iterator[Slice]:
        series, first, last = _stretch(cut, wanted)
        for number in range(first, last + 1):
            offset = cut.bounds[number]
            start = max(wanted.start, offset)
            stop = min(wanted.stop, cut.bounds[number + 1])
            yield Slice(series.names[number], start - offset, stop - offset)

    def stretches(self, name: str, wanted: range) -> list[Stretch]:
        """The places of a request in each series that a client might be following."""
        is_all = len(wanted) == self.shown_sizes[name]
        if name in self._cuts and not is_all:
            return [_stretch(self._cuts[name], wanted)]
        return self._numbering.stretches_of(name)


def _stretch(cut: _Cut, wanted: range) -> Stretch:
    first = bisect_right(cut.bounds, wanted[0]) - 1
    last = bisect_right(cut.bounds, wanted[-1]) - 1
    return Stretch(cut.series, first, last)
