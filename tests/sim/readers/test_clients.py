import json

import pytest

import codec
import sim
from sim._readers.clients import client_of

STAMP = "[04/Mar/2026:10:00:00 +0000]"
REQUEST = f'{STAMP} "GET /a HTTP/1.1" 200 5'


@pytest.mark.parametrize(
    ("text", "client"),
    [
        ("10.0.0.1:51234", "10.0.0.1"),
        ('"10.0.0.1:80, 10.9.9.9"', "10.0.0.1"),
        ("10.0.0.1,10.9.9.9", "10.0.0.1"),
        ("::ffff:10.0.0.1", "10.0.0.1"),
        ("[::ffff:10.0.0.1]:443", "10.0.0.1"),
        ("2001:DB8::1", "2001:db8::1"),
        ("2001:db8::1:8080", "2001:db8::1:8080"),
        ("2001:db8::1:51234", "2001:db8::1"),
        ("2001:db8:0:0:0:0:0:1:443", "2001:db8::1"),
        ("2001:0db8:0000:0000:0000:0000:0000:0001", "2001:db8::1"),
        ("fe80::1%eth0, 10.9.9.9", "fe80::1%eth0"),
        ("/10.0.0.1:51234", "10.0.0.1"),
        ("10.0.0.1#51234", "10.0.0.1"),
        ("10.0.0.1.51234", "10.0.0.1"),
        ("2001:db8::1.51234", "2001:db8::1"),
        ("10.0.0.1.example.net", "10.0.0.1.example.net"),
        ("10.0.0.1 10.9.9.9", "10.0.0.1"),
        ("10.0.0.1%2C10.9.9.9", "10.0.0.1"),
        ("['10.0.0.1', '10.9.9.9']", "10.0.0.1"),
        ('["2001:db8::1"]', "2001:db8::1"),
        ("proto=https;for=10.0.0.1:80;by=10.9.9.9", "10.0.0.1"),
        ("aa:bb:cc:dd:ee:01", "aa:bb:cc:dd:ee:01"),
        ("10.0.0.1 7", "10.0.0.1 7"),
        ("[2001:db8::1]:443, 10.9.9.9", "2001:db8::1"),
        ("::1, 10.9.9.9", "::1"),
        ('for="[2001:db8::1]:443";proto=https', "2001:db8::1"),
        ("box.example:8080", "box.example"),
        ("user:17", "user:17"),
        ("Smith, Ann", "Smith, Ann"),
        ('"-"', "-"),
    ],
)
def test_a_client_is_an_address_without_its_port(text, client):
    assert client_of(text) == client


def read(tmp_path, lines, **options):
    (tmp_path / "log").write_text("".join(f"{line}\n" for line in lines))
    return sim.Workload.read_trace(tmp_path / "log", **options)


# The connection's address, and the forwarded list. The first two are one client, as are the rest.
ROWS = [
    ("10.9.9.1:1", "10.0.0.1, 10.9.9.8"),
    ("10.9.9.2:2", "10.0.0.1"),
    ("10.0.0.2:3", "-"),
    ("10.9.9.1:4", "10.0.0.2:5"),
]
MAIN = [f'{peer} - - {REQUEST} "-" "a (b; c)" "{listed}"' for peer, listed in ROWS]


@pytest.mark.parametrize(
    ("lines", "column", "options"),
    [
        (MAIN, "http_x_forwarded_for", {}),
        ([f"site.example:80 {line}" for line in MAIN], "http_x_forwarded_for", {}),
        (
            [f"{peer} {listed} {REQUEST}" for peer, listed in ROWS],
            "http_x_forwarded_for",
            {"log_format": '%a %{X-Forwarded-For}i %t "%r" %>s %b'},
        ),
        (
            ["url;ip;X-Forwarded-For", *(f"/a;{p};{listed}" for p, listed in ROWS)],
            "X-Forwarded-For",
            {},
        ),
        (
            [
                json.dumps({"url": "/a", "remote_addr": peer, "headers": {"xff": [listed]}})
                for peer, listed in ROWS
            ],
            "headers.xff",
            {},
        ),
        (
            ["#Fields: cs-uri c-ip x-forwarded-for", *(f"/a\t{p}\t{listed}" for p, listed in ROWS)],
            "x-forwarded-for",
            {},
        ),
    ],
    ids=["main", "vhost", "log format", "table", "jsonl", "w3c"],
)
def test_every_format_takes_the_first_forwarded_address_or_the_connection(
    tmp_path, lines, column, options
):
    told = read(tmp_path, lines, client_column=column, **options)
    assert told.clients.tolist() == [0, 0, 1, 1] and "forwarded addresses" not in told.description
    untold = read(tmp_path, lines, **options)
    assert untold.clients.tolist() == [0, 1, 2, 0]
    assert f"--client-column {column} takes" in untold.description


def test_a_forwarded_list_may_stand_first_on_the_line(tmp_path):
    lines = [f"{listed} - - {REQUEST}" for _, listed in ROWS]
    assert read(tmp_path, lines).clients.tolist() == [0, 0, -1, 1]


def test_a_forwarded_list_may_stand_before_or_after_the_connections_address(tmp_path):
    before = [f"{listed} {peer} - - {REQUEST}" for peer, listed in ROWS]
    assert read(tmp_path, before).clients.tolist() == [0, 0, 1, 1]
    after = [f"{peer} {listed} - - {REQUEST}" for peer, listed in ROWS]
    log = read(tmp_path, [line.replace(":", "#", 1) for line in after])
    assert log.clients.tolist() == [0, 0, -1, 1] and "forwarded" not in log.description


def test_of_two_addresses_with_no_list_the_first_is_offered(tmp_path):
    lines = [f"10.0.0.{number} 10.9.9.9 - - {REQUEST}" for number in range(3)]
    untold = read(tmp_path, lines)
    assert untold.clients.tolist() == [0, 0, 0]
    assert "--client-column http_x_forwarded_for takes" in untold.description
    assert read(tmp_path, lines, client_column="http_x_forwarded_for").clients.tolist() == [0, 1, 2]


def test_a_user_name_can_be_the_client(tmp_path):
    lines = [f"10.0.0.{n} - {user} {REQUEST}" for n, user in enumerate(["ann", "ann", "-", "-"])]
    assert read(tmp_path, lines, client_column="user").clients.tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize(
    ("start", "user"),
    [("", "user"), ("web_1 | ", "user"), ("web - ", "user"), ("site.example:80 ", "remote_user")],
)
def test_a_user_name_with_spaces_does_not_hide_the_address(tmp_path, start, user):
    names = ["Mary Ann Lee", "Mary Ann Lee", "Bo Ek", "-"]
    lines = [f"{start}10.0.0.{n} - {name} {REQUEST}" for n, name in enumerate(names)]
    assert read(tmp_path, lines).clients.tolist() == [0, 1, 2, 3]
    assert read(tmp_path, lines, client_column=user).clients.tolist() == [0, 0, 1, 2]


def test_a_log_without_the_forwarded_field_is_refused_if_that_is_named(tmp_path):
    with pytest.raises(codec.InputError, match="do not end as nginx's format main does"):
        read(tmp_path, [f"10.0.0.1 - - {REQUEST}"], client_column="http_x_forwarded_for")


def test_ranges_are_joined_across_ports_but_not_without_a_client(tmp_path):
    starts = ["10.0.0.1:1", "10.0.0.1:2", "-", "-"]
    lines = [f'{start} - - {STAMP} "GET /a HTTP/1.1" 206 5' for start in starts]
    assert read(tmp_path, lines).clients.tolist() == [0, -1, -1]
