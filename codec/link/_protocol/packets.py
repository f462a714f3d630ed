"""A broadcast's UDP packets. docs/formats.md specifies them."""

import hmac
import struct
from typing import NamedTuple

from blake3 import blake3

VERSION = 1
STREAM_BYTES = 16
_HEADER = struct.Struct("<5sIBH")
_TAG_BYTES = 12
IP_AND_UDP_BYTES = 28
SMALLEST_MTU = 576
USUAL_MTU = 1500
# RaptorQ takes only chunks whose size is a multiple of this.
_ALIGNMENT = 8


def chunk_bytes_for(mtu: int) -> int:
    """The largest chunk whose packet needs no fragments."""
    room = min(mtu, USUAL_MTU) - IP_AND_UDP_BYTES - _HEADER.size - _TAG_BYTES
    return room - room % _ALIGNMENT


CHUNK_BYTES = chunk_bytes_for(USUAL_MTU)
CHUNK_SIZES = range(chunk_bytes_for(SMALLEST_MTU), CHUNK_BYTES + 1, _ALIGNMENT)

# Longer blocks even out loss better, and take the erasure code longer.
_BLOCK_BYTES = 1024 * CHUNK_BYTES
_MOST_BLOCKS = 256
LARGEST_BROADCAST = _MOST_BLOCKS * _BLOCK_BYTES


class Packet(NamedTuple):
    """One chunk of a broadcast. A block's own chunks are numbered from 0, and repair follows."""

    broadcast: int
    block: int
    chunk: int
    data: bytes


def block_chunks(size: int, chunk_bytes: int) -> list[int]:
    """How many chunks each block of a broadcast has. They differ by one at most."""
    chunks = -(-size // chunk_bytes)
    blocks = -(-size // _BLOCK_BYTES)
    least, longer = divmod(chunks, blocks)
    return [least + (block < longer) for block in range(blocks)]


def derived_key(key: bytes, purpose: str, *nonces: bytes) -> bytes:
    context = f"codedcache link {VERSION} {purpose}"
    return blake3(b"".join(nonces) + key, derive_key_context=context).digest()


class Stream:
    """Packs and checks the packets of one run of a server, which has drawn `nonce` for it."""

    def __init__(self, key: bytes, nonce: bytes, chunk_bytes: int = CHUNK_BYTES) -> None:
        self.chunk_bytes = chunk_bytes
        self.packet_bytes = _HEADER.size + chunk_bytes + _TAG_BYTES
        self._prefix = bytes([VERSION]) + nonce[:4]
        self._key = derived_key(key, "packets", nonce)

    def pack(self, packet: Packet) -> bytes:
        broadcast, block, chunk, data = packet
        covered = _HEADER.pack(self._prefix, broadcast, block, chunk) + data
        return covered + blake3(covered, key=self._key).digest(_TAG_BYTES)

    def place_in(self, datagram: bytes) -> tuple[int, int, int] | None:
        """The broadcast, block and chunk that a datagram claims, or None if it is foreign."""
        if len(datagram) != self.packet_bytes:
            return None
        prefix, broadcast, block, chunk = _HEADER.unpack_from(datagram)
        return (broadcast, block, chunk) if prefix == self._prefix else None

    def data_in(self, datagram: bytes) -> bytes | None:
        """The chunk in a datagram that has a place, or None if its tag is wrong."""
        true_tag = blake3(datagram[:-_TAG_BYTES], key=self._key).digest(_TAG_BYTES)
        if not hmac.compare_digest(true_tag, datagram[-_TAG_BYTES:]):
            return None
        return datagram[_HEADER.size : -_TAG_BYTES]
