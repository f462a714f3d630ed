"""The same for broadcasts of version 3, under the golden manifests of versions 1 and 2."""

import json
from pathlib import Path

import pytest

import codec
from codec import _encode
from tests.reference import decoder, designed
from tests.released import test_golden as v1
from tests.released import test_golden_v2 as v2

GOLDEN = Path(__file__).parents[1] / "golden" / "v3"
CONTENTS = json.loads((GOLDEN / "contents.json").read_bytes())
EARLIER = {"v1": (v1, decoder), "v2": (v2, designed)}


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("*.broadcast")), ids=lambda path: path.stem)
def test_both_decoders_read_the_valid_files_and_the_encoder_still_writes_them(path, monkeypatch):
    version, *placement, delivery = path.stem.split("-")
    golden, reference = EARLIER[version]
    requests = CONTENTS["requests"][version]
    wire = path.read_bytes()
    stored = (golden.GOLDEN / "-".join(placement) / "flo.cache").read_bytes()
    cache = codec.Cache.from_bytes(stored)
    for name, data in golden.FILES.items():
        assert codec.decode(wire, cache, file=name) == data
    assert reference.decode(wire, stored, "a") == golden.FILES["a"]
    if delivery not in ("clique", "mixed"):  # The search is free to improve.
        # So is the order of the requests, so the stored one is kept here.
        monkeypatch.setattr(_encode, "arranged", lambda demand: demand)
        library = codec.Library.from_bytes(golden.FILES)
        assert bytes(codec.encode(cache.manifest, library, requests, delivery)) == wire


@pytest.mark.parametrize("name", CONTENTS["invalid"])
def test_both_decoders_refuse_the_invalid_files(name):
    expected = CONTENTS["invalid"][name]
    wire = (GOLDEN / "invalid" / name).read_bytes()
    stored = (v1.GOLDEN / "bytes/flo.cache").read_bytes()
    wanted = v1.CONTENTS["requests"]["flo"]
    with pytest.raises(getattr(codec, expected["error"]), match=expected["cause"]):
        codec.decode(wire, codec.Cache.from_bytes(stored), file=wanted)
    with pytest.raises(decoder.Refused):
        decoder.decode(wire, stored, wanted)
