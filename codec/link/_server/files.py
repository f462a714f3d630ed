"""Reading a manifest's files from a folder, to send them. These calls block."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import BinaryIO

import numpy as np
from blake3 import blake3

import codec
from codec._placement.manifest import catalog_of, id_of
from codec._shelf import checksum_of
from codec.limits import require_memory

from .._protocol.bundles import pack_bundle

# Placing keeps the files that it reads in memory, and they are several times their sections.
_PLACED_AT_ONCE = 16 << 20

# Opens a file of the library by its name, or raises `OSError`.
Opener = Callable[[str], BinaryIO]


class FileChanged(codec.MismatchError):
    """A file or part of the library is not what the manifest says."""

    def __init__(self, name: str) -> None:
        super().__init__(f"library file {name!r} has changed since the manifest was made")
        self.name = name


class ServedFiles:
    """The files of a folder that a manifest describes.

    Anyone may change those files at any time. So each use reads a copy and checks that copy against
    its digest. Nothing is mapped into memory, where a file that shrinks would kill the process.
    """

    def __init__(self, manifest: codec.Manifest, open_file: Opener) -> None:
        self._manifest = manifest
        self._catalog = catalog_of(manifest)
        self._open_file = open_file

    def open(self, name: str) -> BinaryIO:
        """The library's file that holds the file or part `name`, positioned at its start."""
        file_name, file_size, start, _ = self._catalog.span_of(name)
        with suppress(OSError):
            file = self._open_file(file_name)
            if os.fstat(file.fileno()).st_size == file_size:
                file.seek(start)
                return file
            file.close()
        raise FileChanged(file_name)

    def encode(self, requests: Sequence[tuple[str, str]]) -> tuple[bytes | None, set[str]]:
        """Encode what can be served. Returns the broadcast, and the files that have changed."""
        names = {name for _, name in requests}
        files = self._read(names)

        def broadcast() -> bytes | None:
            if not (sound := [pair for pair in dict.fromkeys(requests) if pair[1] in files]):
                return None
            return bytes(codec.encode(self._manifest, codec.Library.from_bytes(files), sound))

        try:
            return broadcast(), names - files.keys()
        except codec.MismatchError:
            files = self._sound(files)
            return broadcast(), names - files.keys()

    def bundle(self, names: Sequence[str]) -> tuple[bytes | None, set[str]]:
        """Pack the files that go whole. Gives the bundle, and the files that have changed."""
        files = self._sound(self._read(names))
        by_number = {self._catalog.position(name): data for name, data in files.items()}
        bundle = pack_bundle(id_of(self._manifest), by_number) if files else None
        return bundle, set(names) - files.keys()

    def byte_at(self, name: str, offset: int) -> int | None:
        """One byte of a file, or None if the file has changed."""
        files = self._sound(self._read([name]))
        return files[name][offset] if files else None

    def _read(self, names: Iterable[str]) -> dict[str, bytes]:
        """Those of the named files that can be read."""
        files = {}
        for name in names:
            size = self._catalog.size_of(name)
            require_memory(size, f"reading {name!r}", "give init --part-size 1MiB")
            with suppress(codec.MismatchError, OSError), self.open(name) as file:
                if len(data := file.read(size)) == size:
                    files[name] = data
        return files

    def _sound(self, files: dict[str, bytes]) -> dict[str, bytes]:
        """Those of some files that are still the manifest's."""
        digest_of = self._manifest.digest
        return {
            name: data for name, data in files.items() if blake3(data).digest() == digest_of(name)
        }

    def sections(self, user: str, wanted: Sequence[tuple[str, int]]) -> list[memoryview]:
        """The named sections of a user's cache, each without so many of its first bytes."""
        sections = []
        for batch in self._batches(wanted):
            files = self._read(name for name, _ in batch)
            try:
                if len(files) < len(dict(batch)):
                    raise codec.MismatchError
                cache = self._placed(user, files)
            except codec.MismatchError:
                raise FileChanged(min(dict(batch).keys() - self._sound(files).keys())) from None
            sections += [memoryview(cache.section(name))[skip:] for name, skip in batch]
        return sections

    def checksums(self, user: str, wanted: Sequence[tuple[str, int]]) -> list[memoryview]:
        """A store's checksum of each of `sections`, as a u64. It is 0 if the file has changed."""
        checksums = {}
        for batch in self._batches(wanted):
            if files := self._sound(self._read(name for name, _ in batch)):
                cache = self._placed(user, files)
                for name, skip in batch:
                    if name in files:
                        checksums[name] = checksum_of(memoryview(cache.section(name))[skip:])
        listed = np.array([checksums.get(name, 0) for name, _ in wanted], "<u8")
        return [memoryview(listed.tobytes())]

    def _placed(self, user: str, files: dict[str, bytes]) -> codec.Cache:
        return codec.place(self._manifest, codec.Library.from_bytes(files), user, only=files)

    def _batches(self, wanted: Sequence[tuple[str, int]]) -> Iterator[list[tuple[str, int]]]:
        batch = []
        size = 0
        for name, skip in wanted:
            file = self._catalog.position(name)
            batch.append((self._catalog.names[file], skip))
            size += int(self._catalog.sizes[file])
            if size >= _PLACED_AT_ONCE:
                yield batch
                batch = []
                size = 0
        if batch:
            yield batch
