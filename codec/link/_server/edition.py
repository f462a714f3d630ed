"""One manifest with its library, as a server uses them. These calls block."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
from blake3 import blake3

import codec
from codec._placement.manifest import catalog_of, id_of
from codec._shelf.shelf import checksum_of

from .._protocol.bundles import pack_bundle
from .._protocol.ledger import Ints
from .._rehearsal import rehearse
from .._service import log

# Placing keeps the files that it reads in memory, and they are several times their sections.
_PLACED_AT_ONCE = 16 << 20


def version_of(path: Path) -> object:
    """A value that changes when the file is replaced."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Edition:
    def __init__(self, manifest_path: Path, folder: Path) -> None:
        try:  # Read and not mapped, since someone may overwrite it.
            self.stored = manifest_path.read_bytes()
        except OSError as error:
            raise codec.InputError(
                f"cannot read {str(manifest_path)!r}: {error.strerror}"
            ) from None
        self.manifest = codec.Manifest.from_bytes(self.stored)
        self.id = id_of(self.manifest)
        self.catalog = catalog_of(self.manifest)
        self._folder = folder
        self._library = codec.Library.open(folder)
        # A name in a manifest can be anything, so only those that the folder listed become paths.
        self._listed = self._library.sizes
        self._compare_with_folder()
        if self.manifest.advice is not None:
            log.warning("%s", self.manifest.advice)
        rehearse(self.manifest)

    def _compare_with_folder(self) -> None:
        names = self.catalog.uncut_names
        odd = [name for name in names if self._listed.get(name) != self.catalog.size_of(name)]
        if not odd:
            return
        problem = f"{len(odd):,} of the manifest's files, such as {odd[0]!r}, are missing"
        if len(odd) == len(names):
            raise codec.MismatchError(f"all {problem} from {str(self._folder)!r} or differ")
        log.warning("%s from the library or have changed; run init again", problem)

    def sizes_and_sections(self) -> tuple[Ints, Ints]:
        """The bytes of each file, and those of it that one cache holds."""
        sizes = self.catalog.sizes
        try:
            return sizes, self.manifest.cached_bytes("u1")
        except codec.InputError:  # An explicit placement has its own users, whose sections differ.
            share = min(1.0, self.manifest.budget_bytes / max(1, int(sizes.sum())))
            return sizes, np.ceil(share * sizes).astype(np.int64)

    def open(self, name: str) -> BinaryIO:
        """The library's file that holds the file or part `name`, positioned at its start."""
        file_name, file_size, start, _ = self.catalog.span_of(name)
        try:
            if file_name in self._listed:
                file = open(self._folder / file_name, "rb")  # noqa: SIM115
                if os.fstat(file.fileno()).st_size == file_size:
                    file.seek(start)
                    return file
                file.close()
        except OSError:
            pass
        raise codec.MismatchError(
            f"library file {file_name!r} has changed since the manifest was made"
        )

    def encode(self, requests: Sequence[tuple[str, str]]) -> tuple[bytes | None, set[str]]:
        """Encode what can be served. Returns the broadcast, and the files that have changed.

        Files are copied and hashed for each window. One that changes then spoils nobody else's.
        """
        names = {name for _, name in requests}
        files = self._read(names)

        def broadcast() -> bytes | None:
            if not (sound := [pair for pair in dict.fromkeys(requests) if pair[1] in files]):
                return None
            return bytes(codec.encode(self.manifest, codec.Library.from_bytes(files), sound))

        try:
            return broadcast(), names - files.keys()
        except codec.MismatchError:
            files = self._sound(files)
            return broadcast(), names - files.keys()

    def bundle(self, names: Sequence[str]) -> tuple[bytes | None, set[str]]:
        """Like `encode`, for files that go whole."""
        files = self._sound(self._read(names))
        by_number = {self.catalog.position(name): data for name, data in files.items()}
        return pack_bundle(self.id, by_number) if files else None, set(names) - files.keys()

    def _read(self, names: Iterable[str]) -> dict[str, bytes]:
        """Those of the named files that can be read."""
        files = {}
        for name in names:
            with suppress(codec.MismatchError, OSError), self.open(name) as file:
                files[name] = file.read(self.catalog.size_of(name))
        return files

    def _sound(self, files: dict[str, bytes]) -> dict[str, bytes]:
        """Those of some files that are still the manifest's."""
        digest_of = self.manifest.digest
        return {
            name: data for name, data in files.items() if blake3(data).digest() == digest_of(name)
        }

    def sections(self, user: str, wanted: Sequence[tuple[str, int]]) -> list[memoryview]:
        """The named sections of a user's cache, each without so many of its first bytes."""
        sections = []
        for batch in self._batches(wanted):
            names = [name for name, _ in batch]
            cache = codec.place(self.manifest, self._library, user, only=names)
            sections += [memoryview(cache.section(name))[skip:] for name, skip in batch]
        return sections

    def checksums(self, user: str, wanted: Sequence[tuple[str, int]]) -> list[memoryview]:
        """A store's checksum of each of `sections`, as a u64. It is 0 if the file has changed."""
        checksums = np.zeros(len(wanted), "<u8")
        for number, one in enumerate(wanted):
            with suppress(codec.MismatchError):
                checksums[number] = checksum_of(self.sections(user, [one])[0])
        return [memoryview(checksums.tobytes())]

    def _batches(self, wanted: Sequence[tuple[str, int]]) -> Iterator[list[tuple[str, int]]]:
        batch = []
        size = 0
        for name, skip in wanted:
            batch.append((name, skip))
            size += self.catalog.size_of(name) if name in self.catalog.positions else 0
            if size >= _PLACED_AT_ONCE:
                yield batch
                batch = []
                size = 0
        if batch:
            yield batch
