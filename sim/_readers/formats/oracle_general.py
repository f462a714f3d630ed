"""libCacheSim's binary oracleGeneral traces."""

import numpy as np

from codec import InputError, limits

from ..collector import Collector
from ..sources.source import InputFile
from .protocol import FileHead, Format

_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
_BATCH = 1 << 18


class OracleGeneral(Format):
    """Reads libCacheSim's records of fixed size, each of which is one request."""

    NAME = "oracle-general"
    IS_TEXT = False

    def recognizes(self, sample: FileHead) -> bool:
        """Whether the bytes make sense as records, since the format has no magic number.

        Objects must have sizes, and each next access must be never or ahead.
        """
        records = np.frombuffer(sample.head, _RECORD, len(sample.head) // _RECORD.itemsize)
        never = np.isin(records["next"], (-1, np.iinfo(np.int64).max))
        following = records["next"][~never]
        if sample.options.encoding or not np.all((following >= 0) & (following < 2**40)):
            return False
        if never.any():
            return True
        ahead = following > np.arange(len(following))
        return bool(records["size"].any() and ahead.all() and following.min() < 2**32)

    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None:
        columns = {name: [np.empty(0, _RECORD[name])] for name in ("time", "id", "size")}
        total = 0
        with source.binary() as stream:
            while block := stream.read(_BATCH * _RECORD.itemsize):
                total += len(block) // _RECORD.itemsize
                if len(block) % _RECORD.itemsize:
                    raise InputError(f"oracleGeneral record {total + 1:,} is cut short")
                limits.require_memory(64 * total, "this trace", "use a shorter part of it")
                for name, parts in columns.items():
                    parts.append(np.frombuffer(block, _RECORD)[name].copy())
        times, ids, sizes = (np.concatenate(columns.pop(name)) for name in list(columns))
        into.notes.append("oracleGeneral records")
        into.add(into.codes_of_numbers(ids), times, sizes.astype(np.int64))
