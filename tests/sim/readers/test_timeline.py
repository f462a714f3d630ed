import json
import re

import pytest
from dateutil import parser

import codec
import sim

START = 1_772_618_400  # 2026-03-04 10:00:00 UTC
SECONDS = [START + 7 * number for number in range(8)]


def read(tmp_path, *files, header="time", **options):
    for number, stamps in enumerate(files):
        rows = "".join(f"/a\t{stamp}\n" for stamp in stamps)
        (tmp_path / f"log{number}").write_text(f"url\t{header}\n{rows}")
    return sim.Workload.read_trace(tmp_path / "log*", **options)


@pytest.mark.parametrize(
    ("stamp_of", "words"),
    [
        (lambda s: f"{s / 86400 + 25569:.10f}", "serial days"),
        (lambda s: f"{s / 86400 + 25569:.7f}".replace(".", ","), "serial days"),
        (lambda s: (s + 11_644_473_600) * 10**7, "ticks since 1601"),
        (lambda s: (s + 62_135_596_800) * 10**7, "ticks since the year 1"),
        (lambda s: s * 1000 if s == SECONDS[5] else s, "1 in milliseconds, such as on line 7"),
        (lambda s: s if s == SECONDS[0] else s * 10**9, "1 in seconds, such as on line 2"),
        (lambda s: f"2026-03-04 11:00:{s - START:02} CET", "CET is read as UTC+0100"),
        (lambda s: f"Mar 4, 2026 @ 10:00:{s - START:02}.000", ""),
        (lambda s: f"Wed Mar  4 05:00:{s - START:02} EST 2026", ""),
        (lambda s: f"Wed Mar 04 2026 12:00:{s - START:02} GMT+0200 (Eastern European Time)", ""),
        (lambda s: f"March 4th 2026, 2:00:{s - START:02} am PST", "PST is read as UTC-0800"),
        (lambda s: f"2026-03-04 11:00:{s - START:02}.000 +0100 CET", ""),
        (lambda s: f"2026-03-04 11:00:{s - START:02} Europe/Berlin", ""),
        (lambda s: f"2026-03-04T11:00:{s - START:02}+01:00[Europe/Berlin]", ""),
        (lambda s: f"2026-03-04T10:00:{s - START:02}Z[UTC]", ""),
        (lambda s: f"Mar 4, 2026 7:00:{s - START:02} p.m. JST", ""),
        (lambda s: f"2026-03-04-10-00-{s - START:02}", ""),
        (lambda s: f"04-MAR-26 10.00.{s - START:02}.000000 AM", ""),
        (lambda s: f"202603041000{s - START:02}000", ""),
    ],
)
def test_spellings_of_the_same_times(tmp_path, stamp_of, words):
    log = read(tmp_path, map(stamp_of, SECONDS))
    assert log.times.tolist() == SECONDS and words in log.description


def test_the_library_reads_each_days_spelling_once(tmp_path, monkeypatch):
    calls = []
    parse = parser.parse
    monkeypatch.setattr(parser, "parse", lambda *a, **k: calls.append(a) or parse(*a, **k))
    read(tmp_path, [f"Mar 4, 2026 @ 10:{n // 60:02}:{n % 60:02}" for n in range(3000)])
    assert len(calls) == 2


def test_a_place_has_its_offset_of_that_hour(tmp_path):
    log = read(tmp_path, [f"2026-03-29 0{hour}:30:00 Europe/Berlin" for hour in (1, 3)])
    assert log.times[1] - log.times[0] == 3600


def test_compact_times_may_end_at_the_minute(tmp_path):
    assert read(tmp_path, [202603041000, 202603041100]).times.tolist() == [START, START + 3600]


def test_no_unit_needs_a_majority(tmp_path):
    stamps = [second * 1000 ** (number % 3) for number, second in enumerate(SECONDS)]
    assert read(tmp_path, stamps).times.tolist() == SECONDS


def test_a_unit_that_gives_no_date_is_told(tmp_path):
    assert "count as milliseconds by their size" in read(tmp_path, [5 * 10**12]).description


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-04 10:00:00 XYZT",
        "2026-03-04 10:00:00 Europe/Atlantis",
        "2026-03-04 10:00:00 +9900",
        "2026-03-04 10:61:00",
        "Mar 4 10:00:00",
        "10:00 on Monday",
    ],
)
def test_a_time_that_would_take_a_guess_is_refused(tmp_path, text):
    with pytest.raises(codec.InputError, match=re.escape(f"line 2: the time '{text}'")):
        read(tmp_path, [text])


@pytest.mark.parametrize("stamps", [[40_000.125, 40_001.5], [40_000.123456, 43_000.654321]])
def test_seconds_since_a_start_are_no_serial_days(tmp_path, stamps):
    assert read(tmp_path, stamps).times.tolist() == stamps


def test_a_header_can_say_seconds(tmp_path):
    stamps = [40_000.123456, 40_001.654321]
    assert read(tmp_path, stamps, header="t_s", time_column="t_s").times.tolist() == stamps


def test_a_header_that_disagrees_with_the_dates_is_told(tmp_path):
    log = read(tmp_path, SECONDS, header="time_ms", time_column="time_ms")
    assert log.times[0] == START / 1000 and "look like seconds" in log.description


