"""What was known of the files' popularity before a log began."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from codec import InputError

from .. import _readers
from .._report.text import counted
from .._types import Floats
from .catalog import Log
from .workload import Paths, Workload

Popularity: TypeAlias = Mapping[str, float] | Workload | Paths

# LFU keeps a sum for every count up to the largest.
_LARGEST_COUNT = 1 << 22


class _EarlierCounts(NamedTuple):
    names: Sequence[str]
    counts: Floats
    facts: list[str]


def with_history(log: Log, popularity: Popularity, log_options: _readers.ReadOptions) -> Log:
    """`log` with each file's earlier requests. `log_options` are those that the log was read by."""
    if isinstance(popularity, Workload):
        return _with_counts(log, _EarlierCounts(popularity.names, popularity.popularity, []))
    if isinstance(popularity, Mapping):
        return _with_counts(log, _checked(popularity))
    # An earlier log needs the same options as this one, and a table of counts may refuse them.
    table_options = _readers.ReadOptions(encoding=log_options.encoding)
    if log_options != table_options:
        with suppress(InputError):
            return _with_counts(log, _read(popularity, log_options))
    return _with_counts(log, _read(popularity, table_options))


def _checked(popularity: Mapping[str, float]) -> _EarlierCounts:
    for name, count in popularity.items():
        if not (isinstance(name, str) and isinstance(count, Real) and 0 <= float(count) < math.inf):
            raise InputError(f"popularity must map names to counts, and has {name!r}: {count!r}")
    if not any(popularity.values()):
        raise InputError("the popularity has no count above 0")
    return _EarlierCounts(list(popularity), np.array(list(popularity.values()), np.float64), [])


def _read(path: Paths, options: _readers.ReadOptions) -> _EarlierCounts:
    paths = [path] if isinstance(path, str | os.PathLike) else path
    if not isinstance(paths, Sequence):
        raise InputError(f"popularity must be a mapping or a path, not {type(path).__name__}")
    name, content = _readers.read(_readers.expand(paths), options, want_trace=False)
    return _EarlierCounts(content.names, content.counts, [f"from {name}", *content.notes])


def counts_by_file(path: Paths, files: Sequence[str]) -> tuple[dict[str, float], str]:
    """The earlier requests that a log or table has for a folder's files, and a note on them.

    It is no error if it names none of them, since a server must start again on a changed folder.
    """
    known = _read(path, _readers.ReadOptions())
    if not files:
        return {}, "the popularity is left out, since the folder is empty"
    try:
        history, facts = _history_of(files, known, "the folder")
    except InputError as error:
        return {}, str(error)
    counts = {files[file]: float(history[file]) for file in np.flatnonzero(history).tolist()}
    return counts, f"popularity: {'; '.join(facts)}"


def _with_counts(log: Log, known: _EarlierCounts) -> Log:
    history, facts = _history_of(log.workload.names, known, "the log")
    if history[log.existing :].any():
        facts.append("a file that no --catalog names is still cached only after its first request")
    note = f"popularity: {'; '.join(facts)}"
    return log._replace(history=history.astype(np.int64), notes=[*log.notes, note])


def _history_of(
    files: Sequence[str], known: _EarlierCounts, whose: str
) -> tuple[Floats, list[str]]:
    """Each file's earlier requests, and what to note of them."""
    counts, scaling = _as_requests(known.counts)
    by_file, folders, unknown = _readers.names.spread(known.names, counts, files)
    if len(unknown) == len(known.names):
        raise InputError(
            f"the popularity names no file or folder of {whose}: it has names such as "
            f"{unknown[0]!r}, and {whose} such as {files[0]!r}"
        )
    history = np.ceil(by_file * min(1.0, _LARGEST_COUNT / max(1.0, by_file.max())))
    covered = counted(int(np.count_nonzero(history)), "file")
    facts = [*known.facts, *scaling, f"earlier requests for {covered}"]
    if folders:
        facts.append(f"each file under {counted(folders, 'folder')} has its folder's count")
    if unknown:
        left_out = counted(len(unknown), "name")
        facts.append(f"left out {left_out} of no known file or folder, such as {unknown[0]!r}")
    return history, facts


def _as_requests(counts: Floats) -> tuple[Floats, list[str]]:
    """Counts as whole requests, which say how much they weigh against the log's own, and a note."""
    if np.all(counts == np.round(counts)):
        return counts, []
    smallest = counts[counts > 0].min()
    if smallest >= 1:
        return np.round(counts), []
    unit = max(smallest, counts.max() / _LARGEST_COUNT)
    return np.round(counts / unit), [f"its figures are no counts, so {unit:.3g} is one request"]
