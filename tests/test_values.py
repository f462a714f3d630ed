"""Every public value prints in a line, and can be pickled and copied."""

import copy
import pickle

import numpy as np
import pytest

import codec
import sim
from tests.support import Case, DesignedCase, write_folder

COPIERS = [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


@pytest.mark.parametrize("again", COPIERS)
@pytest.mark.parametrize("designed", [False, True])
def test_copies_of_mapped_values_still_work(tmp_path, monkeypatch, again, designed):
    case = DesignedCase.seated("grid:2,2", 70_000) if designed else Case.distinct(3, 1, 70_000, 100)
    monkeypatch.chdir(write_folder(tmp_path / "lib", case.files))
    library = codec.Library.open(".")
    user = next(iter(case.requests))
    cache = codec.place(case.manifest, library, user, out=tmp_path / "cache")
    codec.encode(case.manifest, library, case.requests, out=tmp_path / "cast")
    codec.decode(sent := codec.load(tmp_path / "cast"), cache)
    monkeypatch.chdir(tmp_path)
    assert codec.decode(again(sent), again(cache)) == case.wanted(user)
    for source in (library, case.library):
        assert bytes(codec.encode(again(case.manifest), again(source), case.requests)) == bytes(
            sent
        )


def test_each_value_has_its_main_figures_on_one_line():
    case = Case.distinct(40, 10, 4096, 64)
    designed = DesignedCase.seated("grid:2,2", 8)
    workload = sim.Workload.zipf(5000, 1)
    result = sim.simulate(workload, users=2, memory=0, slots=3, policies=["lfu"], measure="formula")
    for value, words in [
        (case.library, "Library of 40 files, 160 KiB"),
        (case.manifest, "random, 40 popular, caches of up to 40 KiB"),
        (codec.Manifest.from_sizes({"a": 4}, 1), "Manifest of 1 files"),
        (designed.manifest, "6 coded by grid:2,2"),
        (designed.manifest.tiers, "Tiers 0 whole"),
        (codec.Design("grid:2,2"), "6 seats"),
        (codec.Designer([8], 1, 3), "3 users"),
        (codec.place(case.manifest, case.library, "a\nb", only=["file0000"]), "1 KiB from 1 files"),
        (designed.encode(), "Broadcast for 6 users: designed"),
        (codec.plan(case.manifest, case.requests, "uncoded"), "Plan for 40 users: uncoded"),
        (workload, "5,000 files"),
        (result, "3 slots by formula, in files per slot: lfu 2"),
    ]:
        assert words in repr(value) and len(repr(value).splitlines()[0]) == len(repr(value)) < 100
        assert [repr(again(value)) for again in COPIERS] == [repr(value)] * 3
    advised = case.encode("subset")
    assert COPIERS[2](advised).advice == advised.advice is not None


def test_a_result_gives_rows_a_table_and_a_report(tmp_path, cli):
    options = {"users": 4, "memory": 2, "slots": 3, "runs": 2, "file_size": 512}
    result = sim.simulate(sim.Workload.zipf(8, 1), policies=["designed", "lfu"], **options)
    assert [row["policy"] for row in result.rows()] == ["designed", "lfu"]
    assert len({tuple(row) for row in result.rows()}) == 1
    rates = [row["rate"] for row in result.slot_rows() if row["policy"] == "lfu"]
    assert np.array_equal(rates, result.slots["lfu"]["rate"].ravel())
    assert "<td>designed</td>" in result._repr_html_()
    page = result.write_report(tmp_path / "new/out")
    assert "Verdict" in page.read_text() and cli(f"report {page.parent}").status == 0
    with pytest.raises(codec.OutputError, match="force"):
        result.write_report(page.parent)
