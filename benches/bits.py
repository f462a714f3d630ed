"""One-bit symbols beside the same scheme in vectorized NumPy and bitarray.

The baseline does the same job: exact, nested placement that follows from a seed, so that the
encoder and the decoder work out the masks again. It has no frame, checksum or digest to pay for.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from bitarray import bitarray
from numpy.typing import NDArray

import codec
from sim._report.model import Cell, Table

from .coding import REQUESTS, USERS, library_of
from .harness import Bytes, giving, race


def _mask(user: int, file: int, bits: int) -> NDArray[np.bool_]:
    """A random half of the bits: those with the smallest random keys, which beats a shuffle."""
    keys = np.asarray(np.random.SFC64([user, file]).random_raw(bits // 2)).view(np.uint32)
    cut = np.partition(keys, bits // 2)[bits // 2]
    mask: NDArray[np.bool_] = keys < cut
    if short := bits // 2 - np.count_nonzero(mask):
        mask[np.flatnonzero(keys == cut)[:short]] = True
    return mask


def _holders(file: int, bits: int) -> Bytes:
    holders = np.zeros(bits, np.uint8)
    for user in range(USERS):
        holders |= _mask(user, file, bits).view(np.uint8) * np.uint8(1 << user)
    return holders


def _by_holders(values: Bytes, holders: Bytes) -> list[Bytes]:
    """`values` split by holder set, each part in file order."""
    ends = np.cumsum(np.bincount(holders, minlength=1 << USERS))
    return np.split(values[np.argsort(holders, kind="stable")], ends[:-1])


def _packed(bits: Bytes) -> bitarray:
    packed = bitarray()
    packed.pack(bits.tobytes())
    return packed


def _unpacked(bits: bitarray) -> Bytes:
    return np.frombuffer(bits.unpack(), np.uint8)


def _members(subset: int) -> list[int]:
    return [user for user in range(USERS) if subset >> user & 1]


def place(files: Sequence[Bytes], user: int) -> list[bitarray]:
    unpacked = map(np.unpackbits, files)
    return [_packed(bits.compress(_mask(user, f, len(bits)))) for f, bits in enumerate(unpacked)]


def encode(files: Sequence[Bytes]) -> list[bitarray]:
    """User k wants file k. Gives a message for each subset."""
    pieces = [_by_holders(np.unpackbits(d), _holders(f, 8 * len(d))) for f, d in enumerate(files)]
    messages = [bitarray()]
    for subset in range(1, 1 << USERS):
        parts = [_packed(pieces[k][subset ^ 1 << k]) for k in _members(subset)]
        message = bitarray(max(map(len, parts)))
        for part in parts:
            message[: len(part)] ^= part
        messages.append(message)
    return messages


def decode(messages: Sequence[bitarray], cache: Sequence[bitarray], user: int) -> Bytes:
    bits = 2 * len(cache[0])
    known = {}
    for file in set(range(USERS)) - {user}:
        holders = _holders(file, bits)
        held = holders.compress(holders & 1 << user > 0)
        known[file] = _by_holders(_unpacked(cache[file]), held)
    holders = _holders(user, bits)
    order = np.argsort(holders, kind="stable")
    out = np.empty(bits, np.uint8)
    out[np.flatnonzero(holders & 1 << user > 0)] = _unpacked(cache[user])
    bounds = np.append(0, np.cumsum(np.bincount(holders, minlength=1 << USERS)))
    for others, (start, stop) in enumerate(pairwise(bounds)):
        if not others >> user & 1:
            subset = others | 1 << user
            piece = messages[subset][: stop - start]
            for k in _members(others):
                part = _packed(known[k][subset ^ 1 << k][: len(piece)])
                piece[: len(part)] ^= part
            out[order[start:stop]] = _unpacked(piece)
    return np.packbits(out)


def measure(file_size: int, rounds: int) -> Table:
    library = library_of(file_size)
    manifest = codec.Manifest.create(library, USERS // 2, "1bit")
    user, name = next(iter(REQUESTS.items()))
    original = library.read(name)
    files = [np.frombuffer(library.read(name), np.uint8) for name in REQUESTS.values()]
    cache = codec.place(manifest, library, user)
    plain_cache = place(files, 0)
    wire = bytes(codec.encode(manifest, library, REQUESTS, "subset"))
    messages = encode(files)
    # The decodes prove these caches and broadcasts right, and the other steps must repeat them.
    steps = {
        "place": (
            giving(bytes(cache), lambda: bytes(codec.place(manifest, library, user))),
            giving(plain_cache, lambda: place(files, 0)),
        ),
        "encode": (
            giving(wire, lambda: bytes(codec.encode(manifest, library, REQUESTS, "subset"))),
            giving(messages, lambda: encode(files)),
        ),
        "decode": (
            giving(original, lambda: codec.decode(wire, cache)),
            giving(original, lambda: decode(messages, plain_cache, 0).tobytes()),
        ),
    }
    rows: list[dict[str, Cell]] = []
    for step, (ours, plain) in steps.items():
        seconds = race({"all": ours, "one": ours._replace(threads=1), "plain": plain}, rounds)
        rows.append(
            {
                "step": step,
                "ms": 1000 * seconds["all"],
                "NumPy ms": 1000 * seconds["plain"],
                "x NumPy": seconds["plain"] / seconds["all"],
                "one thread, x NumPy": seconds["plain"] / seconds["one"],
            }
        )
    return Table.of(f"One-bit symbols, 8 files of {codec.format_size(file_size)}", rows)
