"""Stored files that every later release must treat as this one does. Never regenerate them."""

import json
from pathlib import Path

import pytest

import codec
from tests.reference import decoder
from tests.support import WIRE_DELIVERIES

GOLDEN = Path(__file__).parents[1] / "golden" / "v1"
CONTENTS = json.loads((GOLDEN / "contents.json").read_bytes())
FILES = {name: bytes.fromhex(text) for name, text in CONTENTS["files"].items()}
PLACEMENTS = ("bytes", "bits", "whole", "explicit")


@pytest.mark.parametrize("delivery", WIRE_DELIVERIES)
@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("cache_name", ["ce", "ed", "flo"])
def test_both_decoders_read_the_valid_files(placement, delivery, cache_name):
    wire = (GOLDEN / placement / f"{delivery}.broadcast").read_bytes()
    cache = codec.Cache.load(path := GOLDEN / placement / f"{cache_name}.cache")
    expected = FILES[CONTENTS["requests"][cache.user]]
    assert codec.decode(wire, cache) == decoder.decode(wire, path.read_bytes()) == expected


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_a_stored_manifest_still_gives_the_same_bytes(placement):
    manifest = codec.Manifest.load(GOLDEN / placement / "manifest")
    library = codec.Library.from_bytes(FILES)
    made = {"manifest": manifest, "flo.cache": codec.place(manifest, library, "flo")}
    for delivery in ("uncoded", "subset", "leaders"):  # The clique search is free to improve.
        made[f"{delivery}.broadcast"] = codec.encode(
            manifest, library, CONTENTS["requests"], delivery
        )
    for name, stored in made.items():
        assert bytes(stored) == (GOLDEN / placement / name).read_bytes(), name


@pytest.mark.parametrize("name", CONTENTS["invalid"])
def test_both_decoders_refuse_the_invalid_files(name):
    path = GOLDEN / "invalid" / name
    expected = CONTENTS["invalid"][name]
    paths = {".broadcast": GOLDEN / "bytes/clique.broadcast", ".cache": GOLDEN / "bytes/flo.cache"}
    paths[path.suffix] = path
    with pytest.raises(getattr(codec, expected["error"]), match=expected["cause"]):
        codec.load(path)
        codec.decode(codec.load(paths[".broadcast"]), codec.load(paths[".cache"]))
    if path.suffix != ".manifest":
        with pytest.raises(decoder.Refused):
            decoder.decode(paths[".broadcast"].read_bytes(), paths[".cache"].read_bytes())
