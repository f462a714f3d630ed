"""A broadcast's messages as bitarrays, for study. Not on any fast path."""

from typing import NamedTuple

import numpy as np
from bitarray import bitarray

from .._placement.protocol import Placement
from .._types import Bytes
from .protocol import Piece
from .transmission import Transmission


class Message(NamedTuple):
    """One message of a broadcast.

    Attributes:
        users: in the order of the requests, the subset s for `subset` and `leaders`, and
            otherwise those whom it serves.
        pieces: what it XORs, as (file, symbol numbers). Empty for bytes sent as they are:
            an uncached file, or the tail after a file's last whole symbol.
        bits: its payload.
    """

    users: tuple[str, ...]
    pieces: tuple[Piece, ...]
    bits: bitarray


def bits_of(data: Bytes) -> bitarray:
    bits = bitarray(endian="big")
    bits.frombytes(data.tobytes())
    return bits


def list_messages(sent: Transmission, placement: Placement) -> list[Message]:
    demand, parts = sent.under(placement)
    payload = bits_of(sent.coded)
    width = placement.symbol_bits
    messages = []
    for users, pieces, symbols in sent.schedule(demand).outlines():
        bits = bitarray(endian="big")
        for symbol in symbols:
            bits += payload[symbol * width : (symbol + 1) * width]
        messages.append(Message(tuple(dict.fromkeys(users)), pieces, bits))
    for part in np.flatnonzero(np.diff(parts.bounds)):
        same_file = np.flatnonzero(demand.files == parts.files[part])
        requests = [part] if parts.one_per_request else same_file.tolist()
        data = sent.plain[parts.bounds[part] : parts.bounds[part + 1]]
        messages.append(Message(tuple(demand.users[r] for r in requests), (), bits_of(data)))
    return messages
