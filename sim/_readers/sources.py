"""From a path, a pipe or an archive to bytes and text.

Compression and encoding are told from the first bytes, and never from a suffix. A file is read more
than once, first to recognize it, so a pipe is copied to a temporary file.
"""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeAlias

from codec import InputError, format_size

# --------------------------------------------------------------------------------------------------
# Unpacking gzip, xz, bzip2 and zstd, each of which may be several streams end to end.
#
# The standard library takes whatever follows a first stream of xz or bzip2, and fails to unpack,
# for the end of the file. Here it is padding if the format allows that, and otherwise damage.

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


# --------------------------------------------------------------------------------------------------
# Telling a file's text encoding, and text from other data.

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


# --------------------------------------------------------------------------------------------------
# One input, which can be opened as often as needed.

STDIN = "-"
HEAD_BYTES = 1 << 18
_LONGEST_LINE = 16 << 20

# Is told a file's name, and how many of how many bytes have been read.
Progress: TypeAlias = Callable[[str, int, int], None]


@dataclass(frozen=True)
class InputFile:
    """A file to read, with the `name` by which messages call it."""

    path: Path  # A regular file.
    name: str
    progress: Progress | None = None

    @classmethod
    def of(cls, path: str, scratch: ExitStack, progress: Progress | None = None) -> "InputFile":
        """The source at a path. A pipe is copied to a file, which lasts as long as `scratch`."""
        if path == STDIN:
            return cls(spooled(sys.stdin.buffer, scratch), "stdin", progress)
        if os.path.isdir(path):
            raise InputError("it is a folder; give the files in it")
        if os.path.isfile(path):
            return cls(Path(path), Path(path).name, progress)
        if Path(path).is_char_device() and not os.path.realpath(path).startswith("/dev/null"):
            raise InputError("it is a device; give a file or a pipe")
        with open(path, "rb") as pipe:
            return cls(spooled(pipe, scratch), Path(path).name, progress)

    def head(self) -> bytes:
        with open(self.path, "rb") as file:
            return unpacked(file).read(HEAD_BYTES)

    @contextmanager
    def binary(self) -> Iterator[IO[bytes]]:
        with open(self.path, "rb") as file:
            size = os.fstat(file.fileno()).st_size

            def take(count: int) -> bytes:
                data = file.read(count)
                if self.progress is not None:
                    self.progress(self.name, file.tell(), size)
                return data

            yield unpacked(io.BufferedReader(ByteReader(take), _CHUNK))

    @contextmanager
    def text(self, encoding: str, errors: str | None = None) -> Iterator[IO[str]]:
        """Open the source as text. `errors` names a handler, if a stray byte is no fault."""
        try:
            with self.binary() as stream:
                yield _as_text(stream, encoding, errors or error_handler(encoding))
        except UnicodeError:
            if encoding == GUESSED_UTF8:
                raise NotUtf8 from None
            with self.binary() as stream:
                lines = enumerate(_as_text(stream, encoding, "replace"), 1)
                line = next((number for number, text in lines if "\ufffd" in text), 1)
            raise InputError(
                f"line {line}: not valid {encoding}; name the right one with --encoding"
            ) from None


def _as_text(stream: IO[bytes], encoding: str, errors: str) -> IO[str]:
    since_line_end = 0

    def take(count: int) -> bytes:
        nonlocal since_line_end
        data = stream.read(count)
        since_line_end = 0 if b"\n" in data or b"\r" in data else since_line_end + len(data)
        if since_line_end > _LONGEST_LINE:
            raise InputError(f"it has a line longer than {format_size(_LONGEST_LINE)}")
        return data

    return io.TextIOWrapper(io.BufferedReader(ByteReader(take), _CHUNK), encoding, errors)


def line_batches(text: IO[str], characters: int) -> Iterator[str]:
    """The text in parts that are whole lines, each with its line end."""
    while part := text.read(characters) + text.readline():
        yield part if part.endswith("\n") else part + "\n"


