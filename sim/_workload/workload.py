"""Where requests come from: a distribution, perhaps drifting, or a trace."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from codec import InputError, limits

from .. import _readers
from .._checks import normalized, require_whole, require_within
from .._types import Floats, Ints

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_SORTED_AT_A_TIME = 1 << 16
_Value = TypeVar("_Value", bound=Hashable)


@dataclass(frozen=True, eq=False, repr=False)
class Workload:
    """Files, their true popularity p, and how they are requested. Use the class methods.

    Attributes:
        names: the files.
        popularity: p, in the order of `names`. For a trace, the frequencies in all of it.
        description: one line on what this is, or on what was understood of a file.
        trace: indexes of `names` in time order, or None for independent requests.
        drift: the chance, in each slot, that a given file trades popularity with another.
        sizes: each file's bytes, if the trace or table gives them. `file_size="trace"` uses them.
        size_notes: what was assumed about those sizes.
        mean_sizes: each file's mean bytes over a trace's requests. `replay` uses them.
        times: each request's time in seconds, if the trace has them.
        clients: each request's client, numbered in order of first request, if the trace has them.
            It is -1 for a request that names none.
    """

    names: tuple[str, ...]
    popularity: Floats
    description: str
    trace: Ints | None = None
    drift: float = 0.0
    sizes: Ints | None = None
    size_notes: tuple[str, ...] = ()
    mean_sizes: Ints | None = None
    times: Floats | None = None
    clients: Ints | None = None

    @classmethod
    def zipf(cls, files: int | Sequence[str], exponent: float) -> Self:
        """p_i proportional to 1 / i^exponent, over so many files or over names in rank order."""
        require_within(exponent, "the Zipf exponent")
        names = tuple(files) if isinstance(files, Sequence) else _numbered(files)
        weights = np.arange(1, len(names) + 1, dtype=np.float64) ** -float(exponent)
        return cls(names, normalized(weights), f"Zipf {exponent:g} over {len(names):,} files")

    @classmethod
    def movielens_fit(cls) -> Self:
        """A smooth curve fitted to MovieLens 1M's ratings per film. It is not the data."""
        rank = np.arange(1, 3707) / 3707
        weights = np.exp(-3.24 * rank**0.25) * (1 - rank) ** 1.51
        return cls(_numbered(3706), normalized(weights), "a fit to MovieLens 1M, not the data")

    @classmethod
    def from_counts(cls, counts: Mapping[str, float]) -> Self:
        """Independent requests, in proportion to each name's count."""
        values = np.array(list(counts.values()), np.float64)
        return cls(
            **_ranked(list(counts), values, None), description=f"a table of {len(counts):,} files"
        )

    @classmethod
    def from_requests(
        cls,
        requests: Iterable[str],
        *,
        times: ArrayLike | None = None,
        clients: Iterable[Hashable] | None = None,
    ) -> Self:
        """A trace: the requested names in time order. `replay` needs each one's time in seconds."""
        names, trace = _in_order_of_appearance(requests)
        numbers = None if clients is None else _in_order_of_appearance(clients)[1]
        if numbers is not None and len(numbers) != len(trace):
            raise InputError(f"there are {len(trace):,} requests, but {len(numbers):,} clients")
        return cls(
            **_ranked(names, np.bincount(trace).astype(np.float64), trace),
            description=f"a trace of {len(trace):,} requests for {len(names):,} files",
            times=None if times is None else _checked_times(times, len(trace)),
            clients=numbers,
        )

    @classmethod
    def read_popularity(cls, path: Paths, **options: str | bool | None) -> Self:
        """Independent requests, from a file of counts or from the counts in a trace.

        `path` may be "-" for stdin, a pattern, or a list of files. The options are those of
        docs/data.md, such as `format`, `log_format`, `drop_query`, `id_column` and `encoding`.
        """
        return cls(**read_fields(path, options, want_trace=False))

    @classmethod
    def read_trace(cls, path: Paths, **options: str | bool | None) -> Self:
        """A trace file, replayed in time order. It takes the arguments of `read_popularity`."""
        return cls(**read_fields(path, options, want_trace=True))

    def __repr__(self) -> str:
        kind = "independent requests" if self.trace is None else f"{len(self.trace):,} requests"
        return f"<Workload of {len(self.names):,} files, {kind}: {self.description[:60]!r}>"

    def drifting(self, drift: float) -> Self:
        """Return this workload, with each file trading its popularity once in 1 / `drift` slots."""
        require_within(drift, "drift", 1)
        if not drift:
            return self
        if self.trace is not None:
            raise InputError("drift applies to a distribution; a trace already has its own")
        return replace(self, drift=drift, description=f"{self.description}; drift {drift:g} a slot")


