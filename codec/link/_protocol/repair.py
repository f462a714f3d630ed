"""A broadcast in chunks, with RaptorQ's repair: any further chunk replaces any lost one."""

from contextlib import suppress
from itertools import accumulate

import raptorq

from .packets import block_chunks

# Before its data, a packet of RaptorQ has a byte for its block, and three for its chunk.
_RAPTORQ_HEADER = 4
_FIRST_REPAIRS = 64


class Outgoing:
    """A broadcast to send, as chunks. Repair chunks are computed only when they are asked for."""

    def __init__(self, data: bytes, chunk_bytes: int) -> None:
        self.size = len(data)
        self._chunk_bytes = chunk_bytes
        self.chunks = block_chunks(len(data), chunk_bytes)
        self._starts = [chunk_bytes * first for first in accumulate(self.chunks, initial=0)]
        self._data = data
        self._encoders: dict[int, raptorq.Encoder] = {}
        self._repairs: dict[int, list[bytes]] = {}

    def _padded(self, start: int, length: int) -> bytes:
        return self._data[start : start + length].ljust(length, b"\0")

    def chunk(self, block: int, number: int) -> bytes:
        own = self.chunks[block]
        start = self._starts[block]
        if number < own:
            return self._padded(start + number * self._chunk_bytes, self._chunk_bytes)
        if block not in self._encoders:
            data = self._padded(start, own * self._chunk_bytes)
            self._encoders[block] = raptorq.Encoder.with_defaults(data, self._chunk_bytes)
        if number - own >= len(self._repairs.get(block, ())):  # More of them start the same.
            count = max(_FIRST_REPAIRS, 4 * (number - own))
            self._repairs[block] = self._encoders[block].get_encoded_packets(count)[own:]
        return self._repairs[block][number - own][_RAPTORQ_HEADER:]


class Incoming:
    """A broadcast that is being received.

    Give it only packets with a true tag, since RaptorQ aborts on malformed ones.

    Attributes:
        is_sent: whether all of its own chunks are known to have gone out.
    """

    def __init__(self, size: int, chunk_bytes: int) -> None:
        self.size = size
        self._chunk_bytes = chunk_bytes
        self._chunks = block_chunks(size, chunk_bytes)
        self._received: list[dict[int, bytes]] = [{} for _ in self._chunks]
        self._finished: dict[int, list[bytes]] = {}
        self._own_chunks_received = 0
        self.is_sent = False

    def add(self, block: int, number: int, data: bytes) -> bytes | None:
        """Take in a chunk. Returns the whole broadcast if that completes it, else None."""
        if block >= len(self._chunks) or block in self._finished:
            return None
        received = self._received[block]
        own = self._chunks[block]
        if number in received:
            return None
        received[number] = data
        self._own_chunks_received += number < own
        if len(received) < own or (decoded := _decode(received, own, len(data))) is None:
            return None
        self._finished[block] = decoded
        self._received[block] = {}
        if len(self._finished) < len(self._chunks):
            return None
        self.is_sent = True
        *parts, last = (part for _, parts in sorted(self._finished.items()) for part in parts)
        padding = -self.size % self._chunk_bytes
        return b"".join([*parts, last[: len(last) - padding]])

    def due_and_lost(self) -> tuple[int, int]:
        """Return the broadcast's number of chunks without repair, and how many never came."""
        return sum(self._chunks), sum(self._chunks) - self._own_chunks_received

    def lacking(self) -> list[int]:
        """Return how many more chunks each block needs. RaptorQ sometimes needs one extra."""
        return [
            0 if block in self._finished else max(1, own - len(self._received[block]))
            for block, own in enumerate(self._chunks)
        ]


def _decode(received: dict[int, bytes], own: int, chunk_bytes: int) -> list[bytes] | None:
    """A block's bytes, as a list to join, or None if the received chunks do not suffice."""
    with suppress(KeyError):
        return [received[number] for number in range(own)]
    decoder = raptorq.Decoder.with_defaults(own * chunk_bytes, chunk_bytes)
    for number, data in received.items():
        if (decoded := decoder.decode(number.to_bytes(_RAPTORQ_HEADER, "big") + data)) is not None:
            return [bytes(decoded)]
    return None
