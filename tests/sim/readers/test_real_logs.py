"""Layouts in which real logs come. Each has the same three requests."""

import json

import pytest

import sim

ROWS = [(1_772_618_400, "2001:db8::1", "/a", 100), (1_772_618_405, "::1", "/b", 300)]
ROWS.append((1_772_618_409, "2001:db8::1", "/a", 100))
HEADER = "time,client,url,size"


def lines(layout):
    return [layout.format(*row) for row in ROWS]


def wrapped(time, client, url, size, method="GET", status=200):
    own = {"clientIP": client, "httpMethod": method, "requestUri": url, "sentBytes": size}
    outcome = {"upstream": {"status": 500}, "outcome": {"httpStatus": status}}
    return json.dumps({"time": time, "properties": own, **outcome})


CASES = {
    "IPv6": [HEADER, *lines("{},{},{},{}")],
    "a title": ["Requests of the day", HEADER, *lines("{},{},{},{}")],
    "a user agent": [f"{HEADER},agent", *lines("{},{},{},{},Player; like Gecko")],
    "more semicolons than commas": [f"{HEADER},agent", *lines("{},{},{},{},a; b; c; d; e; f; g")],
    "IPv6 between spaces": [HEADER.replace(",", " "), *lines("{} {} {} {}")],
    "a blank size": [HEADER, *lines("{},{},{},{}")[:2], "1772618409,2001:db8::1,/a,"],
    "a total": [HEADER, *lines("{},{},{},{}"), "Total,,,500"],
    "a total in the id's column": [HEADER, *lines("{},{},{},{}"), ",,Total,500"],
    "a fence": ["```csv", HEADER, *lines("{},{},{},{}"), "```"],
    "bunny": lines("HIT|200|{0}000|{3}|7|{1}|-|https://cdn.example{2}|DE|p (a; b)|id|DE"),
    "nested": [
        *(wrapped(*r) for r in ROWS),
        wrapped(*ROWS[0], "PUT"),
        wrapped(*ROWS[0], "GET", 404),
    ],
    "fastly": lines('{{"timestamp":{},"client_ip":"{}","url":"{}","response_body_size":{}}}'),
}


@pytest.mark.parametrize("case", CASES)
def test_it_reads_the_same_requests(tmp_path, case):
    (tmp_path / "log").write_text("\n".join(CASES[case]) + "\n")
    log = sim.Workload.read_trace(tmp_path / "log")
    sizes = log.mean_sizes[log.trace].tolist()
    names = [log.names[file] for file in log.trace]
    assert list(zip(log.times, log.clients, names, sizes, strict=True)) == [
        (time, int(client == "::1"), url, size) for time, client, url, size in ROWS
    ]


@pytest.mark.parametrize(
    "layout", ["{}|{}|{}|{}|p (a; b)", "{} {} {} {}", "{},{},{},{}", "{}|{}|{}|{}|p; b"]
)
def test_with_no_header_the_delimiter_is_not_one_inside_a_field(tmp_path, layout):
    (tmp_path / "log").write_text("\n".join(lines(layout)) + "\n")
    log = sim.Workload.read_trace(tmp_path / "log", id_column="3", time_column="1")
    assert log.names == ("/a", "/b")


def test_a_dash_for_a_size_is_unknown_and_a_zero_is_not(tmp_path):
    line = 'c - - [04/Mar/2026:10:00:00 +0000] "GET {} HTTP/1.1" 200 {}\n'
    sizes = [("/a", 100), ("/a", "-"), ("/b", 300), ("/b", 0), ("/c", "-")]
    (tmp_path / "log").write_text("".join(line.format(*one) for one in sizes))
    log = sim.Workload.read_trace(tmp_path / "log")
    assert log.mean_sizes.tolist() == [100, 150, 125]
    assert "no size is given for 1 of 3 files" in log.description


def test_akamai_names_its_clients_cs_ip(tmp_path):
    (tmp_path / "log").write_text("#Fields: cs-ip cs-uri\n10.0.0.1\t/a\n10.0.0.2\t/a\n")
    assert sim.Workload.read_trace(tmp_path / "log").clients.tolist() == [0, 1]
