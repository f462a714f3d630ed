"""Slow paths, small MTUs, and interfaces that come and go."""

import shutil
import time

import pytest

from benches import network, pace
from benches.nginx import nginx

from .conftest import HOSTS


def fragments():
    names, values = network.run("grep ^Ip: /proc/net/snmp", network.SERVER).splitlines()
    return int(dict(zip(names.split(), values.split(), strict=True))["FragCreates"])


@pytest.mark.parametrize("slow", [[1, 2], [network.SERVER]], ids=["switch", "own interface"])
def test_on_a_slow_path_it_wastes_little_and_counts_only_what_it_sent(site, slow):
    site.serve("--rate 100Mbit")
    for host in 1, 2:
        site.receive(host)
    network.set_rate(slow, 20)
    counted, sent = site.metric("link_bytes_total"), network.server_bytes()
    with pace.busy(site.receivers, site.folder / "library"):
        time.sleep(5)
        found = pace.measured(site.server, 6)
        assert found["over broadcast bytes"] <= 1.4 and found["fraction by HTTP"] == 0
        assert site.metric("rate_bits") < 50e6
    assert site.metric("link_bytes_total") - counted <= network.server_bytes() - sent


@pytest.mark.parametrize(("small", "options"), [(HOSTS, ""), ([1], "--mtu 1400")])
def test_packets_fit_a_small_mtu(site, small, options):
    for host in small:
        network.run("ip link set eth0 mtu 1400", host)
    site.serve(options)
    site.receive(1)
    network.set_loss(1, 5)
    assert (site.bytes_by_http(files=8), fragments()) == (0, 0)


def test_it_follows_an_mtu_that_shrinks(site):
    site.serve()
    site.receive(1)
    for host in HOSTS:
        network.run("ip link set eth0 mtu 1280", host)
    assert site.returns_to_multicast() and fragments() == 0


def test_both_ends_return_to_multicast_after_their_interface_is_made_again(site):
    site.serve()
    site.receive(1)
    for host in network.SERVER, 1:
        assert site.bytes_by_http() == 0
        network.unplug(host)
        time.sleep(1.5)
        network.plug(host)
        assert site.returns_to_multicast()


@pytest.fixture
def second_interface(site):
    """The server's routes send multicast to another network than the receivers'."""
    for line in (
        "ip link add other type veth peer name far",
        "ip address add 10.78.0.1/24 dev other",
        "ip link set other up",
        "ip link set far up",
        "ip route replace 224.0.0.0/4 dev other",
    ):
        network.run(line, network.SERVER)
    yield
    network.run("ip link delete other", network.SERVER)


def test_a_server_on_all_addresses_says_where_broadcasts_leave(site, second_interface):
    site.serve("--listen 0.0.0.0:8750")
    assert site.server == "http://10.78.0.1:8750" and "leave from 10.78.0.1" in site.log
    for url in site.server, "http://127.0.0.1:8750":
        site.receive(network.SERVER, url=url)
    site.server = f"http://{network.address(network.SERVER)}:8750"
    assert site.bytes_by_http() == 0
    site.receive(1)
    assert f"give --interface {network.address(network.SERVER)}" in site.log


PROXY = """
location /films/ {
    proxy_pass http://10.77.0.1:8750/;
    proxy_http_version 1.1;
    proxy_set_header Upgrade $http_upgrade;
    proxy_set_header Connection upgrade;
}
"""


@pytest.mark.skipif(not shutil.which("nginx"), reason="needs nginx")
def test_behind_nginx_with_a_path_prefix(site):
    site.serve()
    with nginx(site.folder, PROXY) as url:
        site.receive(1, url=f"{url}/films")
        assert site.bytes_by_http() == 0
