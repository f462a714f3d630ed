"""Whole `encode` and `decode` beside memcpy: K = N = 8, M = 4, `subset`."""

from collections.abc import Iterator

import codec
from codec._decode import Decoder
from codec._system.buffers import new_bytes
from sim._report.model import Cell, Table

from .harness import MIB, giving, memcpy, race, random_bytes

USERS = 8
REQUESTS = {f"user{k}": f"file{k}" for k in range(USERS)}


def library_of(file_size: int) -> codec.Library:
    names = enumerate(REQUESTS.values())
    return codec.Library.from_bytes({name: random_bytes(file_size, seed) for seed, name in names})


def _decode_without_digest(wire: bytes, cache: codec.Cache) -> bytes:
    receiver = Decoder(codec.Broadcast.from_bytes(wire), cache)
    result, view = new_bytes(receiver.size, "the file")
    receiver.fill(view)
    return result


def _decoder_reads(manifest: codec.Manifest, wire: bytes, user: str) -> int:
    """The bytes that a decoder must read: its own symbols, its messages and their other pieces."""
    symbols = manifest.mask(user, REQUESTS[user]).count()
    for message in codec.Broadcast.from_bytes(wire).messages(manifest):
        lengths = {name: len(numbers) for name, numbers in message.pieces}
        needed = lengths.get(REQUESTS[user], 0)
        symbols += sum(min(length, needed) for length in lengths.values())
    return symbols * manifest.symbol_bits // 8


def _rows(library: codec.Library, symbol_size: str, rounds: int) -> Iterator[dict[str, Cell]]:
    manifest = codec.Manifest.create(library, USERS // 2, symbol_size)
    user, name = next(iter(REQUESTS.items()))
    cache = codec.place(manifest, library, user)
    original = library.read(name)

    def encode() -> bytes:
        return bytes(codec.encode(manifest, library, REQUESTS, "subset"))

    wire = encode()
    for other, wanted in REQUESTS.items():
        if codec.decode(wire, codec.place(manifest, library, other)) != library.read(wanted):
            raise AssertionError(f"{other} decoded a wrong file")
    encoder_reads = USERS * len(original) // 2
    decoder_reads = _decoder_reads(manifest, wire, user)
    steps = {
        "encode": (encode, wire, encoder_reads),
        "decode, no digest": (lambda: _decode_without_digest(wire, cache), original, decoder_reads),
        "decode": (lambda: codec.decode(wire, cache), original, decoder_reads),
    }
    for step, (run, expected, reads) in steps.items():
        entry = giving(expected, run)
        seconds = race(
            {"all": entry, "one": entry._replace(threads=1), "copy": memcpy(reads)}, rounds
        )
        yield {
            "step": step,
            "symbol": symbol_size,
            "MiB read": reads / MIB,
            "ms": 1000 * seconds["all"],
            "GB/s": reads / seconds["all"] / 1e9,
            "memcpy GB/s": reads / seconds["copy"] / 1e9,
            "x memcpy": seconds["copy"] / seconds["all"],
            "one thread, x memcpy": seconds["copy"] / seconds["one"],
        }


def measure(file_size: int, rounds: int) -> Table:
    library = library_of(file_size)
    rows = [row for size in ("16KiB", "256B") for row in _rows(library, size, rounds)]
    return Table.of(f"Whole calls on 8 files of {codec.format_size(file_size)}", rows)