def test_each_file_has_its_own_unit(tmp_path):
    log = read(tmp_path, [1000 * s for s in SECONDS[::2]], SECONDS[1::2])
    assert log.times.tolist() == SECONDS


@pytest.mark.parametrize(
    ("top", "line_of"),
    [
        ("time,url\n\n\n", "{},/a".format),
        ("\n# a comment\n\n", lambda s: json.dumps({"time": s, "url": "/a"})),
        ("\n# a comment\n\n", "{:010}.000 1 c TCP_HIT/200 5 GET /a -".format),
    ],
    ids=["table", "jsonl", "squid"],
)
def test_a_time_far_from_all_others_is_named_by_its_line(tmp_path, top, line_of):
    stamps = [*SECONDS[:4], 10**9, *SECONDS[4:]]
    (tmp_path / "log").write_text(top + "".join(f"{line_of(s)}\n" for s in stamps))
    assert "the time on line 8 is" in sim.Workload.read_trace(tmp_path / "log").description


@pytest.mark.parametrize(
    ("day", "clocks", "is_told"),
    [
        ("2026-10-25", ["02:40:00", "02:50:00", "02:45:00", "02:55:00"], True),
        ("2026-09-06", ["23:50:00", "23:59:58", "23:00:01", "23:10:00"], True),
        ("2026-10-24", ["02:40:00", "02:50:00", "02:45:00", "02:55:00"], False),
        ("2026-10-25", ["02:40:00Z", "02:50:00Z", "02:45:00Z", "02:55:00Z"], False),
        ("2026-10-25", ["02:40:00", "02:50:00", "02:49:58", "02:55:00"], False),
    ],
)
def test_local_times_that_run_back_by_an_hour(tmp_path, day, clocks, is_told):
    for order in clocks, clocks[::-1]:
        log = read(tmp_path, [f"{day} {clock}" for clock in order])
        assert ("run back" in log.description) == is_told


@pytest.mark.parametrize("header", ["dt\ttime", "date\tuhrzeit", "tag\tuhrzeit", "timestamp\tx"])
def test_a_date_and_a_time_of_day_are_joined_whatever_their_names(tmp_path, header):
    stamps = [f"2026-03-04\t10:00:{s - START:02}\t00:01:30" for s in SECONDS]
    assert read(tmp_path, stamps, header=f"{header}\tduration").times.tolist() == SECONDS


@pytest.mark.parametrize(
    "layout",
    ["20260304\t10:00:{:02}", "2026-03-04\t11:00:{:02}+01:00", "2026-03-04\t11:00:{:02} CET"],
)
def test_a_joined_date_may_be_compact_and_its_time_of_day_may_have_a_zone(tmp_path, layout):
    stamps = [layout.format(second - START) for second in SECONDS]
    assert read(tmp_path, stamps, header="a\tb").times.tolist() == SECONDS


@pytest.mark.parametrize(
    ("header", "stamp_of"),
    [
        ("time_ms\tviewer", lambda s: f"{1000 * s}\t{START}"),
        ("began\tpeer", lambda s: f"2026-03-04T10:00:{s - START:02}Z\t10.1.2.3:80"),
    ],
)
def test_a_replay_finds_its_times_under_an_unknown_name(tmp_path, header, stamp_of):
    log = read(tmp_path, map(stamp_of, SECONDS), header=header, needs_times=True)
    assert log.times.tolist() == SECONDS


def test_a_spreadsheets_day_is_joined_with_its_share_of_the_day(tmp_path):
    stamps = [f"46085\t{second % 86400 / 86400:.10f}".replace(".", ",") for second in SECONDS]
    assert read(tmp_path, stamps, header="date\ttime").times.tolist() == SECONDS


@pytest.mark.parametrize("day", ["46085", "2026-03-04"])
def test_a_date_is_joined_with_its_clock_above_a_total_row(tmp_path, day):
    rows = [f"{day},10:00:{second - START:02},/a,5\n" for second in SECONDS]
    (tmp_path / "log").write_text("".join(["date,clock,url,size\n", *rows, "Total,,,40\n"]))
    assert sim.Workload.read_trace(tmp_path / "log").times.tolist() == SECONDS


def test_two_columns_that_could_have_the_date_are_refused(tmp_path):
    with pytest.raises(codec.InputError, match="the date could be 'a' or 'b'"):
        read(tmp_path, ["2026-03-04\t2020-01-01\t10:00:00"], header="a\tb\ttime")


def test_dates_beside_two_times_of_day_still_give_an_order(tmp_path):
    stamps = ["2026-03-05\t10:00\t11:00", "2026-03-04\t10:00\t11:00"]
    assert "sorted by time" in read(tmp_path, stamps, header="date\tfrom\tto").description
    with pytest.raises(codec.InputError, match="the time of day could be 'from' or 'to'"):
        read(tmp_path, stamps, header="date\tfrom\tto", needs_times=True)


def test_a_log_whose_times_cannot_be_read_shows_one(tmp_path):
    (tmp_path / "log").write_text(
        'c - - [04/Mai/2026:10:00:00 +0000] "GET /a HTTP/1.1" 200 5\n' * 9
    )
    with pytest.raises(codec.InputError, match="line 1: the time '04/Mai/2026"):
        sim.Workload.read_trace(tmp_path / "log")
