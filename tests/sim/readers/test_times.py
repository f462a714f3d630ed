"""Each request keeps its client, and its time in seconds."""

import io
import struct

import pytest

import codec
from sim import Workload

START = 1_741_082_400  # 2025-03-04 10:00:00
# (seconds after START, client, file), not in time order.
EVENTS = [(61, 7, 1), (0, 9, 2), (3, 7, 1), (3600, 9, 3), (62, 8, 1)]


def written(layout, header=""):
    return header + "".join(
        layout.format(
            t=START + t, clock=f"{10 + t // 3600}:{t // 60 % 60:02}:{t % 60:02}", c=c, f=f
        )
        + "\n"
        for t, c, f in EVENTS
    )


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (written('10.0.0.{c} - - [04/Mar/2025:{clock} +0000] "GET /{f} HTTP/1.1" 200 5'), {}),
        (written('a.example:80 h{c} - - [04/Mar/2025:{clock} +0000] "GET /{f}" 200 5'), {}),
        (written("{t}.000 1 10.0.0.{c} TCP_MISS/200 5 GET /{f} - NONE/- a/b"), {}),
        (written("2025-03-04 {clock} h{c} /{f}", "#Fields: date time c-ip cs-uri\n"), {}),
        (written('{{"ts": {t}000, "request": {{"remote_ip": "{c}", "uri": "/{f}"}}}}'), {}),
        (written('{{"time": {t}000000000, "who": {c}, "url": "/{f}"}}'), {"client_column": "who"}),
        (written("{c}::{f}::5::{t}"), {}),
        (written("{t},k{f},2,5,{c},get,0"), {}),
        (written("{t}000000,{c},{f}", "time,client_ip,file\n"), {}),
        (written("20250304,{clock},{c},{f}", "date,time,user,file\n"), {}),
        (
            written("2025-03-04T{clock}Z;{f};{c}", "when;file;box\n"),
            {"time_column": "when", "client_column": "3"},
        ),
        (written("20250304{clock} {f} 5 {c}").replace(":", ""), {"client_column": "4"}),
    ],
)
def test_times_and_clients_follow_their_requests(saved, content, options):
    found = Workload.read_trace(saved(content), **options)
    assert (found.times - START).tolist() == [0, 3, 61, 62, 3600]
    assert found.clients.tolist() == [0, 1, 1, 2, 0]
    assert (
        Workload.read_trace(saved(content), **options | {"client_column": "none"}).clients is None
    )


def test_a_unit_in_the_columns_name_counts(saved):
    for name, seconds in ("time_ms", 1.5), ("elapsedUs", 0.0015), ("items", 1500):
        found = Workload.read_trace(saved(f"{name},file\n0,a\n1500,b\n"), time_column=name)
        assert found.times.tolist() == [0, seconds]


def test_what_a_trace_does_not_say_is_none(saved):
    assert Workload.read_trace(saved("a\nb\n")).times is None
    assert Workload.read_trace(saved("date,time,url\n20250102,13000,/a\n")).times is None
    assert Workload.read_trace(saved("time,client,url\n1,-,/a\n2,-,/b\n")).clients is None
    records = b"".join(struct.pack("<IQIq", time, 1, 9, -1) for time in (5, 65))
    found = Workload.read_trace(saved(records))
    assert (found.times.tolist(), found.clients) == ([5, 65], None)


@pytest.mark.parametrize("kind", ["timestamp", "duration"])
@pytest.mark.parametrize(("unit", "ticks"), [("us", 10**6), ("ns", 10**9)])
def test_parquet_times_have_their_types_unit(saved, kind, unit, ticks):
    pyarrow = pytest.importorskip("pyarrow")
    parquet = pytest.importorskip("pyarrow.parquet")
    times = pyarrow.array([61 * ticks + 1, ticks + 1], getattr(pyarrow, kind)(unit))
    parquet.write_table(pyarrow.table({"time": times, "url": ["/b", "/a"]}), stored := io.BytesIO())
    assert Workload.read_trace(saved(stored.getvalue())).times == pytest.approx([1, 61], 1e-5)


def test_a_parquet_time_of_day_needs_its_date(saved):
    pyarrow = pytest.importorskip("pyarrow")
    parquet = pytest.importorskip("pyarrow.parquet")
    columns = {"time": pyarrow.array([5, 10**9 + 5], pyarrow.time64("ns")), "url": ["/b", "/a"]}
    parquet.write_table(pyarrow.table(columns), stored := io.BytesIO())
    with pytest.raises(codec.InputError, match="times of day"):
        Workload.read_trace(saved(stored.getvalue()))
    columns["date"] = pyarrow.array([1, 0], pyarrow.date32())
    parquet.write_table(pyarrow.table(columns), stored := io.BytesIO())
    assert Workload.read_trace(saved(stored.getvalue())).times == pytest.approx([1, 86_400])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"times": [1]}, "2 numbers of seconds"),
        ({"times": [2, 1]}, "never fall"),
        ({"times": ["a", "b"]}, "2 numbers of seconds"),
        ({"clients": "x"}, "2 requests, but 1 clients"),
    ],
)
def test_bad_times_and_clients_name_the_cause(options, cause):
    with pytest.raises(codec.InputError, match=cause):
        Workload.from_requests("ab", **options)


@pytest.mark.parametrize(
    ("late", "early"),
    [
        ("19.03.2025 09:00", "04.03.2025 10:00"),
        ("19/03/2025 09:00:00", "4/3/2025 10:00:00"),
        ("3/19/2025 9:00 AM", "3/4/2025 10:00 AM"),
        ("3/19/25 9:00", "3/4/25 10:00"),
        ("19 Mar 2025 9:00", "4-Mar-25 10:00"),
        ("March 19, 2025 9:00", "Tue, 04 Mar 2025 10:00:00 GMT"),
        ("2025/3/19 9:00", "2025-03-04 10:00"),
    ],
)
def test_dates_as_spreadsheets_write_them(saved, late, early):
    """The row that tells the day from the month may come after any number of others."""
    found = Workload.read_trace(
        saved("time;title\n" + f"{early};early\n" * 3000 + f"{late};late\n")
    )
    assert (found.times[[0, -1]] - START).tolist() == [0, 15 * 86_400 - 3600]


def test_dates_that_do_not_tell_their_order_are_refused(saved):
    unsure = saved("date,time,file\n4/3/2025,10:00,a\n")
    with pytest.raises(codec.InputError, match=r"4/3/2025.*--date-order"):
        Workload.read_trace(unsure)
    assert Workload.read_trace(unsure, date_order="dmy").times.tolist() == [START]
    with pytest.raises(codec.InputError, match=r"day first, but .* its month"):
        Workload.read_trace(saved("time,file\n19/3/2025,a\n3/19/2025,b\n"))
