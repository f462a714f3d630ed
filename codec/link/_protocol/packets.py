"""A broadcast's UDP packets. docs/formats.md specifies them."""

import hmac
import struct
from typing import NamedTuple

from blake3 import blake3

VERSION = 1
# With 28 bytes of IP and UDP, a packet fills an MTU of 1,500.
PACKET_BYTES = 1472
STREAM_BYTES = 16
_HEADER = struct.Struct("<5sIBH")
_TAG_BYTES = 12
CHUNK_BYTES = PACKET_BYTES - _HEADER.size - _TAG_BYTES
_PACKET = struct.Struct(f"{_HEADER.format}{CHUNK_BYTES}s{_TAG_BYTES}s")

# Longer blocks even out loss better, and take the erasure code longer.
_BLOCK_CHUNKS = 1024
_MOST_BLOCKS = 256
LARGEST_BROADCAST = _MOST_BLOCKS * _BLOCK_CHUNKS * CHUNK_BYTES


class Packet(NamedTuple):
    """One chunk of a broadcast. A block's own chunks are numbered from 0, and repair follows."""

    broadcast: int
    block: int
    chunk: int
    data: bytes


def block_chunks(size: int) -> list[int]:
    """How many chunks each block of a broadcast has. They differ by one at most."""
    chunks = -(-size // CHUNK_BYTES)
    blocks = -(-chunks // _BLOCK_CHUNKS)
    least, longer = divmod(chunks, blocks)
    return [least + (block < longer) for block in range(blocks)]


def derived_key(key: bytes, purpose: str, *nonces: bytes) -> bytes:
    context = f"codedcache link {VERSION} {purpose}"
    return blake3(b"".join(nonces) + key, derive_key_context=context).digest()


class Stream:
    """Packs and checks the packets of one run of a server, which has drawn `nonce` for it."""

    def __init__(self, key: bytes, nonce: bytes) -> None:
        self._prefix = bytes([VERSION]) + nonce[:4]
        self._key = derived_key(key, "packets", nonce)

    def pack(self, packet: Packet) -> bytes:
        covered = _HEADER.pack(self._prefix, *packet[:3]) + packet.data
        return covered + blake3(covered, key=self._key).digest(_TAG_BYTES)

    def number_in(self, datagram: bytes) -> int | None:
        """The broadcast that a datagram claims to be of, unchecked. None if it is no packet."""
        if len(datagram) != PACKET_BYTES or not datagram.startswith(self._prefix):
            return None
        number: int = _HEADER.unpack_from(datagram)[1]
        return number

    def parse(self, datagram: bytes) -> Packet | None:
        """The packet in a datagram, or None if it is cut, changed or from another stream."""
        if len(datagram) != PACKET_BYTES or not datagram.startswith(self._prefix):
            return None
        _, broadcast, block, chunk, data, tag = _PACKET.unpack(datagram)
        true_tag = blake3(datagram[:-_TAG_BYTES], key=self._key).digest(_TAG_BYTES)
        return Packet(broadcast, block, chunk, data) if hmac.compare_digest(true_tag, tag) else None
