from itertools import combinations

import numpy as np
import pytest
from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import codec
from codec._kernels.intrinsics import has_byte_compress
from codec._placement.manifest import placement_of
from codec._placement.random.masks import _flip_lines, _flip_strip, allocate
from codec._placement.random.permutation import NOT_HELD, find_ranks, list_symbols
from tests.reference.decoder import permutation

# The tests are seeded, so this is the chance that a sound generator would have failed one.
UNLIKELY = 1e-5


def sized(files, size, memory, symbol_size=1, **options):
    return codec.Manifest.from_sizes(
        {f"f{i}": size for i in range(files)}, memory, symbol_size, **options
    )


def flags(manifest, user, file="f0"):
    return np.frombuffer(manifest.mask(user, file).unpack(), np.uint8).astype(np.int64)


@pytest.mark.parametrize(
    ("memory", "popular", "counts"),
    [
        (1, 3, [33, 33, 33, 0]),
        (2, 2, [100, 100, 0, 0]),
        (2, 1, [100, 33, 33, 33]),
        (1, 0, [25] * 4),
        (0, 2, [0] * 4),
        (9, 1, [100] * 4),
        (0.3, 1, [30, 0, 0, 0]),
        ("25%", 4, [25] * 4),
        ("200B", 4, [50] * 4),
    ],
)
def test_each_regime_holds_the_exact_count(memory, popular, counts):
    manifest = sized(4, 100, memory, popular=[f"f{i}" for i in range(popular)])
    assert [manifest.mask("u", name).count() for name in manifest.names] == counts


@given(st.integers(1, 3000), st.floats(0, 1), st.floats(0, 1))
def test_a_smaller_fraction_is_nested_in_a_larger(symbols, one, other):
    small, large = (sized(1, symbols, memory).mask("u", "f0") for memory in sorted([one, other]))
    assert small & large == small


@given(
    st.integers(1, 2**30) | st.integers(1, 300),
    st.text(min_size=1),
    st.integers(0, 2**64 - 1),
    st.data(),
)
def test_the_kernels_follow_the_specified_permutation(symbols, user, seed, data):
    placement = sized(1, symbols, 1, seed=seed)._placement
    first = data.draw(st.integers(0, symbols - 1))
    count = min(70, symbols - first)
    keys = placement.identify([user])[0], placement._file_keys, np.array([symbols])
    run = np.empty(count, np.uint32)
    bounds = np.array([0, count])
    list_symbols(*keys, np.array([first]), bounds, run)
    assert run.tolist() == permutation(seed, user, "f0", symbols, range(first, first + count))
    find_ranks(*keys, np.array([first + count - 1]), bounds, run)
    assert run.tolist() == [*range(first, first + count - 1), NOT_HELD]


