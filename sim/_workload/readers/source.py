"""Opening a file whatever its compression and text encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from codec import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

DECOMPRESSION_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError)

_OPENERS: dict[bytes | tuple[bytes, ...], Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"): zstd.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
}
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
_CONTROL = bytes(set(range(32)) - set(b"\t\n\r\f\x1a\x1b"))
_HEAD_BYTES = 24 * 2048
_ASSUMED = "windows-1252"
_GUESSED_UTF8 = "utf_8"


def _keep_byte(error: UnicodeError) -> tuple[str, int]:
    """Five bytes mean nothing in Windows-1252, but other code pages use them."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("codedcache-keep", _keep_byte)


class NotUtf8(Exception):
    """A file that began as ASCII turned out not to be UTF-8."""


def open_binary(path: Path) -> IO[bytes]:
    if path.exists() and not path.is_file():
        raise InputError("it is a folder or a pipe; give the path of a regular file")
    with open(path, "rb") as file:
        magic = file.read(10)
    opener = next((opener for mark, opener in _OPENERS.items() if magic.startswith(mark)), open)
    stream: IO[bytes] = opener(path, "rb")
    return stream


def head_of(path: Path, size: int = _HEAD_BYTES) -> bytes:
    with open_binary(path) as stream:
        return stream.read(size)


def sniff_encoding(head: bytes, named: str | None) -> tuple[str, tuple[str, ...]]:
    """The encoding of a file that starts with `head`, and a note if that is an assumption."""
    for marks, encoding in _MARKS:
        if head.startswith(marks):
            return encoding, ()
    if named is not None:
        try:
            "".encode(named)
        except LookupError:
            raise InputError(f"{named!r} is not a text encoding; try cp1252 or utf-16") from None
        return codecs.lookup(named).name, ()
    for encoding in ("utf-16-le", "utf-16-be"):
        high = head[1::2] if encoding == "utf-16-le" else head[::2]
        text = head[:4096].decode(encoding, "ignore")
        if 2 * high.count(0) > len(high) and all(c.isprintable() or c.isspace() for c in text):
            return encoding, ()
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("it is a workbook or a zip archive; save or extract the table as CSV")
    if controls := [position for byte in _CONTROL if (position := head.find(byte)) >= 0]:
        line = head.count(b"\n", 0, min(controls)) + 1
        raise InputError(
            f"line {line}: binary data, which is neither text nor oracleGeneral records"
        )
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    invalid = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * invalid:
        return "utf-8", ()  # Then a stray byte is an error, not a sign of a code page.
    if invalid:
        return _ASSUMED, ("not UTF-8, so read as Windows-1252 (--encoding changes that)",)
    return _GUESSED_UTF8, ()


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[IO[str]]:
    errors = "codedcache-keep" if encoding == _ASSUMED else "strict"
    try:
        with io.TextIOWrapper(open_binary(path), encoding, errors) as text:
            yield text
    except UnicodeError:
        if encoding == _GUESSED_UTF8:
            raise NotUtf8 from None
        with io.TextIOWrapper(open_binary(path), encoding, "replace") as text:
            line = next((number for number, line in enumerate(text, 1) if "\ufffd" in line), 1)
        raise InputError(
            f"line {line}: not valid {encoding}; name the right one with --encoding"
        ) from None
