"""Checking and describing whatever codedcache has stored."""

import os
from pathlib import Path

from ._load import load
from ._shelf.header import is_header
from ._store.opening import first_bytes
from ._store.survey import describe_store
from ._system.output import is_stream
from ._types import Location


def inspect(source: Location) -> dict[str, object]:
    """Check a manifest, a cache, a broadcast or a receiver's store, and describe it in JSON types.

    A store is what `receive` keeps. Give it by its path, since its index lies beside it.
    """
    if isinstance(source, str | os.PathLike) and not is_stream(source):
        path = Path(source)
        if is_header(first_bytes(path)):
            return describe_store(path)
    return load(source).describe()