@pytest.mark.parametrize("users", [5, 11, 19])
@pytest.mark.parametrize("memory", [0.1, 0.6, 1])
@pytest.mark.parametrize("symbols", [7, 2048, 5001, 70_001])
def test_holder_bits_match_the_masks(symbols, memory, users, monkeypatch):
    monkeypatch.setattr("codec._placement.random.masks._MANY_HELD", 0)
    manifest = sized(1, symbols, memory)
    users = [f"u{k}" for k in range(users)]
    holders = np.zeros((symbols, -(-len(users) // 8)), np.uint8)
    manifest._placement.mark(manifest._placement.identify(users), 0, holders)
    expected = np.packbits([flags(manifest, user) for user in users], axis=0, bitorder="little")
    assert np.array_equal(holders, expected.T)


@pytest.mark.parametrize("symbols", [4098, 2**17 + 1, 300_001, 2**20, 2**21 + 77])
def test_a_mask_has_the_symbols_that_are_listed(symbols):
    manifest = sized(1, symbols, 0.4)
    (mask,) = manifest._placement.masks(manifest._placement.identify(["u"]), 0)
    held = np.unpackbits(mask.view(np.uint8), bitorder="little")
    assert np.array_equal(np.flatnonzero(held), np.flatnonzero(flags(manifest, "u")))


@pytest.mark.parametrize("by_lines", [False, True])
def test_a_strip_has_its_column_numbers_xored(by_lines):
    if by_lines and not has_byte_compress():
        pytest.skip("needs a byte compress")
    rows, columns, words, first = 2048, 2048, 32, 16
    bits = np.random.default_rng(0).integers(0, 2, (rows, columns), np.uint8)
    matrix = np.packbits(bits, bitorder="little").view(np.uint64)
    work = allocate(11, rows)
    work.flips[:] = np.arange(rows)
    work.amounts[: 8 * rows] = np.repeat(work.flips, 8)
    if by_lines:
        _flip_lines(work, matrix, words, first)
    else:
        _flip_strip(work, matrix, words, first, 8)
    sources = (64 * first + np.arange(512)) ^ work.flips[:, None]
    expected = np.packbits(np.take_along_axis(bits, sources, axis=1), bitorder="little")
    assert work.strip[: 8 * rows].tobytes() == expected.tobytes()


def product_law_chance(masks, q):
    """The p-value that holder sets, over the columns of `masks`, are independent draws."""
    sets = sum(mask << k for k, mask in enumerate(masks))
    sizes = np.bitwise_count(np.arange(1 << len(masks))).astype(np.int64)
    expected = len(sets) * q**sizes * (1 - q) ** (len(masks) - sizes)
    return stats.chisquare(np.bincount(sets, minlength=len(sizes)), expected).pvalue


@pytest.mark.parametrize("symbols", [3, 6, 15, 48, 300, 4098, 90_000])
@pytest.mark.parametrize("pattern", ["user{}", "{}", "a" * 200 + "{}"])
def test_holder_sets_follow_the_product_law(symbols, pattern):
    files = min(400, 1 + 40_000 // symbols)
    manifest = sized(files, symbols, f"{100 / 3 + 1e-6}%")
    masks = [
        np.concatenate([flags(manifest, pattern.format(k), f) for f in manifest.names])
        for k in range(4)
    ]
    assert product_law_chance(masks, 1 / 3) > UNLIKELY


def test_files_and_seeds_are_independent_and_a_copy_is_caught():
    manifests = [sized(3, 30_000, 1, seed=seed) for seed in (0, 1)]
    masks = [flags(manifest, "u", name) for manifest in manifests for name in manifest.names]
    assert product_law_chance(masks, 1 / 3) > UNLIKELY
    assert product_law_chance([*masks[:3], masks[0]], 1 / 3) < UNLIKELY


def test_every_subset_of_a_small_file_is_equally_likely():
    manifest = sized(1, 6, 0.5)
    seen = [manifest.mask(f"u{k}", "f0").to01() for k in range(3000)]
    subsets = ["".join("01"[i in chosen] for i in range(6)) for chosen in combinations(range(6), 3)]
    assert stats.chisquare([seen.count(subset) for subset in subsets]).pvalue > UNLIKELY


@pytest.mark.parametrize("symbols", [256, 1000])
def test_pairs_of_symbols_are_held_together_only_by_chance(symbols):
    manifest = sized(1, symbols, 0.25)
    users = 2000
    centred = np.array([flags(manifest, f"u{k}") for k in range(users)]) - 0.25
    scores = (centred.T @ centred / (0.25 * 0.75 * users**0.5))[np.triu_indices(symbols, 1)]
    assert scores.std() == pytest.approx(1, abs=0.02)
    assert np.abs(scores).max() < 6.5


def test_an_explicit_placement_is_checked():
    library = codec.Library.from_bytes({"a": bytes(4)})
    with pytest.raises(codec.InputError, match="4 bits"):
        codec.Manifest.from_masks(library, {"u": {"a": bitarray("10")}}, 1)
    manifest = codec.Manifest.from_masks(library, {"u": {"a": bitarray("1001")}}, 1)
    assert codec.place(manifest, library, "u").mask("a") == bitarray("1001")
    with pytest.raises(codec.InputError, match="'v' is not in"):
        codec.place(manifest, library, "v")


def test_a_partial_cache_refuses_to_read_what_it_was_not_given():
    library = codec.Library.from_bytes({"a": b"a" * 400, "b": b"b" * 400})
    manifest = codec.Manifest.create(library, 1, 4)
    sent = codec.encode(manifest, library, {"u": "a", "v": "b"}, "subset")
    with pytest.raises(codec.MismatchError, match="needs 'b'"):
        codec.decode(sent, codec.place(manifest, library, "u", only=["a"]))


@pytest.mark.parametrize("size", [1, 255, 1031])
def test_single_bits_are_cached_in_order_of_rank_also_by_an_update(size, monkeypatch):
    monkeypatch.setattr("codec._placement.random.placement._RUN_BITS", 4096)
    data = np.random.default_rng(size).bytes(size)
    library = codec.Library.from_bytes({"f0": data})
    cache = None
    bits = np.unpackbits(np.frombuffer(data, np.uint8))
    for memory in 0.3, 0.77, 1:
        manifest = codec.Manifest.create(library, memory, "1bit")
        cache = codec.place(manifest, library, "u", previous=cache)
        held = placement_of(manifest).all_held("u", 0)
        assert bytes(cache.section("f0")) == np.packbits(bits[held]).tobytes()
