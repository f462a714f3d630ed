import pytest
from hypothesis import given

import codec
from codec._delivery.clique import delivery, passes
from tests.reference import decoder, scheme
from tests.support import Case, cases


def faults(case, change=lambda lists: lists, **options):
    manifest = decoder.Manifest(decoder.Body(bytes(case.manifest), b"MANI"))
    (broadcast,) = decoder.Broadcast(bytes(case.encode("clique", **options)), manifest).rounds
    lists = change(broadcast.clique_lists())
    return scheme.uncovered(lists, broadcast.members, manifest.held, manifest.symbols)


@given(cases(most_users=14, most_symbols=70))
def test_a_schedule_is_a_valid_cover(case):
    assert faults(case) == (set(), [])


def test_the_checker_notices_a_missing_or_merged_message():
    case = Case.distinct(6, 2, 64, 1)
    assert faults(case, lambda lists: lists[1:])[0]
    assert faults(case, lambda lists: [lists[0] + lists[1], *lists[2:]])[1]


@pytest.mark.parametrize("effort", [0.01, 4])
def test_any_effort_gives_a_valid_cover(effort):
    assert faults(Case.distinct(70, 4, 64, 1, files=30), effort=effort) == (set(), [])


def test_the_search_for_groups_of_four_gives_a_valid_cover(monkeypatch):
    calls = []
    run_quads = passes.Searcher.run_quads
    monkeypatch.setattr(passes, "_QUADS_FROM_NODES", 0)
    monkeypatch.setattr(passes.Searcher, "run_quads", lambda *a: calls.append(run_quads(*a)))
    assert faults(Case.distinct(70, 10, 128, 1, files=60)) == (set(), [])
    assert calls


def test_the_narrow_search_in_a_crowd_gives_a_valid_cover():
    assert faults(Case.distinct(130, 9, 64, 1, files=100)) == (set(), [])


def test_a_file_searched_in_parts_gives_a_valid_cover(monkeypatch):
    monkeypatch.setattr(delivery, "_MAX_SHARD", 100)
    assert faults(Case.distinct(7, 2, 555, 1, files=5)) == (set(), [])


def wire_plan(users, memory, symbols, symbol_size, **options):
    sizes = {f"file{k}": symbols * symbol_size for k in range(users)}
    manifest = codec.Manifest.from_sizes(sizes, memory, symbol_size)
    return codec.plan(
        manifest, {f"u{k}": name for k, name in enumerate(sizes)}, "clique", **options
    )


@pytest.mark.parametrize(
    ("users", "memory", "symbols", "symbol_size", "most"),
    [(8, 4, 1000, 7000, 1.10), (16, 4, 4096, 4096, 3.33), (32, 8, 4096, 4096, 4.85)],
)
def test_wire_rates_beat_a_plain_greedy_search(users, memory, symbols, symbol_size, most):
    assert wire_plan(users, memory, symbols, symbol_size).rate <= most


@pytest.mark.parametrize(("symbols", "greedy"), [(16384, 3.73), (32768, 3.60)])
def test_long_files_keep_gaining(symbols, greedy):
    assert wire_plan(24, 6, symbols, 16).payload_rate <= greedy


def test_a_crowd_with_large_groups_keeps_its_rate():
    manifest = codec.Manifest.from_sizes({f"f{n}": 1 << 20 for n in range(100)}, 16, 1024)
    requests = {f"u{k}": f"f{k % 100}" for k in range(320)}
    assert codec.plan(manifest, requests, "clique").rate <= 1.01 * 48.95


@pytest.mark.parametrize("symbols", [1000, 1100, 2500])
def test_sets_of_several_blocks_decode(symbols, monkeypatch):
    monkeypatch.setattr(passes, "_QUADS_FROM_NODES", 0)
    case = Case.distinct(140, 7, 4 * symbols, 4, files=100)
    case.assert_decodes(case.encode("clique"), ["u0", "u64", "u139"])


def test_more_effort_sends_less():
    assert wire_plan(32, 8, 512, 512, effort=4).rate < wire_plan(32, 8, 512, 512, effort=0.05).rate


@pytest.mark.parametrize("quads_from", [0, 10**9])
def test_the_thread_count_does_not_change_the_broadcast(quads_from, monkeypatch):
    monkeypatch.setattr(passes, "_QUADS_FROM_NODES", quads_from)
    case = Case.distinct(140, 7, 4096, 8, files=100)
    wires = set()
    for threads in (1, 2, 5):
        codec.set_threads(threads)
        wires.add(bytes(case.encode("clique")))
    assert len(wires) == 1


def test_a_symbol_that_many_want_serves_them_at_once():
    assert Case.distinct(30, 0.1, 4096, 8, files=1).encode("clique").payload_rate <= 1


@given(cases(most_users=2, most_symbols=70))
def test_two_users_gain_nothing_from_the_search_that_auto_spares_them(case):
    assert case.encode("leaders").wire_bytes <= case.encode("clique").wire_bytes