def spooled(stream: IO[bytes], scratch: ExitStack, packed_size: int | None = None) -> Path:
    path = Path(scratch.enter_context(tempfile.TemporaryDirectory()), "input")
    with open(path, "wb") as file:
        if packed_size is None:
            shutil.copyfileobj(stream, file)
        while packed_size is not None and (data := stream.read(_CHUNK)):
            file.write(data)
            require_modest(file.tell(), packed_size)
    return path


# --------------------------------------------------------------------------------------------------
# Taking the members that are traces out of a zip or tar archive.

ARCHIVE_DAMAGE = (zipfile.BadZipFile, tarfile.TarError)
_NOT_DATA = re.compile(
    r"(^|/)(\.[^/.][^/]*|__MACOSX/.*|(readme|licen[cs]e|notice|changelog|copying)[^/]*)$|\.(md|pdf)$",
    re.IGNORECASE,
)
# MovieLens comes with tags and with folds of the ratings, which are traces too.
_RATINGS = {"ratings.dat", "ratings.csv", "u.data"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_MOST_LISTED = 12


def _is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def is_archive(head: bytes) -> bool:
    return _is_zip(head) or head[257:263] in (b"ustar\0", b"ustar ")


def _members(archive: InputFile, head: bytes) -> Iterator[tuple[str, IO[bytes]]]:
    if _is_zip(head):
        with zipfile.ZipFile(archive.path) as zipped:
            if _WORKBOOK_PARTS & set(zipped.namelist()):
                raise InputError("it is a workbook; save the table as CSV")
            for entry in (entry for entry in zipped.infolist() if not entry.is_dir()):
                try:
                    stream = zipped.open(entry)
                except RuntimeError as error:  # A password, or a method that Python lacks.
                    raise InputError(f"unpack it first: {entry.filename!r}: {error}") from None
                with stream:
                    yield entry.filename, stream
        return
    with archive.binary() as packed:
        with tarfile.open(fileobj=packed, mode="r|") as tar:
            for member in tar:
                if member.isfile() and (contents := tar.extractfile(member)):
                    yield member.name, contents
        while packed.read(HEAD_BYTES):  # A checksum comes only at the end.
            pass


def _listed(names: list[str]) -> str:
    shown = ", ".join(map(repr, names[:_MOST_LISTED]))
    return f"{shown}, ..." if len(names) > _MOST_LISTED else shown


def _choose(archive: InputFile, head: bytes, is_trace: Callable[[bytes], bool]) -> str:
    names = []
    traces = []
    for name, stream in _members(archive, head):
        if not _NOT_DATA.search(name):
            names.append(name)
            with suppress(InputError, *DAMAGE):
                if is_trace(unpacked(stream).read(HEAD_BYTES)):
                    traces.append(name)
    ratings = [name for name in traces if PurePosixPath(name).name in _RATINGS]
    for candidates in (names, traces, ratings):
        if len(candidates) == 1:
            return candidates[0]
    if traces:
        raise InputError(f"it holds several traces: {_listed(traces)}; choose with --member")
    among = f" among {_listed(names)}; choose with --member" if names else ""
    raise InputError(f"it is an archive with no trace{among}")


def extract(
    archive: InputFile,
    head: bytes,
    pattern: str | None,
    is_trace: Callable[[bytes], bool],
    scratch: ExitStack,
) -> list[InputFile]:
    """Unpack the members that match `pattern`, or else the only trace, to temporary files.

    A member's name never becomes a path.
    """
    only = _choose(archive, head, is_trace) if pattern is None else None
    names = []
    found = []
    size = archive.path.stat().st_size
    for name, stream in _members(archive, head):
        names.append(name)
        spellings = name, PurePosixPath(name).name
        if name == only or any(
            pattern and (s == pattern or fnmatchcase(s, pattern)) for s in spellings
        ):
            path = spooled(stream, scratch, packed_size=size)
            found.append(replace(archive, path=path, name=f"{archive.name}, member {name}"))
    if not found:
        raise InputError(f"no member is {pattern!r}; it holds {_listed(names)}")
    return found
