"""Taking the members that are traces out of a zip or tar archive."""

import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import PurePosixPath
from typing import IO

from codec import InputError

from .compression import DAMAGE, unpacked
from .source import HEAD_BYTES, InputFile, spooled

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
