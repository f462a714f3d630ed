"""Readers of users' traces and popularity tables."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from codec import InputError

from . import names, pairs, records, tables
from .content import Content, Options
from .source import DECOMPRESSION_ERRORS, NotUtf8, head_of, open_text, sniff_encoding

__all__ = ["Content", "Options", "names", "read", "read_names", "read_requests"]


def read(path: str | os.PathLike[str], options: Options, want_trace: bool) -> Content:
    """The contents of a file in any supported form. Errors name the file, and the line if any."""
    with _naming(path):
        head = head_of(Path(path))
        if options.encoding is None and records.recognizes(head):
            return records.read(Path(path))
        encoding, note = sniff_encoding(head, options.encoding)
        try:
            content = tables.read(Path(path), encoding, options, want_trace)
        except NotUtf8:
            encoding, note = sniff_encoding(b"\xe9 ", None)
            content = tables.read(Path(path), encoding, options, want_trace)
        return replace(content, notes=(*note, *content.notes))


def read_names(
    path: str | os.PathLike[str], known: Sequence[str], encoding: str | None = None
) -> tuple[list[str], tuple[str, ...]]:
    """Which of the `known` names a file lists, one a line, and what was assumed to read it."""
    with _naming(path):
        encoding, note = sniff_encoding(head_of(Path(path), size=-1), encoding)
        with open_text(Path(path), encoding) as text:
            return names.match(text, known), note


def read_requests(
    path: str | os.PathLike[str], known: Sequence[str], encoding: str | None = None
) -> tuple[list[tuple[str, str]], tuple[str, ...]]:
    """The (user, file) pair on each row of a file, and what was assumed to read it."""
    with _naming(path):
        encoding, note = sniff_encoding(head_of(Path(path), size=-1), encoding)
        with open_text(Path(path), encoding) as text:
            found, skipped = pairs.match(list(text), known)
        return found, note + skipped


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Any failure to read becomes an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)!r}: {error}") from None
    except DECOMPRESSION_ERRORS as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"cannot read {os.fspath(path)!r}: {cause}") from None
