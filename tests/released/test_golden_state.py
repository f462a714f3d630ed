"""A server's state, a change and a complete store, as first written. They are never regenerated."""

import shutil
import sqlite3
import struct
import sys
import zlib
from contextlib import closing

import pytest
from blake3 import blake3
from xxhash import xxh3_64_intdigest

import codec
from codec import link
from codec._placement.changes import apply_change
from tests.codec.link.conftest import ask
from tests.reference.store import read_store
from tests.support import ROOT, write_folder

STATE = ROOT / "tests/golden/state1"
CHANGE = ROOT / "tests/golden/change1"
FILES = {"a": b"a" * 6000, "b": b"b" * 6000, "sub/é": b"c" * 6000, "d": b"d" * 6000}
FILES |= {"film": b"f" * 7000 + b"g" * 2000, "empty": b""}


def test_the_state_is_as_specified(tmp_path):
    with closing(sqlite3.connect(shutil.copy(STATE / "state.sqlite", tmp_path))) as database:
        assert database.execute("PRAGMA application_id").fetchone() == (0x43444353,)
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        rows = database.execute("SELECT name, signature, part_bytes, digests, checksum FROM files")
        found = {}
        for name, signature, part_bytes, digests, checksum in rows:
            covered = signature + struct.pack("<Q", part_bytes) + digests + name.encode()
            assert checksum == xxh3_64_intdigest(covered) >> 1
            found[name] = struct.unpack("<QQqq", signature)[1], digests
    expected = {name: (len(data), blake3(data).digest()) for name, data in FILES.items()}
    expected["film"] = 9000, blake3(b"f" * 7000).digest() + blake3(b"g" * 2000).digest()
    assert found == expected


@pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")
def test_a_server_goes_on_from_the_state(tmp_path, monkeypatch):
    monkeypatch.setattr("codec._library.folder._TIMESTAMP_GRAIN_NS", 0)
    write_folder(tmp_path / "films", FILES)
    shutil.copytree(STATE, tmp_path / "state")
    options = {"memory": "12KB", "state": tmp_path / "state", "part_size": 7000}
    with link.serve(tmp_path / "films", listen="127.0.0.1:0", **options) as server:
        assert ask(server.url, "/v1/manifest").data == (STATE / "manifest").read_bytes()
        with link.receive(server.url, cache=tmp_path / "box", listen="127.0.0.1:0"):
            assert codec.inspect(tmp_path / "box")["user"] == "u5"


def test_a_change_is_as_specified():
    old, new = codec.load(CHANGE / "old"), (CHANGE / "new").read_bytes()
    change = (CHANGE / "change").read_bytes()
    assert bytes(apply_change(old, change)) == new
    added = (
        struct.pack("<IQQ", 2, 66, 120) + blake3(b"x" * 66).digest() + blake3(b"C" * 120).digest()
    )
    added += struct.pack("<HH", 2, 1) + b"abc"
    layers = new[20 + 29 + 3 * (8 + 32 + 2) + len("aabc") + 3 : -8]
    tiers = bytes([2 ^ 1, 1, 2])
    assert zlib.decompress(change) == bytes([0b0110_0000]) + added + new[20:49] + tiers + layers


def test_a_complete_store_stands_alone():
    stored = (CHANGE / "complete.store").read_bytes()
    start, checksum, magic = struct.unpack("<QQ8s", stored[-24:])
    assert (magic, checksum) == (b"\x89CDCINDX", xxh3_64_intdigest(stored[start:-24], start))
    library = codec.Library.from_bytes({"a": b"a" * 120, "ab": b"x" * 66, "c": b"C" * 120})
    placed = codec.place(codec.load(CHANGE / "new"), library, "u2")
    assert bytes(codec.Cache.from_bytes(stored)) == bytes(placed)
    sections = {name: placed.section(name) for name in library.names}
    assert read_store(stored, stored[start:-24]) == ("u2", sections)
