"""Commands in ordinary surroundings: shells, limits, notebooks and small terminals."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

from sim.cli._commands import app
from tests.support import COMMAND, ENVIRONMENT, random_files, write_folder

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses a POSIX shell")
FILES = random_files(3, 1000)
SIMULATE = "simulate --users 3 --memory 1 --files 5 --zipf 1 --slots 3 --measure formula"


def shell(script, **environment):
    define = f'codedcache() {{ {shlex.join(COMMAND)} "$@"; }}; set -o pipefail'
    done = subprocess.run(
        ["bash", "-c", f"{define}; {script}"],
        env=ENVIRONMENT | environment,
        capture_output=True,
        text=True,
    )
    assert "Traceback" not in done.stderr and "Exception" not in done.stderr, done.stderr
    return done


@pytest.fixture
def ready(cli):
    write_folder(Path("lib"), FILES)
    cli("init lib --memory 1 -o manifest")
    cli("place manifest --library lib --user a -o cache")
    cli("encode manifest --library lib --request a=file0001 -o cast")
    return cli


@pytest.mark.parametrize(
    "output",
    ["/dev/stdout --force >> log", "link >> log", "/dev/fd/5 5>> log", ">(cat >> log); wait $!"],
)
def test_a_path_that_names_a_descriptor_is_a_stream(ready, output):
    Path("log").write_bytes(b"before")
    os.symlink("/dev/stdout", "link")
    assert shell(f"codedcache decode cast --cache cache -o {output}").returncode == 0
    assert Path("log").read_bytes() == b"before" + FILES["file0001"]


def test_a_descriptor_keeps_its_position_and_is_no_cache_to_update(ready):
    place = "codedcache place manifest --library lib --user a -o"
    shell(f"{{ printf x; {place} /dev/stdout; printf y; }} > log")
    assert Path("log").read_bytes() == b"x" + Path("cache").read_bytes() + b"y"
    assert "leave out --json" in shell(f"{place} /dev/stdout --json >> log").stderr
    assert "cannot write" in shell(f"{place} /dev/fd/3 3>&-").stderr


def test_hundreds_of_files_need_no_more_descriptors(cli):
    files = random_files(300, 70_000)
    write_folder(Path("lib"), files)
    Path("wanted").write_text("".join(f"u{n},{name}\n" for n, name in enumerate(files)))
    cli("init lib --memory 30 --symbol-size 10000 -o manifest")
    done = shell(
        "ulimit -n 64; codedcache place manifest --library lib --user u7 -o cache && "
        "codedcache encode manifest --library lib --requests wanted --delivery uncoded -o cast"
    )
    assert done.returncode == cli("decode cast --cache cache -o got").status == 0
    assert Path("got").read_bytes() == files["file0007"]


def test_compiling_is_told_once_and_a_damaged_kernel_cache_is_compiled_again(ready):
    def compilations():
        script = "codedcache init lib --memory 1 --design subsets:3,1 -o designed --force"
        done = shell(script, NUMBA_CACHE_DIR="compiled")
        assert done.returncode == 0
        return done.stderr.count("compiling")

    assert [compilations(), compilations()] == [1, 0]
    for path in Path("compiled").rglob("*.nb[ic]"):
        if path.suffix == ".nbc" or "loads" in path.name:
            path.write_bytes(path.read_bytes()[:100])
    assert [compilations(), compilations()] == [1, 0]


@pytest.mark.parametrize("backend", ["module://matplotlib_inline.backend_inline", "inline"])
def test_a_notebooks_backend_does_not_cost_the_report(cli, backend):
    assert shell(f"codedcache {SIMULATE} --out out", MPLBACKEND=backend).returncode == 0
    assert Path("out/report.html").exists()


@pytest.mark.parametrize("ending", ["2>&1 | true", "--json >&- 2>&-"])
def test_a_closed_stream_does_not_cost_the_results(cli, ending):
    assert shell(f"codedcache {SIMULATE} --out out {ending}").returncode == 0
    assert Path("out/results.json").exists() and Path("out/report.html").exists()


@pytest.mark.parametrize(
    "line",
    [
        "simulate --users 3,4 --memory 1,2 --files 8 --zipf 1 --slots 3 --runs 2 --file-size 1KiB",
        "tradeoff --users 3 --files 3 --file-size 1KiB --measure plan --runs 2",
        "bounds --users 400 --memory 100 --files 3000 --zipf 0.8",
        "design auto --users 9 --memory 2 --files 9",
    ],
)
def test_tables_fit_80_columns_and_lose_nothing(cli, monkeypatch, line):
    words = {}
    for columns in (80, 300):
        monkeypatch.setenv("COLUMNS", str(columns))
        lines = cli(line).out.splitlines()
        assert max(map(len, lines)) <= columns
        words[columns] = set(" ".join(lines).split())
    assert words[80] == words[300]


def test_hidden_files_count_but_are_mentioned_and_can_be_excluded(cli):
    write_folder(Path("lib"), FILES | {".DS_Store": b"x", ".git/HEAD": b"y"})
    simulate = "simulate --library lib --zipf 1 --users 2 --memory 1 --slots 1 --json"
    done = cli("init lib --memory 1 -o all --json")
    assert done.json["files"] == 5 and "2 of the library's 5 files are hidden" in done.err
    assert cli(simulate).err.count("hidden") == 1
    assert (
        cli("init lib --memory 1 --exclude .git --exclude .DS_Store -o some --json").json["files"]
        == 3
    )
    done = cli(f"{simulate} --exclude '.*'")
    assert done.json["points"][0]["config"]["files"] == 3 and "hidden" not in done.err


def test_no_summary_is_cut_off(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    commands = cli("--help").out.partition("Commands:")[2]
    assert "tradeoff" in commands and "..." not in commands


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_help_names_only_flags_that_the_command_has(cli, name):
    command = typer.main.get_command(app).commands[name]
    flags = {"--help"} | {flag for option in command.params for flag in option.opts}
    text = " ".join(cli(f"{name} --help").out.split()).replace("- ", "-")
    of_other_commands = r"init --popularity|wrote with --out"
    assert set(re.findall(r"(?<!-)--[a-z0-9-]+", re.sub(of_other_commands, "", text))) <= flags


def test_the_flags_for_reading_logs_come_last_under_their_own_heading(cli):
    own, heading, reading = cli("init --help").out.partition("Reading logs and tables")
    assert heading and "--design" in own and "--popularity" in own and "--id-column" in reading
