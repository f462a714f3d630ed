"""One input, which can be opened as often as needed."""

import io
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeAlias

from codec import InputError, format_size

from .compression import ByteReader, require_modest, unpacked
from .encoding import GUESSED_UTF8, NotUtf8, error_handler

STDIN = "-"
HEAD_BYTES = 1 << 18
_LONGEST_LINE = 16 << 20
_CHUNK = 1 << 16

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