def read_fields(
    path: Paths,
    options: Mapping[str, Any],
    want_trace: bool,
    progress: _readers.Progress | None = None,
) -> dict[str, Any]:
    """The fields of the workload in some files."""
    paths = _readers.expand([path] if isinstance(path, str | os.PathLike) else path)
    name, content = _readers.read(paths, _readers.ReadOptions(**options), want_trace, progress)
    total = content.counts.sum()
    whole = np.all(content.counts == np.round(content.counts))
    amount = f"{total:,.0f} requests" if whole else f"weights that sum to {total:.6g}"
    facts = [*content.notes, f"{amount}, {len(content.names):,} distinct files"]
    fields = {"description": f"{name}: {'; '.join(facts)}", "size_notes": content.size_notes}
    if not want_trace:
        return fields | _ranked(content.names, content.counts, None, sizes=content.sizes)
    clients = None if content.clients is None else _numbered_clients(content.clients)
    sizes = {"sizes": content.sizes, "mean_sizes": content.mean_sizes}
    ranked = _ranked(content.names, content.counts, content.requests, **sizes)
    return fields | ranked | {"times": content.times, "clients": clients}


def first_requests(numbers: Ints) -> Ints:
    """Where each number first occurs, rising."""
    firsts = np.full(numbers.max() + 1, len(numbers))
    np.minimum.at(firsts, numbers, np.arange(len(numbers)))
    return np.sort(firsts[firsts < len(numbers)])


def _numbered_clients(keys: Ints) -> Ints:
    is_named = keys != _readers.NO_CLIENT
    if is_named.all():
        return renumbered(keys)
    keys[is_named] = renumbered(keys[is_named])
    return keys


def renumbered(numbers: Ints) -> Ints:
    """`numbers` renumbered from 0, in order of first occurrence."""
    ranks = np.empty(len(numbers), np.int64)
    ordered = np.sort(numbers)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    del ordered
    for start in range(0, len(numbers), _SORTED_AT_A_TIME):
        # Looking up in sorted order, part by part, keeps within the CPU's cache.
        part = numbers[start : start + _SORTED_AT_A_TIME]
        values, which = np.unique(part, return_inverse=True)
        ranks[start : start + len(part)] = distinct.searchsorted(values)[which]
    return np.argsort(ranks[first_requests(ranks)])[ranks]


def _in_order_of_appearance(values: Iterable[_Value]) -> tuple[list[_Value], Ints]:
    code_of: dict[_Value, int] = {}
    codes = np.array([code_of.setdefault(value, len(code_of)) for value in values], np.int64)
    return list(code_of), codes


def _checked_times(times: ArrayLike, requests: int) -> Floats:
    with suppress(TypeError, ValueError):
        given = np.asarray(times)
        seconds = given.astype(np.float64)
        sound = seconds.shape == (requests,) and np.isfinite(seconds).all()
        if sound and given.dtype.kind not in "mM" and np.all(np.diff(seconds) >= 0):
            return seconds
    raise InputError(f"times must be {requests:,} numbers of seconds that never fall")


def _ranked(
    names: list[str], counts: Floats, trace: Ints | None, **by_name: Ints | None
) -> dict[str, Any]:
    """A workload's fields, with the most popular file first.

    Ties go by name, so that the order of an input's rows has no effect.
    """
    order = np.array(sorted(range(len(names)), key=names.__getitem__), np.int64)
    order = order[np.argsort(-counts[order], kind="stable")]
    return {
        "names": tuple(names[i] for i in order.tolist()),
        "popularity": normalized(counts[order]),
        "trace": None if trace is None else np.argsort(order)[trace],
        **{key: None if values is None else values[order] for key, values in by_name.items()},
    }


def _numbered(files: int) -> tuple[str, ...]:
    require_whole(files, "files")
    limits.require_at_most(files, limits.MAX_FILES, "files")
    limits.require_memory(160 * files, f"a workload of {files:,} files", "lower --files")
    return tuple(f"file{rank:0{len(str(files))}}" for rank in range(1, files + 1))
