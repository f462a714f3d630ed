"""Reading one version of a file that another program may be writing.

A file whose signature stays the same is read as it is sent. If the signature is fresh or changes,
the bytes are copied aside and read once more. Only if both readings agree, with each other and with
what has been sent, are they one version of the file. So a file that only grows can be served.
"""

import os
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, BinaryIO

from blake3 import blake3

import codec
from codec._library.folder import Signature

from .. import _limits as limits
from .._protocol.direct import PIECE_BYTES, Description

_TAG_BYTES = 16
_COPIED_IN_MEMORY = 4 * limits.MIB


class KeepsChanging(codec.MismatchError):
    """A file was written over while it was read."""


class OpenFile:
    """An open file. Call `select`, and then `next_piece` until that is empty. Its calls block."""

    def __init__(self, file: BinaryIO, spool_folder: Path) -> None:
        self._file = file
        self._spool_folder = spool_folder
        self._signature = Signature.of(os.fstat(self._file.fileno()))
        self._is_fresh = self._signature.is_fresh
        # A fresh signature may come to stand for other bytes, so its tag must never match again.
        told = secrets.token_bytes() if self._is_fresh else repr(self._signature).encode()
        self.description = Description(
            self._signature.size, f'"{blake3(told).hexdigest(_TAG_BYTES)}"'
        )
        self._copy: IO[bytes] | None = None
        self._wanted = range(0)
        self._position = 0
        self._sent = blake3()

    def close(self) -> None:
        self._file.close()
        if self._copy is not None:
            self._copy.close()

    def select(self, wanted: range) -> None:
        self._wanted = wanted
        self._position = wanted.start
        if self._is_fresh:
            self._copy_the_rest()

    def next_piece(self) -> bytes:
        size = min(PIECE_BYTES, self._wanted.stop - self._position)
        if self._copy is None:
            data = os.pread(self._file.fileno(), size, self._position)
            if len(data) == size and Signature.of(os.fstat(self._file.fileno())) == self._signature:
                self._position += size
                self._sent.update(data)
                return data
            self._copy_the_rest()
        assert self._copy is not None
        self._position += size
        return self._copy.read(size)

    def _copy_the_rest(self) -> None:
        copy = tempfile.SpooledTemporaryFile(_COPIED_IN_MEMORY, dir=str(self._spool_folder))  # noqa: SIM115
        self._copy = copy
        first = self._sent.copy()
        for data in self._pieces_from(self._position):
            first.update(data)
            copy.write(data)
        second = blake3()
        for data in self._pieces_from(self._wanted.start):
            second.update(data)
        if first.digest() != second.digest():
            raise KeepsChanging("the file keeps changing")
        copy.seek(0)

    def _pieces_from(self, position: int) -> Iterator[bytes]:
        while position < self._wanted.stop:
            size = min(limits.MIB, self._wanted.stop - position)
            if not (data := os.pread(self._file.fileno(), size, position)):
                raise KeepsChanging("the file keeps changing")
            yield data
            position += len(data)
