from pathlib import Path

import pytest

import codec
from tests.support import SMALL_ARRAY, random_files, write_folder

FILES = random_files(6, 6003)
ROWS = [(f"u{number}", name) for number, name in enumerate(FILES, 1)]


@pytest.fixture
def ready(cli):
    write_folder(Path("lib"), FILES)
    Path("array.txt").write_text(SMALL_ARRAY)
    return cli


def test_a_design_is_described_and_written(ready):
    facts = ready("design array.txt --json").json
    keys = (
        "seats",
        "pieces",
        "stars",
        "messages",
        "cached_fraction",
        "rate",
        "uncoded_rate",
        "floor",
    )
    assert [facts[key] for key in keys] == [6, 4, 2, 4, 0.5, 1, 3, 0.75]
    assert ready("design grid:2,2 -o grid.csv").status == 0
    assert ready("design grid.csv --json").json == facts
    assert "531,441" in ready("design grid:27,4").out


@pytest.mark.parametrize("design", ["auto --users 6", "subsets:6,3", "grid:2,2", "array.txt"])
def test_the_commands_need_no_new_option(ready, design):
    made = ready(f"init lib --memory 3 --design {design} -o manifest --json").json
    Path("array.txt").unlink()
    Path("wanted.csv").write_text("user,file\n" + "".join(f"{u},{name}\n" for u, name in ROWS))
    sent = ready("encode manifest --library lib --requests wanted.csv -o cast --json").json
    assert (sent["version"], sent["delivery"]) == (2, "designed")
    assert sent["rate"] == pytest.approx(made["expected_rate"], rel=0.01)
    for user, name in ROWS:
        ready(f"place manifest --library lib --user {user} -o {user}")
        ready(f"decode cast --cache {user} -o {name}")
        assert Path(name).read_bytes() == FILES[name]
    assert made["design"] in ready("inspect u1").out


def test_init_takes_the_most_popular_files_that_fit(ready):
    Path("p.csv").write_text("file,count\nfile0004,9\nfile0002,5\nfile0000,1\n")
    done = ready("init lib --memory 1 --design grid:2,2 --popularity p.csv -o manifest")
    assert done.out.count("\n") == 1 and "2 coded by grid:2,2" in done.out
    assert "expected rate" in done.out


def test_a_named_design_follows_the_popularity_for_known_users(cli):
    names = sorted(write_folder(Path("lib"), random_files(40, 2200)).iterdir())
    line = "init lib --memory 25% --design subsets:12,3 --popularity p.csv -o manifest --force"
    for hot in [0, 1, 2, 3, 4, 5], [34, 35, 36, 37, 38, 39]:
        counts = [1000 if number in hot else 1 for number in range(40)]
        rows = [f"{path.name},{count}\n" for path, count in zip(names, counts, strict=True)]
        Path("p.csv").write_text("file,count\n" + "".join(rows))
        all_coded = cli(f"{line} --json").json
        chosen = cli(f"{line} --users 12 --json").json
        assert set(hot) <= set(codec.load("manifest").tiers.whole.tolist())
        assert all_coded["coded_files"] == 40
        assert chosen["expected_rate"] < 0.2 * all_coded["expected_rate"]
        designer = codec.Designer([2200] * 40, "25%", users=12)
        assert codec.load("manifest").tiers == designer.choose(counts, "subsets:12,3")


@pytest.mark.parametrize(
    "text",
    [
        "al\tfile0001\r\nbo b\tfile0002",
        ",user,file\n0,al,file0001\n1,bo b,file0002\n",
        '"","file","seen","user"\n"1","file0001",3,"al"\n"2","file0002",4,"bo b"\n',
        '"user" "file"\n"1" "al" "file0001"\n"2" "bo b" "file0002"\n',
        "user,slot,file\nal,0,file0001\nbo b,0,file0002\n",
        "al=file0001\n\nbo b = file0002\n",
        'File;User\nfile0001;al\n"file0002";"bo b";;\n',
    ],
)
def test_requests_as_people_save_them(ready, text):
    ready("init lib --memory 0 -o manifest")
    Path("wanted").write_text(text, "utf-16")
    sent = ready(
        "encode manifest --library lib --requests wanted --request cy=file0001 -o c --json"
    )
    assert (sent.json["users"], sent.json["payload_rate"]) == (["cy", "al", "bo b"], 2)


@pytest.mark.parametrize("workload", ["--files 100 --zipf 0.7", "--trace trace"])
def test_design_auto_forecasts_what_the_policy_measures(cli, workload):
    Path("trace").write_text("".join(f"{n * n * n % 10007 % 100}\n" for n in range(20_000)))
    common = f"--users 32 --memory 16 {workload} --file-size 128KiB --json"
    chosen = cli(f"design auto {common}").json
    found = cli(f"simulate {common} --policy designed --measure plan --warmup 400 --slots 200").json
    assert chosen["design"] == found["policies"]["designed"]["design"]
    assert chosen["expected_rate"] == pytest.approx(
        found["policies"]["designed"]["mean_rate"], 0.03
    )


def test_the_verdict_is_on_the_terminal_and_atop_the_page_and_runs_resume(cli):
    line = "simulate --users 8 --memory 4 --files 20 --zipf 0.5 --slots 9 --policy designed,lfu"
    done = cli(f"{line} --runs 2 --jobs 2 --out out")
    page = Path("out/report.html").read_text()
    assert "Verdict. Coding" in done.out and page.index("Verdict. Coding") < page.index("<table")
    again = cli(f"{line} --runs 2 --out out")
    assert "resuming" in again.err and again.out == done.out
    assert "coded by" in again.err


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("design grid:1,1", 2, "q >= 2"),
        ("design auto --files 9", 2, "--users and --memory"),
        ("design lib/file0001", 1, "lib/file0001"),
        ("design array.txt -o array.txt --force", 1, "also an input"),
        ("design grid:32,6 -o new", 1, "cells"),
        ("init lib --memory 1 --design grid:2,2 -o new", 1, "needs a memory of 18,009 bytes"),
        ("init lib --memory 1 --design auto -o new", 2, "--users"),
        ("init lib --memory 1 --popularity array.txt -o new", 2, "--design"),
        ("encode manifest --library lib -o new", 2, "--requests"),
        ("encode manifest --library lib --requests array.txt -o new", 1, "line 1"),
        (
            "simulate --users 2 --memory 1 --files 3 --zipf 1 --slots 1 --design grid:2,2",
            1,
            "policy designed",
        ),
    ],
)
def test_bad_input_gets_one_line(ready, line, status, cause):
    ready("init lib --memory 1 -o manifest")
    ready(line).assert_refused(status, cause)
    assert not Path("new").exists()


def test_two_seats_count_in_the_uncoded_rate_and_the_floor(cli):
    found = cli("design grid:50,3x2 --json").json
    assert (found["cached_fraction"], found["uncoded_rate"]) == (0.04, 192)
    assert found["floor"] == pytest.approx(192 / 9)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("u1,1,2\n", "3 fields where 2"),
        ("0,u1,1\n1,u2,2\n", "3 fields where 2"),
        ("user,slot,wish\nu1,1,2\n", "cannot tell the user and the file"),
        ("user,client,file\nu1,1,2\n", "cannot tell the user and the file"),
    ],
)
def test_no_column_is_taken_for_the_file_because_of_where_it_stands(cli, content, cause):
    write_folder(Path("lib"), {"1": b"a", "2": b"b"})
    Path("wanted").write_text(content)
    assert cli("init lib --memory 1 -o manifest").status == 0
    cli("encode manifest --library lib --requests wanted -o cast").assert_refused(1, cause)
