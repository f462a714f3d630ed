"""Unpacking gzip, xz, bzip2 and zstd, each of which may be several streams end to end.

The standard library takes whatever follows a first stream of xz or bzip2, and fails to unpack, for
the end of the file. Here it is padding if the format allows that, and otherwise damage.
"""

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable
from typing import IO, Any

from codec import InputError, format_size

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError)

# The largest that `zstd --long` writes, and more than any xz dictionary.
_WINDOW_BITS = 31
FREE_BYTES = 1 << 30
MOST_EXPANSION = 1000
_CHUNK = 1 << 16
_MAGIC_BYTES = 10
_ZSTD_MAGIC = (b"\x28\xb5\x2f\xfd", *(bytes([0x50 + n]) + b"\x2a\x4d\x18" for n in range(16)))
_BZIP2_MAGIC = tuple(
    b"BZh%d%b" % (level, block) for level in range(1, 10) for block in (b"1AY&SY", b"\x17rE8P\x90")
)


class ByteReader(io.RawIOBase):
    """A readable stream whose `take` gives up to so many bytes, and none only at its end."""

    def __init__(self, take: Callable[[int], bytes]) -> None:
        self._take = take

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def require_modest(unpacked: int, packed: int) -> None:
    if unpacked > FREE_BYTES + MOST_EXPANSION * packed:
        raise InputError(
            f"it unpacks to over {format_size(FREE_BYTES)} plus {MOST_EXPANSION:,} times its size; "
            "if that is right, unpack it first"
        )


class _Counted:
    """Puts the bytes that were peeked at back in front, and counts what is read."""

    def __init__(self, file: IO[bytes], peeked: bytes) -> None:
        self._file = file
        self._peeked = peeked
        self.count = 0

    def read(self, size: int) -> bytes:
        data = self._peeked[:size]
        self._peeked = self._peeked[size:]
        data = data or self._file.read(size)
        self.count += len(data)
        return data


class _Streams:
    """Unpacks one compressed stream after another. A stream that is cut short raises an error."""

    def __init__(self, packed: _Counted, new: Callable[[], Any], padded: bool = False) -> None:
        self._packed = packed
        self._new = new
        self._padded = padded
        self._unpacker = new()

    def read(self, size: int) -> bytes:
        while True:
            if self._unpacker.eof:
                if not (data := self._after_stream()):
                    return b""
                self._unpacker = self._new()
            elif not self._unpacker.needs_input:
                data = b""
            elif not (data := self._packed.read(_CHUNK)):
                raise EOFError("it ends inside a compressed stream")
            if unpacked := self._unpack(data, size):
                return unpacked

    def _unpack(self, data: bytes, size: int) -> bytes:
        try:
            return bytes(self._unpacker.decompress(data, size))
        except (lzma.LZMAError, zstd.ZstdError) as error:
            if "memory" not in str(error).lower():
                raise
            limit = format_size(1 << _WINDOW_BITS)
            raise InputError(
                f"it needs a window above the limit of {limit}, or more memory"
            ) from None

    def _after_stream(self) -> bytes:
        data = self._unpacker.unused_data or self._packed.read(_CHUNK)
        padding = 0
        while self._padded and data.startswith(b"\0"):
            rest = data.lstrip(b"\0")
            padding += len(data) - len(rest)
            data = rest or self._packed.read(_CHUNK)
        if padding % 4:
            raise EOFError("the padding after an xz stream is no multiple of four bytes")
        if not data:
            self._unpacker = _FINISHED
        return data


class _Finished:
    eof = True
    unused_data = b""


_FINISHED = _Finished()


def unpacked(file: IO[bytes]) -> IO[bytes]:
    """The bytes of a file, unpacked if its first bytes say that it is compressed."""
    magic = file.read(_MAGIC_BYTES)
    packed = _Counted(file, magic)
    read: Callable[[int], bytes]
    if magic.startswith(b"\x1f\x8b"):
        read = gzip.GzipFile(fileobj=io.BufferedReader(ByteReader(packed.read))).read
    elif magic.startswith(b"\xfd7zXZ\x00"):
        read = _Streams(
            packed, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ, 1 << _WINDOW_BITS), True
        ).read
    elif magic.startswith(_BZIP2_MAGIC):
        read = _Streams(packed, bz2.BZ2Decompressor).read
    elif magic.startswith(_ZSTD_MAGIC):
        options: dict[int, int] = {zstd.DecompressionParameter.window_log_max: _WINDOW_BITS}
        read = _Streams(packed, lambda: zstd.ZstdDecompressor(options=options)).read
    else:
        read = packed.read
    total = 0

    def take(size: int) -> bytes:
        nonlocal total
        data = read(size)
        total += len(data)
        require_modest(total, packed.count)
        return data

    return io.BufferedReader(ByteReader(take), _CHUNK)
