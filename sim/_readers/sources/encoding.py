"""Telling a file's text encoding, and text from other data."""

import codecs

from codec import InputError

_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
_CONTROL = bytes(set(range(32)) - set(b"\t\n\r\f\x1a\x1b"))
_HEAD_BYTES = 24 * 2048
_ASSUMED = "windows-1252"
GUESSED_UTF8 = "utf_8"
NOT_UTF8 = _ASSUMED, ("not UTF-8, so read as Windows-1252 (--encoding changes that)",)


def _keep_byte(error: UnicodeError) -> tuple[str, int]:
    """Decode as Latin-1 the five bytes that Windows-1252 lacks and other code pages use."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("codedcache-keep", _keep_byte)


class NotUtf8(Exception):
    """A file that began as ASCII turned out not to be UTF-8."""


def sniff_encoding(head: bytes, named: str | None) -> tuple[str, tuple[str, ...]]:
    """The encoding of a file that starts with `head`, and a note if that is an assumption."""
    head = head[:_HEAD_BYTES]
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
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    invalid = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * invalid:
        return "utf-8", ()  # Then a stray byte is an error, not a sign of a code page.
    if invalid:
        return NOT_UTF8
    return GUESSED_UTF8, ()


def binary_line(head: bytes, encoding: str) -> int | None:
    """The first line that has a control character, in a file of single bytes."""
    if encoding.startswith(("utf-16", "utf-32")):
        return None
    head = head[:_HEAD_BYTES]
    controls = [position for byte in _CONTROL if (position := head.find(byte)) >= 0]
    return head.count(b"\n", 0, min(controls)) + 1 if controls else None


def error_handler(encoding: str) -> str:
    return "codedcache-keep" if encoding == _ASSUMED else "strict"
