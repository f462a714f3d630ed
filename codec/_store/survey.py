"""Checking a store and saying how full it is, without changing it."""

from functools import partial
from pathlib import Path

import numpy as np

from .._errors import FormatError, InputError
from .._placement.needs import Needs, stored_bases
from .._shelf.header import VERSION, check_header
from .._shelf.index import Index, read_at
from .._shelf.shelf import Shelf
from .._shelf.trailer import read_trailer
from . import opening


def describe_store(path: Path) -> dict[str, object]:
    """What `inspect` shows of a store. It reads each section, and a damaged one is lacking."""
    where = repr(str(path))
    check_header(opening.first_bytes(path), None, where)
    index = opening.index_path(path)
    try:
        with open(path, "rb", buffering=0) as file:
            size = opening.size_of(file)
            trailer = read_trailer(partial(read_at, file), size)
            shelf = Shelf(file, trailer or Index(index.read_bytes(), size))
            if not (bases := stored_bases(shelf)):
                raise FormatError("the store has no sound manifest; receive will fetch one")
            user, manifest = bases[-1]
            needs = Needs(manifest, user)
            in_use = needs.keys[shelf.bits_held(needs.keys) > 0]
            damaged = sum(shelf.read(key) is None for key in in_use.tolist())
            lacking = needs.lacking(shelf.bits_held(needs.keys))
        disk_bytes = size + (index.stat().st_size if index.exists() else 0)
    except OSError as error:
        raise InputError(f"cannot read {str(error.filename)!r}: {error.strerror}") from None
    except FormatError as error:
        raise type(error)(f"{where}: {error}") from None
    full_bytes = int(needs.lengths.sum())
    lacking_bytes = int(lacking.sum())
    own = {"kind": "store", "version": VERSION, "user": user}
    fullness = {
        "stored_bytes": full_bytes - lacking_bytes,
        "lacking_bytes": lacking_bytes,
        "percent_full": 100 - 100 * lacking_bytes / max(1, full_bytes),
        "lacking_sections": int(np.count_nonzero(lacking)),
        "damaged_sections": damaged,
        "disk_bytes": disk_bytes,
    }
    return own | manifest.describe() | own | fullness
