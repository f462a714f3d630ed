"""The same for version 2. Never regenerate these files either."""

import json
from pathlib import Path

import pytest

import codec
from tests.reference import designed

GOLDEN = Path(__file__).parents[1] / "golden" / "v2"
CONTENTS = json.loads((GOLDEN / "contents.json").read_bytes())
FILES = {name: bytes.fromhex(text) for name, text in CONTENTS["files"].items()}
PLACEMENTS = ("subsets", "grid", "planes", "bits", "two-seats", "table")
DELIVERIES = ("designed", "uncoded")


@pytest.mark.parametrize("delivery", DELIVERIES)
@pytest.mark.parametrize("placement", PLACEMENTS)
def test_both_decoders_read_the_valid_files(placement, delivery):
    wire = (GOLDEN / placement / f"{delivery}.broadcast").read_bytes()
    stored = {user: (GOLDEN / placement / f"{user}.cache").read_bytes() for user in ("u2", "flo")}
    for user, cache in stored.items():
        assert (
            codec.decode(wire, codec.Cache.from_bytes(cache)) == FILES[CONTENTS["requests"][user]]
        )
    assert designed.decode(wire, stored["flo"]) == FILES["a"]


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_a_stored_manifest_still_gives_the_same_bytes(placement):
    manifest = codec.load(GOLDEN / placement / "manifest")
    library = codec.Library.from_bytes(FILES)
    made = {"manifest": manifest, "flo.cache": codec.place(manifest, library, "flo")}
    for name in DELIVERIES:
        made[f"{name}.broadcast"] = codec.encode(manifest, library, CONTENTS["requests"], name)
    for name, stored in made.items():
        assert bytes(stored) == (GOLDEN / placement / name).read_bytes(), name


@pytest.mark.parametrize("name", CONTENTS["invalid"])
def test_the_invalid_files_are_refused(name):
    expected = CONTENTS["invalid"][name]
    with pytest.raises(getattr(codec, expected["error"]), match=expected["cause"]):
        stored = codec.load(GOLDEN / "invalid" / name)
        codec.decode(stored, codec.load(GOLDEN / "subsets/flo.cache"))
