import bz2
import gzip
import lzma
import struct

import pytest

import codec
from sim import Workload
from sim._readers.sources import zstd

CLEAN = "name,count\nAmélie,1200\nHeat,300\nUp,0\n"
GZIPPED = gzip.compress(CLEAN.encode(), mtime=0)  # Test ids must not depend on the time.
FRACTIONS = {"Amélie": 0.8, "Heat": 0.2, "Up": 0}
ORDER = ["7", "9", "7", "8"]
RATINGS = [(1, 8, 4, 978300763), (2, 7, 5, 978300760), (1, 7, 3, 978300762), (3, 9, 1, 978300761)]


def rows(separator, records=RATINGS, end="\n"):
    return "".join(separator.join(map(str, record)) + end for record in records)


def fractions(workload):
    return pytest.approx(dict(zip(workload.names, workload.popularity, strict=True)))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(module.compress(CLEAN.encode()) for module in (lzma, bz2, zstd)),
        GZIPPED,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t")
        .upper()
        .replace("AMÉLIE", "Amélie")
        .replace("HEAT", "Heat")
        .replace("UP", "Up"),
        "Amélie,1200\nHeat,300\nUp,0",
        "count,name\n1200,Amélie\n300,Heat\n0,Up\n",
        "Film;Anteil\nAmélie;0,8\nHeat;0,2\nUp;0\n",
        "name;count\nAmélie;1.200\nHeat;300\nUp;0\n",
        'name,count\n"Amélie","1,200"\n"Heat",300\nUp,0\n',
        "name;count\nAmélie;1\u00a0200\nHeat;300\nUp;0\n",
        "Films of 2024\n\nname,count\nAmélie,1200\n,\n\nHeat,300\nUp,0\n\n",
        "name,count\nAmélie,1000\nHeat,300\nUp,0\nAmélie,200\n",
        "name,count\nAmélie,1000\nHeat,300\nUp,0\nAme\u0301lie,200\n",
        "name,share\nAmélie,80%\nHeat,20%\nUp,0%\n",
        "sep=;\nname;count;\nAmélie;1200;\nHeat;300;\nUp;0;\n",
    ],
)
def test_a_table_as_people_save_it(saved, content):
    assert fractions(Workload.read_popularity(saved(content))) == FRACTIONS


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (rows("::"), {}),
        (rows("\t"), {}),
        ("userId,movieId,rating,timestamp\r\n" + rows(",", end="\r\n"), {}),
        ("7\n9\n7\n8", {}),
        ("id\n7\n9\n\n7\n8\n", {}),
        ("1 7 512\n2 9 100\n3 7 512\n4 8 1\n", {}),
        ("1 7 512 0\n2 9 100 1\n3 7 512 0\n4 8 1 0\n", {}),
        (
            "# version,time,op,size,lbn\n1,5,2a,512,7\n1,6,2a,512,9\n1,6,28,512,7\n1,7,28,9,8\n",
            {"id_column": "lbn"},
        ),
        (rows(",", [(t, key, 9, 100, 1, "get", 0) for t, key in enumerate(ORDER)]), {}),
        (
            "when,what\n2024-01-03,8\n2024-01-01,7\n2024-01-02,9\n2024-01-02,7\n",
            {"id_column": "what", "time_column": "1"},
        ),
        (zstd.compress(b"".join(struct.pack("<IQIq", t, m, 99, -1) for _, m, _, t in RATINGS)), {}),
    ],
)
def test_every_trace_format_in_time_order(saved, content, options):
    trace = Workload.read_trace(saved(content), **options)
    assert [trace.names[file] for file in trace.trace] == ORDER
    assert "4 requests, 3 distinct files" in trace.description
    assert fractions(Workload.read_popularity(saved(content), **options)) == {
        "7": 0.5,
        "8": 0.25,
        "9": 0.25,
    }


@pytest.mark.parametrize(
    "ids",
    [
        ["18446744073709551616", "18446744073709551617"],
        ["007", "7"],
        ["/a?b=1", "the film"],
        ["NA", "nan"],
    ],
)
def test_ids_stay_text(saved, ids):
    assert sorted(Workload.read_trace(saved("\n".join(ids))).names) == sorted(ids)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name,count\na,3\nb,-1\n", "line 3.*negative"),
        ("name,count\na,3\nb,many\nc,1\n", "line 3.*'many'"),
        ("name,count\na,3\nb,1,2\nc,1\n", "line 3.*3 fields"),
        ("name;weight\na;1,234\nb;7\n", "line 2.*--decimal"),
        ("a,#DIV/0!\nb,2\nc,1\n", "line 1.*not a finite number"),
        ("count\n3\n2\n", "line 1.*names the files"),
        ("name,count\né,1\nü,2\n".encode() + b"\xe9,3\n", "line 4.*--encoding"),
        ("name,count\na,0\n", "zero"),
        ("name,count\n", "no data"),
        ("", "empty"),
        ("x,y,z\n1,2,3\n4,5,6\n", "--id-column"),
        (b"a\nb\n\x00\x01\x02\x03" * 9, "line 3.*binary"),
        (GZIPPED[:-9], "cut short"),
        (struct.pack("<IQIq", 1, 2, 3, -1) + b"\1", "record 2 is cut short"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_with_its_line(saved, content, cause):
    with pytest.raises(codec.InputError, match=cause):
        Workload.read_popularity(saved(content))


def test_an_assumed_code_page_is_told_and_can_be_named(saved):
    path = saved("name,count\nŁódź,1\n".encode("cp1250"))
    assert "Windows-1252" in Workload.read_popularity(path).description
    assert Workload.read_popularity(path, encoding="cp1250").names == ("Łódź",)


@pytest.mark.parametrize("layout", ["{1} {0} 512\n", "1::{0}::5::{1}\n", '"{0}",{1}\n'])
def test_a_long_trace_keeps_its_order_and_its_line_numbers(saved, layout):
    ids = [n * n % 97 for n in range(3000)]
    times = [n * 7 % 1000 for n in range(3000)]
    lines = ["id,time\n" if '"' in layout else "\n", *map(layout.format, ids, times)]
    lines.insert(700, "\n")
    trace = Workload.read_trace(saved("".join(lines)))
    assert [int(trace.names[f]) for f in trace.trace] == [
        ids[n] for n in sorted(range(3000), key=times.__getitem__)
    ]
    lines[2500] = layout.format(1, "soon")
    with pytest.raises(codec.InputError, match=r"line 2501.*'soon'"):
        Workload.read_trace(saved("".join(lines)))


def test_a_real_trace(outside_data):
    assert (
        "76,118 requests, 20,484 distinct"
        in Workload.read_trace(outside_data("web07.txt.xz")).description
    )
