import bz2
import gzip
import lzma

import pytest

import codec
from sim._readers import sources
from sim._readers.sources import zstd

MODULES = pytest.mark.parametrize("module", [gzip, lzma, bz2, zstd], ids=lambda m: m.__name__)
PARTS = [b"a\nb\n", b"", b"c\n" * 70_000, b"d\n"]
IDS = b"".join(PARTS).decode().split()


@MODULES
def test_streams_end_to_end_are_read_whole(replayed, module):
    assert replayed(b"".join(map(module.compress, PARTS))) == IDS


@MODULES
def test_damage_anywhere_in_a_later_stream_is_refused_or_harmless(replayed, module):
    checksummed = {zstd.CompressionParameter.checksum_flag: 1}
    first, last = module.compress(b"a\n"), module.compress(b"b\nc\n")
    last = zstd.compress(b"b\nc\n", options=checksummed) if module is zstd else last
    for position in range(len(last)):
        flipped = last[:position] + bytes([last[position] ^ 0x10]) + last[position + 1 :]
        for damaged in (flipped, last[: position or 1]):
            try:
                assert replayed(first + damaged) == ["a", "b", "c"]
            except codec.InputError as error:
                assert "damaged" in str(error) or "window" in str(error)


@pytest.mark.parametrize("zeros", [4, 1 << 17])
def test_xz_padding_comes_in_fours(replayed, zeros):
    assert replayed(b"".join(lzma.compress(part) + bytes(zeros) for part in PARTS)) == IDS
    with pytest.raises(codec.InputError, match="padding"):
        replayed(lzma.compress(b"a\n") + bytes(zeros - 1) + lzma.compress(b"b\n"))


def test_zstd_with_a_long_window_or_a_skippable_frame(replayed):
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 31}, level=None)
    frame = packer.compress(b"a\nb\n") + packer.flush()
    assert replayed(b"\x5b\x2a\x4d\x18\2\0\0\0hi" + frame) == ["a", "b"]
    with pytest.raises(codec.InputError, match="window above the limit of 2 GiB"):
        replayed(frame[:5] + bytes([22 << 3]) + frame[6:])


def test_expansion_and_line_length_have_limits(replayed, monkeypatch):
    monkeypatch.setattr(sources, "_LONGEST_LINE", 1 << 19)
    with pytest.raises(codec.InputError, match="line longer"):
        replayed(b"a\n" * 999 + b"b" * (1 << 20))
    monkeypatch.setattr(sources, "FREE_BYTES", 1 << 20)
    with pytest.raises(codec.InputError, match="unpack it first"):
        replayed(bz2.compress(b"a\n" * (1 << 21)))
