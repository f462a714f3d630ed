"""libCacheSim's binary oracleGeneral traces."""

from pathlib import Path

import numpy as np

from codec import InputError, limits

from .content import Content
from .ordering import in_time_order
from .source import open_binary

_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
_BATCH = 1 << 18


def recognizes(head: bytes) -> bool:
    """The format has no magic number, but a next access is -1, "never", or a modest index."""
    following = np.frombuffer(head, _RECORD, len(head) // _RECORD.itemsize)["next"]
    sound = (following >= -1) & (following < 2**40) | (following == np.iinfo(np.int64).max)
    return bool(len(following) and sound.all() and head.strip(b"\0"))


def read(path: Path) -> Content:
    times, ids, total = [], [], 0
    with open_binary(path) as stream:
        while block := stream.read(_BATCH * _RECORD.itemsize):
            total += len(block) // _RECORD.itemsize
            if len(block) % _RECORD.itemsize:
                raise InputError(f"oracleGeneral record {total + 1:,} is cut short")
            limits.require_memory(56 * total, "this trace", "use a shorter part of it")
            batch = np.frombuffer(block, _RECORD)
            times.append(batch["time"].copy())
            ids.append(batch["id"].copy())
    distinct, codes = np.unique(np.concatenate(ids), return_inverse=True)
    limits.require_at_most(len(distinct), limits.MAX_FILES, "distinct ids", "use a shorter part")
    names = [str(number) for number in distinct.tolist()]
    return in_time_order(names, codes, np.concatenate(times), ("oracleGeneral records",))
