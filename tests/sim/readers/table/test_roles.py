import pytest

import codec
from sim import Workload


@pytest.mark.parametrize(
    "content",
    [
        "path,Content-Length\n/x,7\n/x,7\n/y,9\n/x,7\n",
        "uri;status\n/x;200\n/x;200\n/y;404\n/x;304\n",
        "latency_ms\tkey\n5\t/x\n9\t/x\n2\t/y\n7\t/x\n",
        "1736467140,/x\n1736467141,/x\n1736467141,/y\n1736467150,/x\n",
        "/x 1736467140123\n/x 1736467140124\n/x 1736467140999\n/y 1736467141000\n",
        "2025-01-09T10:00:00,/x\n2025-01-09T10:00:01,/x\n2025-01-10,/y\n2025-01-11,/x\n",
        "0,/x\n1,/x\n2,/y\n3,/x\n",
        ",url\n0,/x\n1,/x\n2,/y\n3,/x\n",
        "# a, b, c\n" * 300 + "name,hits\n/x,3\n# a remark, too\n/y,1\n#end\n",
        "Page,Pageviews\nGrand Total,4\n/x,3\n/y,1\n",
        "Page,Views\n/x,3\n/y,1\nTotals:,9\n",
        "date,page,views\n2025-01-01,/x,2\n2025-01-02,/x,1\n2025-01-02,/y,1\n",
        "# t [s, ms], key (a, b), size\n1,/x,5\n2,/x,5\n3,/y,5\n4,/x,5\n",
    ],
)
def test_a_size_status_time_index_comment_or_total_is_no_count_and_no_id(saved, content):
    found = Workload.read_popularity(saved(content))
    assert (found.names, found.popularity.tolist()) == (("/x", "/y"), [0.75, 0.25])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("/x,10\n/x,10\n/y,900\n", "counts or sizes"),
        ("/x,200\n/y,404\n/z,200\n/w,200\n", "counts or statuses"),
        ("3,/x\n8,/y\n20,/x\n", "counts or times"),
        ("1,/x\n2,/y\n3,/z\n", "running index"),
        (
            "600 2858\n300 260\n100 1196\n",
            r"column 1: '600', '300', '100' \| column 2: .*--count-column",
        ),
        ("1,4711\n2,17\n3,4711\n4,4711\n", "counts or ids"),
        ("status,count\n200,9\n404,1\n", "--id-column"),
        ("date,views\n2025-01-01,9\n2025-01-02,1\n", "--id-column"),
        ("id,time,thing\n1,5,a\n2,6,b\n3,7,a\n", "only numbers the rows"),
        ("timestamp\n1736467140\n1736467141\n", "names the files"),
        ("2025-01-09 10:00:00 served /x\n2025-01-09 10:00:01 served /y\n", "several fields"),
        ("read /x 512 3\nread /y 100 1\n", "--format list"),
        ("7 1736467140 512\n5 1736467141 512\n", "--id-column"),
        ("0.5\n0.1\n", "--format weights"),
        ("a,b,c,url\n1,2\n3,4\n", "line 1: the header has 4 fields"),
    ],
)
def test_a_table_with_two_readings_is_shown_and_refused(saved, content, cause):
    with pytest.raises(codec.InputError, match=cause):
        Workload.read_popularity(saved(content))


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("1,5\n2,90\n3,12\n", ("2", "3", "1")),
        ("a,1\nb,2\nc,3\n", ("c", "b", "a")),
        ("name,count\nTotal,5\n#1 hit,7\nAll,2\n", ("#1 hit", "Total", "All")),
        ("Episode 2\nEpisode 1\nEpisode 2\n", ("Episode 2", "Episode 1")),
        ("#cats\n#dogs\n#cats\n", ("#cats", "#dogs")),
    ],
)
def test_what_only_looks_like_those_is_kept(saved, content, names):
    assert Workload.read_popularity(saved(content)).names == names


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("date,time,url\n20250102,90000,/2\n20250101,235959,/1\n20250102,100000,/3\n", {}),
        (
            "Time;URL;Day\n12:10 AM;/2;2025/01/02\n11:00 PM;/1;2025/01/01\n"
            "9:00:01.5;/3;2025/01/02\n",
            {},
        ),
        (
            "2025-01-02,01:00,/2\n2025-01-01,23:00,/1\n2025-01-03,00:00,/3\n",
            {"id_column": "3", "time_column": "1,2"},
        ),
    ],
)
def test_date_and_time_sort_together(replayed, content, options):
    assert replayed(content, **options) == ["/1", "/2", "/3"]


@pytest.mark.parametrize(
    ("content", "options", "sizes"),
    [
        ("1 a 10\n2 a 30\n3 b 20\n", {}, [30, 20]),
        ("file;views;Size (KiB)\na;2;1,5\nb;1;2\n", {}, [1536, 2048]),
        ('file,views,size\na,2,"1,024"\nb,1,1.5 MB\n', {}, [1024, 1_500_000]),
        ("file,views,size\na,2,2.000E+03\nb,1,5\n", {}, [2000, 5]),
        ("file,views,bytes\na,2,10\nb,1,5\n", {}, None),
        ("file,views,bytes\na,2,10\nb,1,\n", {"size_column": "bytes"}, [10, 10]),
    ],
)
def test_sizes(saved, content, options, sizes):
    found = Workload.read_popularity(saved(content), **options)
    assert (None if found.sizes is None else found.sizes.tolist()) == sizes
    assert any("no size" in note for note in found.size_notes) == str(content).endswith(",\n")


def test_no_row_is_dropped_without_a_word(saved):
    found = Workload.read_popularity(
        saved("# one\n# two\nname,n\n# three\na,3\nb,1\nSum,4\n# four\n")
    )
    for words in ("1 comment line", "line 2, '# two'", "2 of comment", "the 'Sum' row"):
        assert words in found.description
