"""Large files in parts, and names that cover what lies under them."""

import random
from pathlib import Path

import pytest
from blake3 import blake3
from hypothesis import given, settings
from hypothesis import strategies as st

import codec
from codec._library.catalog import find_parts
from tests.support import write_folder

RNG = random.Random(0)
FILES = {"a/film": RNG.randbytes(11_500), "a/list": RNG.randbytes(90), "b": RNG.randbytes(2000)}
LIBRARY = codec.Library.from_bytes(FILES)


@settings(max_examples=settings().max_examples // 3)
@given(st.integers(300, 12_000), st.sampled_from([None, "subsets:3,1"]))
def test_a_file_in_parts_decodes_whole_and_by_part(part_size, design):
    manifest = codec.Manifest.create(LIBRARY, "50%", 1, design=design, part_size=part_size)
    sent = codec.encode(manifest, LIBRARY, {"u1": "a/film", "u2": ["b", "a/list"]})
    one, other = (codec.place(manifest, LIBRARY, user) for user in ("u1", "u2"))
    assert codec.decode(sent, one) == FILES["a/film"]
    assert codec.decode(sent, other, file="b") == FILES["b"]
    for number, name in enumerate(manifest.parts.get("a/film", ())):
        part = FILES["a/film"][number * part_size :][:part_size]
        assert codec.decode(sent, one, file=name) == part
        assert manifest.digest(name) == blake3(part).digest()


def test_only_larger_files_are_cut_and_the_memory_stays():
    plain = codec.Manifest.create(LIBRARY, 1, 1)
    cut = codec.Manifest.from_bytes(bytes(codec.Manifest.create(LIBRARY, 1, 1, part_size=2000)))
    assert cut.parts == {"a/film": tuple(f"a/film//{number}" for number in range(6))}
    assert cut.sizes["a/film//5"] == 1500 and cut.sizes["b"] == 2000
    assert cut.budget_bytes == plain.budget_bytes
    assert bytes(codec.Manifest.create(LIBRARY, 1, 1, part_size="1MiB")) == bytes(plain)
    assert codec.Manifest.from_sizes(LIBRARY.sizes, 1, 1, part_size=2000).sizes == cut.sizes


def test_one_library_serves_two_part_sizes():
    for part_size in 1000, 3000:
        manifest = codec.Manifest.create(LIBRARY, 1, 1, part_size=part_size)
        sent = codec.encode(manifest, LIBRARY, {"u": "a/film"})
        assert codec.decode(sent, codec.place(manifest, LIBRARY, "u")) == FILES["a/film"]


@pytest.mark.parametrize(
    "names", [["x//0"], ["x//1", "x//2"], ["x//0", "x//01"], ["x", "x//0", "x//1"], ["x/0", "x/1"]]
)
def test_other_names_are_no_parts(names):
    assert find_parts(names) == {}


def test_what_cannot_be_cut_is_refused():
    with pytest.raises(codec.InputError, match="named like a part"):
        codec.Manifest.from_sizes({"x//0": 1, "x//1": 1}, 1, part_size=9)
    with pytest.raises(codec.InputError, match="at least one byte"):
        codec.Manifest.from_sizes({"x": 1}, 1, part_size=0)
    with pytest.raises(codec.LimitError, match="larger parts"):
        codec.Manifest.from_sizes({"x": 2**40}, 1, part_size=1)
    with pytest.raises(codec.InputError, match="'b' is in parts; name one, such as 'b//0'"):
        codec.Manifest.create(LIBRARY, 1, part_size=1000).digest("b")


@pytest.mark.parametrize("content", [FILES["b"] + b"!", FILES["b"][:-1], bytes(2000), None])
def test_a_file_that_has_changed_is_named(content):
    manifest = codec.Manifest.create(LIBRARY, 1, part_size=1000)
    changed = codec.Library.from_bytes({"b": content} if content else {"other": b""})
    with pytest.raises(codec.MismatchError, match="file 'b' "):
        codec.encode(manifest, changed, {"u": "b//0"})


def test_a_name_covers_what_lies_under_it():
    sizes = {"a/1": 10, "a/b/2": 30, "a.x": 10, "a0": 10, "é/3": 10}
    manifest = codec.Manifest.from_sizes(sizes, 1, part_size=10)
    parts = ["a/b/2//0", "a/b/2//1", "a/b/2//2"]
    assert manifest.names_under("a") == manifest.names_under("a/") == ["a/1", *parts]
    assert manifest.names_under("a/b/2") == parts
    assert manifest.names_under("e\u0301") == ["é/3"]
    for unknown in "", "/", "a/b/3":
        with pytest.raises(codec.InputError, match="unknown file"):
            manifest.names_under(unknown)


def test_the_commands_work_on_parts(cli):
    write_folder(Path("lib"), FILES)
    assert "2 of them in 14 parts" in cli("init lib --memory 1 --part-size 1000 -o m").out
    facts = cli("inspect m --json").json
    assert (facts["files_in_parts"], facts["parts"], facts["part_bytes"]) == (2, 14, 1000)
    assert cli("place m --library lib --user u1 -o cache").status == 0
    Path("requests.csv").write_text("u1,a/film\nu2,b//1\n")
    assert cli("encode m --library lib --requests requests.csv -o cast").status == 0
    decoded = cli("decode cast --cache cache -o got --json").json
    assert (decoded["file"], decoded["bytes"]) == ("a/film", 11_500)
    assert Path("got").read_bytes() == FILES["a/film"]
    cli("init lib --memory 1 --part-size 0 -o m").assert_refused(2, "at least one byte")


@pytest.mark.parametrize("row", ["show/film", "show", "show/", "/show/"])
def test_a_popularity_row_counts_for_all_that_is_under_it(cli, row):
    write_folder(Path("lib"), {"other": bytes(4000), "show/film": bytes(4000)})
    Path("counts.csv").write_text(f"file,count\nother,1\n{row},100\n")
    line = "init lib --memory 1 --part-size 1000 --design auto --users 1 --popularity counts.csv"
    done = cli(f"{line} -o m --json")
    assert done.json["expected_rate"] < 0.2
    assert ("count of a folder" in done.err) == (row != "show/film")
    assert codec.load("m").popular == tuple(f"show/film//{number}" for number in range(4))


def test_init_says_when_cached_files_are_too_large_for_the_link(cli):
    write_folder(Path("lib"), {"small": b"1"})
    with open("lib/large", "wb") as file:
        file.truncate(codec.limits.MAX_LINK_FILE_BYTES + 1)
    assert "'large'; for serve, give init --part-size" in cli("init lib --memory 1 -o m").err
    assert "--part-size" not in cli("init lib --memory 0 -o m --force").err
    assert "--part-size" not in cli("init lib --memory 1 --part-size 1MiB -o m --force").err
