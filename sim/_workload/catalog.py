"""A log's files, numbered in the order in which they come to exist."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codec import InputError, format_size, parse_size

from .. import _readers
from .._names import DEFAULT_FILE_SIZE
from .._report.text import counted
from .._types import Ints
from .workload import Workload, first_requests


class Log(NamedTuple):
    """A workload with every file's size, whose first `existing` files are the catalog's.

    `history` has how often each file was requested before the log began, if that is known.
    """

    workload: Workload
    existing: int
    notes: list[str]
    history: Ints | None = None


def with_catalog(log: Workload, catalog: Mapping[str, int], file_size: int | str | None) -> Log:
    """Renumber a log's files: the catalog's first, then the others by first request.

    A file's number then says nothing of any request that is still to come.
    """
    assert log.trace is not None
    # The catalog's own order may be that of popularity.
    in_name_order = sorted(catalog)
    names = [in_name_order[at] for at in np.random.default_rng(0).permutation(len(catalog))]
    number_of = {name: number for number, name in enumerate(names)}
    find = _readers.names.finder(names)
    numbers = np.zeros(len(log.names), np.int64)
    others = list[int]()
    for file in log.trace[first_requests(log.trace)].tolist():
        if catalog and (known := find(log.names[file])) is not None:
            numbers[file] = number_of[known]
        else:
            numbers[file] = len(names)
            names.append(log.names[file])
            others.append(file)

    trace = numbers[log.trace]
    notes = []
    counts = np.bincount(trace, minlength=len(names))
    if catalog and not counts[: len(catalog)].any():
        raise InputError(
            f"no request names a file of the catalog: the log has names such as {log.names[0]!r}, "
            f"and the catalog such as {in_name_order[0]!r}"
        )
    if catalog and others:
        notes.append(
            f"the catalog lacks {counted(len(others), 'file')} of the log, such as "
            f"{log.names[others[0]]!r}; those can be cached only after their first request"
        )
    logged, size_notes = _logged_sizes(log, others, file_size)
    sizes = np.array([*map(catalog.__getitem__, names[: len(catalog)]), *logged], np.int64)
    blank = np.flatnonzero(sizes[numbers] == _readers.UNKNOWN)
    if len(blank) and log.mean_sizes is not None:
        sizes[numbers[blank]] = log.mean_sizes[blank]
        size_notes.append(f"the log gives {counted(len(blank), 'size')} that the catalog lacks")
    sizes, stand_ins = _readers.with_stand_ins(sizes)
    size_notes += stand_ins
    renumbered = replace(
        log,
        names=tuple(names),
        popularity=counts / len(trace),
        trace=trace,
        sizes=sizes,
        mean_sizes=sizes,
        size_notes=(),
    )
    return Log(renumbered, len(catalog), notes + size_notes)


def _logged_sizes(
    log: Workload, files: list[int], file_size: int | str | None
) -> tuple[Ints, list[str]]:
    if file_size is not None or not files:
        return np.full(len(files), parse_size(file_size or 0)), []
    if log.mean_sizes is None:
        size = parse_size(DEFAULT_FILE_SIZE)
        note = f"the log gives no sizes, so its files count as {format_size(size)} each"
        return np.full(len(files), size), [f"{note}; see --size-column, --catalog and --file-size"]
    sizes = log.mean_sizes[files]
    empty = int((sizes == 0).sum())
    return sizes, [f"the log gives no size above 0 for {counted(empty, 'file')}"] if empty else []
