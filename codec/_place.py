"""Filling a cache, and updating one by fetching only what it lacks."""

from collections.abc import Iterable, Iterator

import numpy as np

from ._errors import InputError, MismatchError
from ._library.library import Library, contents_of
from ._placement.cache import Cache, cache_head, holding_of
from ._placement.holding import Holding
from ._placement.manifest import Manifest, placement_of
from ._placement.protocol import Gaps, Placement
from ._types import Bytes, Ints, Location, bounds_of
from ._wire.frame import data_of, write_frame
from .limits import require_memory

# Bounds on the files that are open, and the working memory that is taken, at one time.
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
    placement, contents = placement_of(manifest), contents_of(library)
    contents.check_output(out)
    if only is not None and out is not None:
        raise InputError("a cache placed with only= is incomplete and cannot be stored")
    if previous is not None and previous.user != user:
        raise MismatchError(f"the cache to update belongs to {previous.user!r}, not {user!r}")

    present = placement.catalog.flags_of(only, "only")
    lengths = manifest.cached_bytes(user) * present
    bounds, size = bounds_of(lengths), int(lengths.sum())
    reused = {} if previous is None else _reusable(placement, holding_of(previous), lengths)
    kept = np.zeros_like(lengths)
    kept[list(reused)] = [len(section) for section in reused.values()]

    def fill(data: Bytes) -> None:
        for file, section in reused.items():
            data[bounds[file] : bounds[file] + len(section)] = section
        for files in _batches(placement, np.flatnonzero(kept < lengths)):
            gaps = Gaps(files, bounds[files], kept[files], bounds[files + 1])
            placement.fetch(user, gaps, contents.verified_views(placement.catalog, files), data)

    if out is None:
        require_memory(size, "holding the cache", "write it to a file, or lower the memory M")
        data = np.empty(size, np.uint8)
        fill(data)
    else:
        head = cache_head(placement, user)
        data = data_of(write_frame("cache", placement.VERSION, head, size, fill, out, force), size)
    return Cache(manifest, user, data, present, fetched_bytes=size - int(kept.sum()))


def _reusable(placement: Placement, previous: Holding, lengths: Ints) -> dict[int, Bytes]:
    """By file, the start of its new section that the earlier cache already holds."""
    catalog, old_catalog = placement.catalog, previous.placement.catalog
    unchanged: dict[int, int] = {}
    for file in np.flatnonzero(lengths).tolist():
        old_file = old_catalog.positions.get(catalog.names[file])
        if old_file is not None and old_catalog.digest(old_file) == catalog.digest(file):
            unchanged[file] = old_file
    files, old_files = np.array([list(unchanged), list(unchanged.values())], np.int64)
    shared = placement.reusable_bytes(previous.user, files, previous.placement, old_files)
    return {
        file: previous.section(old_file)[:length]
        for (file, old_file), length in zip(unchanged.items(), shared.tolist(), strict=True)
    }


def _batches(placement: Placement, files: Ints) -> Iterator[Ints]:
    costs = placement.fetch_memory(files) + _BATCH_BYTES // _BATCH_FILES
    batch_of = bounds_of(costs)[:-1] // _BATCH_BYTES
    if len(files):
        yield from np.split(files, np.flatnonzero(np.diff(batch_of)) + 1)
