import csv
import random
import re
from pathlib import Path

import pytest

from sim._readers import UNKNOWN, read_catalog
from sim._sweeps import sweep

REPLAY = "replay access.log --users 4 --memory 30%"


@pytest.fixture
def logged(cli):
    """Eight boxes, which ask for one of 20 films of 6,000 bytes, four times a second."""
    rng = random.Random(0)
    line = 'box{} - - [04/Mar/2025:10:00:{:02} +0000] "GET /{}" 200 6000\n'
    names = [f"new%20films/{number}" for number in range(20)]
    lines = [line.format(rng.randrange(8), n // 4, rng.choice(names)) for n in range(160)]
    Path("access.log").write_text("".join(lines))
    return cli


def test_json_has_the_logs_facts_and_a_row_for_each_window(logged):
    found = logged(f"{REPLAY} --window 4s,500ms --json")
    facts = [found.json[key] for key in ("requests", "files", "clients", "requested_bytes")]
    assert facts == [160, 20, 8, 960_000] and "coarser than the window of 500 ms" in found.err
    short, long = found.json["windows"]
    assert (short["window_seconds"], short["slots"], long["slots"]) == (0.5, 40, 10)
    least = min(long[f"{name}_bytes"] for name in ("lru", "lfu", "no_xor"))
    assert long["saving"] == pytest.approx(1 - long["coded_bytes"] / least)
    assert [row["window_seconds"] for row in logged(f"{REPLAY} --json").json["windows"]] == [1]


def test_a_sweep_writes_its_report_and_resumes(logged, monkeypatch):
    line = "replay access.log --users 2,4 --memory 30% --window 2,5 --out out"
    done = logged(f"{line} --jobs 2")
    assert done.out.count("Verdict, ") == 2 and "coded placed" in done.out
    rows = list(csv.DictReader(Path("out/windows.csv").read_text().splitlines()))
    assert [row["users"] + row["window_seconds"] for row in rows] == ["22", "25", "42", "45"]
    assert Path("out/waiting-from-empty-2.png").exists() and "total_saving" in rows[0]
    assert Path("out/waiting-2.png").exists() and "Verdict" in Path("out/report.html").read_text()
    monkeypatch.setattr(sweep, "run", lambda *_: pytest.fail("a run was repeated"))
    assert logged(line).out == done.out and logged("report out").status == 0
    Path("access.log").write_text(Path("access.log").read_text().replace("box1", "box2"))
    assert "not from this same command" in logged(line).err


def test_an_interrupted_replay_reports_the_part_that_finished(logged, monkeypatch):
    def until_ten(config, number, record, on_slot, run=sweep.run):
        def stop():
            if len(record.rows) == 10:
                raise KeyboardInterrupt

        run(config, number, record, stop)

    monkeypatch.setattr(sweep, "run", until_ten)
    done = logged(f"{REPLAY} --window 1s,2s --json")
    assert done.status == 130 and '"requested_bytes": 240000' in done.out


@pytest.mark.parametrize(
    "table", ["Size (KB);File\n7;new films/3\n1;x\n", "7000\t./new films/3\n1000\t./x\n"]
)
def test_a_catalog_gives_sizes_and_files_that_nobody_asks_for(logged, table):
    Path("catalog").write_text(table)
    found = logged(f"{REPLAY} --window 9 --catalog catalog --json").json
    asked = Path("access.log").read_text().count('/3"')
    assert (found["files"], found["requested_bytes"]) == (20, 960_000 + 1000 * asked)
    assert found["windows"][0]["memory_bytes"] == 0.3 * (19 * 6000 + 8000)


def test_history_is_a_table_or_a_log_like_this_one(logged):
    Path("now.csv").write_text("at|what|who\n1|/a/1|x\n2|/b/1|x\n3|/b/1|x\n")
    Path("before.csv").write_text("at|what|who\n1|/b/1|x\n2|/b/1|x\n")
    Path("titles.csv").write_text("title,starts\nb,2\n")
    Path("catalog").write_text("name,size\na/1,100\nb/1,100\n")
    options = "--users 1 --memory 1 --window 1 --id-column what --time-column at --catalog catalog"
    for history in "before.csv", "titles.csv":
        done = logged(f"replay --popularity {history} now.csv {options} --json")
        assert (done.json["requests"], done.json["windows"][0]["lfu_bytes"]) == (3, 100)
        assert f"popularity: from {history}" in done.err


def test_a_log_with_no_clients_or_sizes_has_notes(cli):
    Path("access.log").write_text("time,file\n1,a\n2,b\n3,a\n")
    done = cli(f"{REPLAY} --json")
    assert done.json["clients"] is None
    for words in ("assigned to the users at random", "count as 64 KiB", "count as seconds"):
        assert words in done.err


def test_what_cannot_be_replayed_is_refused(logged):
    Path("ids").write_text("a\nb\n")
    Path("pairs").write_text("user,url\nx,a\ny,a\n")
    Path("numbers").write_text("1,2\n3,4\n")
    for line, status, cause in [
        ("replay pairs --users 2 --memory 1", 1, "use codedcache simulate --trace"),
        (f"{REPLAY} --catalog numbers", 1, "head its columns name and size"),
        (f"{REPLAY} --window 3weeks", 2, "not a time"),
        (f"{REPLAY} --catalog ids --library .", 2, "not both"),
    ]:
        done = logged(line)
        assert done.status == status and cause in done.err.splitlines()[-1]


def test_a_total_is_no_file_of_a_catalog_and_a_missing_size_is_told(tmp_path):
    (tmp_path / "catalog").write_text("name,size\na,10\nall,20\nb,n/a\nTotal,30\n")
    sizes, (note,) = read_catalog(tmp_path / "catalog")
    assert sizes == {"a": 10, "all": 20, "b": UNKNOWN} and "left out the row 'Total'" in note


def test_a_blank_in_a_catalog_is_the_logs_size_or_else_the_median(cli):
    Path("log").write_text("time,file,size\n1,a,10\n2,b,700\n")
    Path("catalog").write_text("name,size\na,10\nb,\nc,\nd,30\n")
    done = cli("replay log --catalog catalog --users 1 --memory 100% --json")
    assert (done.json["requested_bytes"], done.json["windows"][0]["memory_bytes"]) == (710, 770)
    assert "no size is given for 1 of 4 files" in done.err


def test_odd_clients_get_a_note(cli):
    rows = [f"{n},/{n % 2},{'' if n < 5 else n}\n" for n in range(20)]
    Path("access.log").write_text("time,url,client\n" + "".join(rows))
    done = cli(f"{REPLAY} --window 5 --json")
    assert done.json["clients"] == 15 and "5 of 20 requests name no client" in done.err
    assert "nearly every request has a client of its own (15 for 15)" in done.err


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("time,url\n1,/a\nsoon,/b\n", "line 3: the time 'soon'"),
        ("url,count\n/a,1\n/b,2\n", "table of counts"),
        ("      1 /a\n      2 /b\n", "table of counts"),
        ("0.5\n0.2\n0.1\n", "one column"),
        ("x|1|/a|GET\ny|2|/b|GET\n", "column 3: '/a'"),
    ],
)
def test_a_refusal_advises_only_what_replay_accepts(cli, text, shown):
    Path("access.log").write_text(text)
    refusal = cli(REPLAY).err
    assert shown in refusal
    assert not re.search("--time-column none|--popularity|--format (list|weights)", refusal)
