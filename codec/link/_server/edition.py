"""One manifest with its library, as a server uses them. These calls block."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from blake3 import blake3

import codec

from .._rehearsal import rehearse
from .._service import log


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
        self.id = str(self.manifest.describe()["manifest_id"])
        self.sizes = self.manifest.sizes
        self._folder = folder
        self._library = codec.Library.open(folder)
        # A name in a manifest can be anything, so only those that the folder listed become paths.
        self._listed = self._library.sizes
        if odd := [name for name, size in self.sizes.items() if self._listed.get(name) != size]:
            problem = f"{len(odd):,} of the manifest's files, such as {odd[0]!r}, are missing"
            if len(odd) == len(self.sizes):
                raise codec.MismatchError(f"all {problem} from {str(folder)!r} or differ")
            log.warning("%s from the library or have changed; run init again", problem)
        rehearse(self.manifest)

    def open(self, name: str) -> BinaryIO:
        try:
            if name in self._listed:
                file = open(self._folder / name, "rb")  # noqa: SIM115
                if os.fstat(file.fileno()).st_size == self.sizes[name]:
                    return file
                file.close()
        except OSError:
            pass
        raise codec.MismatchError(f"library file {name!r} has changed since the manifest was made")

    def encode(self, requests: Sequence[tuple[str, str]]) -> tuple[bytes | None, set[str]]:
        """Encode what can be served. Returns the broadcast, and the files that have changed.

        Files are copied and hashed for each window. One that changes then spoils nobody else's.
        """
        files = {}
        names = dict.fromkeys(name for _, name in requests)
        for name in names:
            with suppress(codec.MismatchError, OSError), self.open(name) as file:
                files[name] = file.read(self.sizes[name])

        def broadcast() -> bytes | None:
            if not (sound := [pair for pair in dict.fromkeys(requests) if pair[1] in files]):
                return None
            return bytes(codec.encode(self.manifest, codec.Library.from_bytes(files), sound))

        try:
            return broadcast(), names.keys() - files.keys()
        except codec.MismatchError:
            digest_of = self.manifest.digest
            files = {n: data for n, data in files.items() if blake3(data).digest() == digest_of(n)}
            return broadcast(), names.keys() - files.keys()

    def sections(self, user: str, wanted: Sequence[tuple[str, int]]) -> bytes:
        cache = codec.place(self.manifest, self._library, user, only=[name for name, _ in wanted])
        return b"".join(cache.section(name)[skip:] for name, skip in wanted)
