"""Damaged or mismatched input gives the right bytes or a typed error, and nothing else."""

from dataclasses import replace
from functools import cache
from itertools import product

import pytest
from bitarray import bitarray
from hypothesis import given, settings
from hypothesis import strategies as st

import codec
from tests.support import (
    OTHER_DESIGNS,
    WIRE_DELIVERIES,
    Case,
    DesignedCase,
    patched,
    random_files,
    with_new_checksum,
    write_folder,
)

KINDS = {"manifest": codec.Manifest, "cache": codec.Cache, "broadcast": codec.Broadcast}


@cache
def frames(delivery="clique", symbol_size=4, explicit=False):
    case = Case.distinct(5, 1.5, 8 if symbol_size == "1bit" else 83, symbol_size, files=4)
    case.popular = list(case.files)[:3]
    if explicit:
        masks = {u: {f: case.manifest.mask(u, f) for f in case.files} for u in case.requests}
        case.manifest = codec.Manifest.from_masks(case.library, masks, symbol_size)
    stored = case.manifest, case.cache("u4"), case.encode(delivery)
    return case, dict(zip(KINDS, map(bytes, stored), strict=True))


@cache
def designed_frames(delivery="designed", symbol_size=1, design=3):
    requests = {f"u{k}": f"file{k % 4:04}" for k in range(5)}
    case = DesignedCase(random_files(4, 83), requests, 3, symbol_size, tiers=([0], [1, 2]))
    case.requests["u4"] = "file0001"
    case.design = (*OTHER_DESIGNS, "grid:2,3")[design]
    stored = case.manifest, case.cache("u4"), case.encode(delivery)
    return case, dict(zip(KINDS, map(bytes, stored), strict=True))


@cache
def several_frames(delivery="clique", symbol_size=4):
    """Version 3, in which the broadcast alone differs."""
    is_designed = delivery == "designed"
    case, stored = designed_frames() if is_designed else frames(symbol_size=symbol_size)
    pairs = [*case.requests.items(), ("u0", "file0002"), ("u1", "file0002"), ("u1", "file0003")]
    wire = bytes(codec.encode(case.manifest, case.library, pairs, delivery))
    return case, stored | {"broadcast": wire}


EACH_VERSION = pytest.mark.parametrize(
    ("kind", "make"), [*product(KINDS, [frames, designed_frames]), ("broadcast", several_frames)]
)


@EACH_VERSION
def test_any_flipped_bit_is_refused(kind, make):
    frame = make()[1][kind]
    for position in range(8 * len(frame)):
        bits = bitarray(buffer=bytearray(frame))
        bits.invert(position)
        with pytest.raises(codec.FormatError):
            KINDS[kind].from_bytes(bits.tobytes())


@EACH_VERSION
def test_any_other_length_is_refused(kind, make):
    frame = make()[1][kind]
    for length in range(len(frame)):
        with pytest.raises(codec.FormatError, match="truncated"):
            KINDS[kind].from_bytes(frame[:length])
        if length >= 28:
            with pytest.raises(codec.FormatError, match="inconsistent"):
                KINDS[kind].from_bytes(with_new_checksum(frame[:length]))
    with pytest.raises(codec.FormatError, match="appended"):
        KINDS[kind].from_bytes(frame + b"\0")


@pytest.mark.parametrize("kind", KINDS)
def test_other_kinds_and_newer_versions_are_named(kind):
    for other in set(KINDS) - {kind}:
        with pytest.raises(codec.FormatError, match=f"expected a {kind}, but this is a {other}"):
            KINDS[kind].from_bytes(frames()[1][other])
    newer = 4 if kind == "broadcast" else 3
    with pytest.raises(codec.VersionError, match=f"version {newer}"):
        KINDS[kind].from_bytes(patched(frames()[1][kind], 8, "<I", newer))
    for make, other_version in (frames, 2), (designed_frames, 1):
        with pytest.raises(codec.FormatError, match="inconsistent"):
            KINDS[kind].from_bytes(patched(make()[1][kind], 8, "<I", other_version))


EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.sampled_from([1, 1, 1, 0, 4]),
        st.binary(min_size=1, max_size=1) | st.sampled_from([b"", b"\0", b"\1", b"\xff" * 4]),
    ),
    min_size=1,
    max_size=3,
)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8 * settings().max_examples)
@given(st.sampled_from(WIRE_DELIVERIES), st.sampled_from([4, "1bit"]), st.booleans(), EDITS)
def test_nonsense_under_a_valid_checksum(kind, delivery, symbol_size, explicit, edits):
    assert_right_or_refused(*frames(delivery, symbol_size, explicit), kind, delivery, edits)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8 * settings().max_examples)
@given(
    st.sampled_from(["designed", "uncoded"]), st.sampled_from([1, "1bit"]), st.integers(0, 5), EDITS
)
def test_designed_nonsense_under_a_valid_checksum(kind, delivery, symbol_size, design, edits):
    assert_right_or_refused(*designed_frames(delivery, symbol_size, design), kind, delivery, edits)


@settings(max_examples=8 * settings().max_examples)
@given(st.sampled_from([*codec.DELIVERIES, "designed"]), st.sampled_from([4, "1bit"]), EDITS)
def test_nonsense_among_several_requests(delivery, symbol_size, edits):
    assert_right_or_refused(*several_frames(delivery, symbol_size), "broadcast", delivery, edits)


def assert_right_or_refused(case, sound, kind, delivery, edits):
    changed = bytearray(sound[kind])
    for where, removed, inserted in edits:
        start = 20 + int(where * (len(changed) - 32))
        changed[start : start + removed] = inserted
    stored = sound | {kind: with_new_checksum(changed)}
    try:
        if kind == "manifest":
            manifest = codec.Manifest.from_bytes(stored["manifest"])
            received = codec.encode(manifest, case.library, case.requests, delivery)
            held = codec.place(manifest, case.library, "u4")
        else:
            received = codec.Broadcast.from_bytes(stored["broadcast"])
            held = codec.Cache.from_bytes(stored["cache"])
        data = codec.decode(received, held)
    except codec.CodecError as error:
        assert "\n" not in str(error)
    else:  # An edit may have changed which file is requested, but not what that file holds.
        sent = received._transmission
        name = held.manifest.names[sent.files[sent.request_users.index(held.user)]]
        assert data == case.files[name]


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"memory": 2}, {"symbol_size": 8}, {"popular": None}]
)
def test_a_cache_of_another_manifest_is_named(change):
    case, stored = frames()
    with pytest.raises(codec.MismatchError, match="manifest"):
        codec.decode(stored["broadcast"], replace(case, **change).cache("u4"))


def test_an_update_refuses_another_users_cache():
    case, _ = frames()
    with pytest.raises(codec.MismatchError, match="belongs to 'u1'"):
        codec.place(case.manifest, case.library, "u0", previous=case.cache("u1"))


@pytest.mark.parametrize("content", [b"other bytes", b"longer than before", None])
def test_a_library_that_changed_is_refused(tmp_path, content):
    library = codec.Library.open(write_folder(tmp_path, {"a": b"first bytes", "b": b"more"}))
    manifest = codec.Manifest.create(library, 1, 1)
    (tmp_path / "a").write_bytes(content) if content else (tmp_path / "a").unlink()
    for opened in (library, codec.Library.open(tmp_path)):
        with pytest.raises(codec.CodecError, match=r"'a'|/a'"):
            codec.encode(manifest, opened, {"u": "a"})
        with pytest.raises(codec.CodecError, match=r"'a'|/a'"):
            codec.place(manifest, opened, "u")


def test_an_update_fetches_a_file_whose_content_changed():
    before, after = (
        Case({"a": byte * 100, "b": b"b" * 100}, {"u": "a"}, 1, 10) for byte in (b"1", b"2")
    )
    updated = codec.place(after.manifest, after.library, "u", previous=before.cache("u"))
    assert (updated.fetched_bytes, bytes(updated)) == (50, bytes(after.cache("u")))


@pytest.mark.parametrize(
    ("kind", "offset", "layout", "value"),
    [
        ("manifest", 20, "<Q", 2**63),
        ("manifest", 44, "<I", 2**32 - 1),
        ("manifest", 49, "<Q", 2**60),
        ("cache", 49, "<Q", 2**41),
        ("broadcast", 80, "<I", 2**32 - 1),
    ],
)
def test_a_header_over_the_limits_is_refused(kind, offset, layout, value):
    with pytest.raises(codec.LimitError, match="limit"):
        KINDS[kind].from_bytes(patched(frames()[1][kind], offset, layout, value))
