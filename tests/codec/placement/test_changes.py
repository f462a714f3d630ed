import random
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import codec
from codec._library.catalog import Catalog
from codec._placement.changes import (
    apply_change,
    designed_manifest,
    pack_change,
    surviving_sections,
)
from codec._placement.manifest import catalog_of


def drawn(rng):
    """A manifest of some of a few names, and its library."""
    names = rng.sample(["a", "b", "c/d", "é", "z//0", "z//1"], rng.randint(1, 6))
    files = {name: name.encode() * rng.choice([0, 50, 50, 50, 77]) for name in names}
    library = codec.Library.from_bytes(files)
    tier = np.array([rng.randrange(3) for _ in names])
    design = rng.choice(["subsets:4,2", "subsets:4,2", "grid:2,2"])
    catalog = catalog_of(codec.Manifest.create(library, 0))
    return designed_manifest(catalog, 10**6, codec.Tiers(design, tier == 2, tier == 1)), library


def form_of(manifest, name):
    file = manifest.names.index(name)
    if file in manifest.tiers.whole:
        return "whole"
    return manifest.tiers.design if file in manifest.tiers.coded else None


@given(st.integers(0, 2**32))
def test_a_change_gives_the_new_manifest_and_says_which_sections_survive(seed):
    rng = random.Random(seed)
    (old, _), (new, library) = drawn(rng), drawn(rng)
    assert bytes(apply_change(old, pack_change(old, new))) == bytes(new)
    assert bytes(codec.Manifest.from_bytes(bytes(new))) == bytes(new)

    cache = codec.place(new, library, "u2")
    expected = []
    for name in old.names:
        is_needed = (
            name in new.names and old.digest(name) == new.digest(name) and cache.section(name)
        )
        survives = is_needed and form_of(old, name) in ("whole", form_of(new, name))
        expected.append(new.names.index(name) if survives else -1)
    assert surviving_sections(old, new).tolist() == expected


def test_with_nothing_coded_it_still_serves():
    library = codec.Library.from_bytes({"a": b"a" * 99, "b": b"b" * 70})
    catalog = catalog_of(codec.Manifest.create(library, 0))
    manifest = designed_manifest(catalog, 100, codec.Tiers(None, [0]))
    broadcast = codec.encode(manifest, library, {"u1": "a", "u2": "b"})
    assert broadcast.payload_bytes == 70
    assert codec.decode(broadcast, codec.place(manifest, library, "u2")) == b"b" * 70


def test_one_file_of_many_costs_few_bytes():
    def manifest(names, coded):
        digests = b"".join(name.encode().ljust(32) for name in names)
        catalog = Catalog(tuple(names), np.full(len(names), 6000), digests)
        return designed_manifest(catalog, 10**12, codec.Tiers("subsets:4,2", coded=coded))

    names = [f"{number:06}" for number in range(100_000)]
    is_coded = np.random.default_rng(0).random(100_000) < 0.5
    old = manifest(names[1:], is_coded[1:])
    is_coded[77] ^= True
    assert len(pack_change(old, manifest(names, is_coded))) < 400


def test_a_damaged_change_is_refused_or_gives_a_sound_manifest():
    rng = random.Random(5)
    (old, _), (new, _) = drawn(rng), drawn(rng)
    fields = zlib.decompress(pack_change(old, new))
    with pytest.raises(codec.FormatError, match="decompressed"):
        apply_change(old, fields)
    refused = 0
    for at in range(len(fields)):
        for damaged in fields[:at], fields[:at] + bytes([fields[at] ^ 0x41]) + fields[at + 1 :]:
            try:
                changed = apply_change(old, zlib.compress(damaged))
            except (codec.FormatError, codec.LimitError):
                refused += 1
            else:
                assert bytes(codec.Manifest.from_bytes(bytes(changed))) == bytes(changed)
    assert refused > len(fields)
