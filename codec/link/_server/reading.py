"""Reading one version of a file that another program may be writing.

A file's times prove nothing, since a write through mmap may leave them as they are. So the bytes
are read twice, and the last of them are sent only if both readings agree. They are then what the
file held at one moment. A file that only grows can be served, and nothing is copied aside.
"""

import os
import secrets
import time
from collections.abc import Callable, Iterator
from typing import BinaryIO

from blake3 import blake3

import codec
from codec._inner import Signature

from .. import _limits as limits
from .._protocol.downloads import PIECE_BYTES, Description, Validators, etag_of_digest, etag_of_tag

# A file system that stores fractions of a second takes them from a clock that ticks within so long.
_TICK_SECONDS = 0.02
# Another machine's clock may have dated a file.
_MOST_SECONDS_AHEAD = 86_400
# While it reads a second time, it shows after each so many bytes that it is still at work.
_REREAD_BYTES = 32 * limits.MIB


class KeepsChanging(codec.MismatchError):
    """A file was written over while it was read."""

    def __init__(self) -> None:
        super().__init__("the file keeps changing")


def date_of(signature: Signature) -> int:
    """A file's date for HTTP, or 0 if it lies before 1970 or in the future."""
    seconds = signature.modified_ns // 10**9
    return seconds if 0 < seconds < time.time() + _MOST_SECONDS_AHEAD else 0


def tag_of(signature: Signature) -> int:
    """The tag that a large file has for as long as it has this signature."""
    digest = blake3(repr(tuple(signature)).encode()).digest(8)
    return int.from_bytes(digest, "little", signed=True)


class OpenFile:
    """One version of an open file. Its calls block, and may raise `KeepsChanging`.

    Args:
        is_small: says by a file's size whether its ETag is its digest. Such a file is read at once.
    """

    def __init__(self, file: BinaryIO, is_small: Callable[[int], bool]) -> None:
        self._file = file
        self._signature = signature = self._signature_now()
        self._data = None
        if is_small(signature.size):
            self._data = self._read(0, signature.size)
            if self._read(0, signature.size) != self._data:
                raise KeepsChanging
            etag = etag_of_digest(blake3(self._data).digest())
        else:
            # A signature that may come to stand for other bytes gets a tag that never recurs.
            etag = etag_of_tag(
                tag_of(signature) if self._has_come_to_rest() else secrets.randbits(64)
            )
        self.description = Description(signature.size, Validators(etag, date_of(signature)))

    def close(self) -> None:
        self._file.close()

    def _signature_now(self) -> Signature:
        return Signature.of(os.fstat(self._file.fileno()))

    def _has_come_to_rest(self) -> bool:
        """Whether any later write will give the file another signature."""
        if not self._signature.is_fresh:
            return True
        if self._signature.changed_ns % 10**9 == 0:
            return False
        time.sleep(_TICK_SECONDS)
        return self._signature_now() == self._signature

    def _read(self, start: int, size: int) -> bytes:
        data = os.pread(self._file.fileno(), size, start)
        if len(data) < size:
            raise KeepsChanging
        return data

    def pieces(self, wanted: range) -> Iterator[bytes]:
        """The wanted bytes, a piece at a time. An empty piece only shows that the work goes on."""
        hasher = blake3()
        checked_bytes = 0
        for start in wanted[::PIECE_BYTES]:
            stop = min(start + PIECE_BYTES, wanted.stop)
            if self._data is not None:
                yield self._data[start:stop]
                continue
            piece = self._read(start, stop - start)
            hasher.update(piece)
            # An early check spares a client the rest of a file that has been written over. Each
            # is twice as long as the last, so together they cost no more than two more readings.
            so_far = range(wanted.start, stop)
            if stop == wanted.stop or (len(so_far) >= 2 * checked_bytes and self._is_suspect()):
                yield from self._read_again(so_far, hasher.digest())
                checked_bytes = len(so_far)
            yield piece

    def _is_suspect(self) -> bool:
        """Whether the file has changed since the last call, and not by growing."""
        before = self._signature
        self._signature = self._signature_now()
        return self._signature != before and self._signature.size <= before.size

    def _read_again(self, positions: range, digest: bytes) -> Iterator[bytes]:
        hasher = blake3()
        for start in positions[:: limits.MIB]:
            hasher.update(self._read(start, min(limits.MIB, positions.stop - start)))
            if start > positions.start and (start - positions.start) % _REREAD_BYTES == 0:
                yield b""
        if hasher.digest() != digest:
            raise KeepsChanging
