"""Readers of users' traces, popularity tables and lists. Errors name the file, and any line.

`sources` turns a path into text, `formats` recognizes it by its content, and the `collector`
gathers the rows of all files. A reader says in a note what it has assumed. Where two readings are
equally likely it stops and names the option that decides, since a wrong guess would give a
plausible but wrong result.
"""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from codec import InputError

from . import names
from . import sources as archives
from .clients import NO_CLIENT
from .collector import Collector, with_stand_ins
from .columns import TOTAL
from .content import Content, ReadOptions, no_order
from .formats import identify, refuse_binary
from .formats.protocol import FileHead
from .numbers import UNKNOWN
from .sources import DAMAGE, NOT_UTF8, InputFile, NotUtf8, Progress, sniff_encoding
from .times import MONTH_FIRST

__all__ = [
    "NO_CLIENT",
    "UNKNOWN",
    "Content",
    "Progress",
    "ReadOptions",
    "expand",
    "names",
    "read",
    "read_catalog",
    "read_names",
    "read_requests",
    "with_stand_ins",
]


def expand(paths: Sequence[str | os.PathLike[str]]) -> list[str]:
    """`paths`, with each pattern that the shell left alone replaced by its matches."""
    given = [os.fspath(path) for path in paths]
    found = [[p] if os.path.exists(p) else sorted(glob.glob(p)) or [p] for p in given]
    return [path for matches in found for path in matches]


def read(
    paths: Sequence[str], options: ReadOptions, want_trace: bool, progress: Progress | None = None
) -> tuple[str, Content]:
    """Read files of one format as one trace or table. Returns a name for them, and the content."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {options.decimal!r}")
    if not paths or len({os.path.realpath(path) for path in paths}) < len(paths):
        raise InputError("give at least one file to read, and each only once")
    with ExitStack() as scratch:
        sources = [
            (path, source)
            for path in paths
            for source in _sources(path, options, want_trace, scratch, progress)
        ]
        not_utf8: set[InputFile] = set()
        while True:
            if (into := _collect(sources, options, want_trace, not_utf8)) is None:
                continue
            with _naming(", ".join(paths)):
                if not (want_trace and into.calendar.must_reread()):
                    break
            options = replace(options, date_order=MONTH_FIRST)
    with _naming(", ".join(paths)):
        content = into.finish()
        if want_trace and content.requests is None:
            raise InputError(no_order(options))
    more = f" and {len(sources) - 1:,} more" if len(sources) > 1 else ""
    return sources[0][1].name + more, content


def _sources(
    path: str, options: ReadOptions, want_trace: bool, scratch: ExitStack, progress: Progress | None
) -> list[InputFile]:
    def is_trace(head: bytes) -> bool:
        encoding, _ = sniff_encoding(head, options.encoding)
        found, sample = identify(FileHead(head, encoding, options, want_trace))
        lines = sample.records
        is_prose = len(set(lines)) == len(lines) and any(" " in line.strip() for line in lines)
        return not (found.NAME == "list" and is_prose)

    with _naming(path):
        source = InputFile.of(path, scratch, progress)
        if archives.is_archive(head := source.head()):
            return archives.extract(source, head, options.member, is_trace, scratch)
        if options.member is not None:
            raise InputError("it is no zip or tar archive, so it has no --member")
        return [source]


def _collect(
    sources: list[tuple[str, InputFile]],
    options: ReadOptions,
    want_trace: bool,
    not_utf8: set[InputFile],
) -> Collector | None:
    """Read all sources into one collector.

    If one turns out not to be UTF-8, it is added to `not_utf8` for another try, and the result is
    None.
    """
    into = Collector(options)
    formats = set()
    for path, source in sources:
        with _naming(path if source.name == os.path.basename(path) else source.name):
            head = source.head()
            if len(sources) > 1 and not head.strip():
                into.notes.append(f"{source.name} is empty")
                continue
            encoding, notes = (
                NOT_UTF8 if source in not_utf8 else sniff_encoding(head, options.encoding)
            )
            found, sample = identify(FileHead(head, encoding, options, want_trace))
            if want_trace and found.HAS_COUNTS:
                raise InputError(no_order(options))
            formats.add("table" if found.NAME == "list" else found.NAME)
            if len(formats) > 1:
                raise InputError(
                    f"the files are in different formats: {', '.join(sorted(formats))}"
                )
            if found.IS_TEXT:
                into.notes += notes
            into.start_file(source.name)
            try:
                found.read(source, sample, into)
            except NotUtf8:
                not_utf8.add(source)
                return None
    return into


def read_catalog(
    path: str | os.PathLike[str], encoding: str | None = None
) -> tuple[dict[str, int], list[str]]:
    """The sizes in a table of names and sizes, and what was understood of it.

    A blank size is `UNKNOWN`.
    """
    options = ReadOptions(format="table", encoding=encoding, is_catalog=True)
    name, content = read([os.fspath(path)], options, want_trace=False)
    if content.sizes is None:
        raise InputError(f"{os.fspath(path)!r}: it gives no size above 0")
    sizes = dict(zip(content.names, content.sizes.tolist(), strict=True))
    facts = list(content.notes)
    for total in list(filter(TOTAL.fullmatch, sizes)):
        if 2 * sizes[total] == sum(size for size in sizes.values() if size != UNKNOWN):
            del sizes[total]
            facts.append(f"left out the row {total!r}, which is the sum of the others")
    facts += [f"{len(sizes):,} files", *content.size_notes]
    return sizes, [f"catalog {name}: {'; '.join(facts)}"]


def read_names(
    path: str | os.PathLike[str], known: Sequence[str], encoding: str | None = None
) -> tuple[list[str], tuple[str, ...]]:
    """Which of the `known` names a file lists, one a line, and what was assumed to read it."""
    with _naming(path):
        lines, notes = _lines(os.fspath(path), encoding)
        return names.match_names(lines, known), notes


def read_requests(
    path: str | os.PathLike[str], known: Sequence[str], encoding: str | None = None
) -> tuple[list[tuple[str, str]], tuple[str, ...]]:
    """The (user, file) pair on each row of a file, and what was assumed to read it."""
    with _naming(path):
        lines, notes = _lines(os.fspath(path), encoding)
        found, skipped = names.match_pairs(lines, known)
        return found, notes + skipped


def _lines(path: str, named: str | None) -> tuple[list[str], tuple[str, ...]]:
    with ExitStack() as scratch:
        source = InputFile.of(path, scratch)
        encoding, notes = sniff_encoding(head := source.head(), named)
        if named is None:
            refuse_binary(head, encoding)
        try:
            with source.text(encoding) as text:
                return list(text), notes
        except NotUtf8:
            with source.text(NOT_UTF8[0]) as text:
                return list(text), NOT_UTF8[1]


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn any failure to read in the block into an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)!r}: {error}") from None
    except (*DAMAGE, *archives.ARCHIVE_DAMAGE) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"cannot read {os.fspath(path)!r}: {cause}") from None
