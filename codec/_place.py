"""Filling a cache, and updating one by fetching only what it lacks."""

from collections.abc import Iterable, Iterator

import numpy as np

from ._errors import InputError, MismatchError
from ._kernels.engine import Program, Spans, execute
from ._library.library import Library
from ._placement.cache import Cache, cache_head
from ._placement.manifest import Manifest
from ._types import Bytes, Ints, Location, bounds_of
from ._wire.frame import data_of, write_frame
from .limits import require_memory

# Bounds on the files that are open, and the symbol numbers that are listed, at one time.
_BATCH_FILES = 512
_BATCH_BYTES = 16 << 20


def place(
    manifest: Manifest,
    library: Library,
    user: str,
    *,
    previous: Cache | None = None,
    only: Iterable[str] | None = None,
    out: Location | None = None,
    force: bool = False,
) -> Cache:
    """Fill the cache of `user`. It depends on no other user.

    Args:
        previous: the user's earlier cache. What it already holds is not fetched again;
            the result's `fetched_bytes` counts the rest.
        only: build just these files' share of the cache, to save memory in a simulation.
        out: a path or stream to write the cache to, instead of holding it in memory.
        force: allow `out` to replace an existing file.
    """
    catalog = manifest._catalog
    lengths = manifest.cached_bytes(user)
    head = cache_head(manifest, user) if out is not None else b""
    library.check_output(out)
    present = None
    if only is not None:
        if out is not None:
            raise InputError("a cache placed with only= is incomplete and cannot be stored")
        present = np.zeros(len(lengths), np.bool_)
        present[[catalog.position(name) for name in only]] = True
        lengths = lengths * present
    if previous is not None and previous.user != user:
        raise MismatchError(f"the cache to update belongs to {previous.user!r}, not {user!r}")
    sections = _reusable(manifest, previous, lengths)
    bounds = bounds_of(lengths)
    fetched = int(bounds[-1]) - sum(len(section) for section in sections.values())

    def fill(data: Bytes) -> None:
        missing = lengths.copy()
        for file, section in sections.items():
            data[bounds[file] : bounds[file] + len(section)] = section
            missing[file] -= len(section)
        for files in _batches(manifest, np.flatnonzero(missing)):
            _fetch(manifest, library, user, files, bounds, missing[files], data)

    size = int(bounds[-1])
    if out is None:
        require_memory(size, "holding the cache", "write it to a file, or lower the memory M")
        data = np.empty(size, np.uint8)
        fill(data)
    else:
        data = data_of(write_frame("cache", head, size, fill, out, force), size)
    return Cache(manifest, user, data, present, fetched)


def _reusable(manifest: Manifest, previous: Cache | None, lengths: Ints) -> dict[int, Bytes]:
    """By file, the start of its new section that the earlier cache already holds."""
    if previous is None:
        return {}
    old, new = previous.manifest, manifest
    same_order = old.seed == new.seed and old.symbol_bits == new.symbol_bits
    if not same_order or (new.seed is None and old._id != new._id):
        return {}
    counts, sections = new._placement.counts(previous.user), {}
    old_counts = old._placement.counts(previous.user)
    for file in np.flatnonzero(lengths).tolist():
        was = old._catalog.positions.get(new.names[file])
        if was is not None and old._catalog.digest(was) == new._catalog.digest(file):
            section = previous._section(was)[: lengths[file]]
            if old_counts[was] != counts[file]:  # A byte that is partly padding is made anew.
                section = section[: min(old_counts[was], counts[file]) * new.symbol_bits // 8]
            sections[file] = section
    return sections


def _batches(manifest: Manifest, files: Ints) -> Iterator[Ints]:
    costs = 4 * manifest._placement.symbols[files] + _BATCH_BYTES // _BATCH_FILES
    batch_of = bounds_of(costs)[:-1] // _BATCH_BYTES
    if len(files):
        yield from np.split(files, np.flatnonzero(np.diff(batch_of)) + 1)


def _fetch(
    manifest: Manifest,
    library: Library,
    user: str,
    files: Ints,
    bounds: Ints,
    missing: Ints,
    data: Bytes,
) -> None:
    """Write the last `missing` bytes of each file's section."""
    placement, bits = manifest._placement, manifest.symbol_bits
    contents = [library._verified_view(manifest._catalog, file) for file in files.tolist()]
    starts, stops = bounds[files + 1] - missing, bounds[files + 1]
    counts = placement.counts(user)[files]
    firsts = np.minimum(8 * (starts - bounds[files]) // bits, counts)
    rows = bounds_of(counts - firsts)
    require_memory(4 * int(rows[-1]), "listing the symbols", "use larger symbols")
    index = placement.held(user, files, firsts)
    steps = np.arange(len(files) + 1, dtype=np.int64)

    # The bit engine clears what it does not write, so it must not cover bytes that are reused.
    apart = bits == 1 and stops[-1] - starts[0] != missing.sum()
    offsets = bounds_of(missing)[:-1] if apart else starts - starts[0]
    target = np.empty(missing.sum(), np.uint8) if apart else data[starts[0] : stops[-1]]
    consecutive = np.full(len(files), ~0, np.int64)
    program = Program(
        rows, offsets, consecutive, steps, steps[:-1], rows[:-1], counts - firsts, index
    )
    execute(program, Spans.of(contents), bits, target)
    if apart:
        for start, offset, length in zip(starts, offsets, missing, strict=True):
            data[start : start + length] = target[offset : offset + length]
    for i in np.flatnonzero(placement.whole[files]):
        tail = contents[i][counts[i] * bits // 8 :]
        data[stops[i] - len(tail) : stops[i]] = tail
