"""Hosts in network namespaces on a bridge, with no route out.

It needs `ip`, `nft` and `unshare`.
"""

import os
import subprocess
import sys
from collections.abc import Sequence

GROUP = "239.77.0.1"
SERVER = 0
_INSIDE = "CODEDCACHE_OWN_NETWORK"


def enter_own_network(module: str) -> None:
    """Run this program again in namespaces of its own, which vanish when it ends."""
    if os.environ.get(_INSIDE) != str(os.getpid()):
        flags = "-nm" if os.geteuid() == 0 else "-rnm"
        command = ["unshare", flags, sys.executable, "-m", module, *sys.argv[1:]]
        path = f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin"
        os.execvpe("unshare", command, os.environ | {_INSIDE: str(os.getpid()), "PATH": path})


def address(host: int) -> str:
    return f"10.77.0.{host + 1}"


def on(host: int, command: Sequence[str]) -> list[str]:
    return ["ip", "netns", "exec", f"host{host}", *command]


def _run(line: str, host: int | None = None) -> str:
    command = line.split() if host is None else on(host, line.split())
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def build(receivers: int) -> None:
    """Make the hosts and their bridge. Host 0 is the server's.

    This process sits on the bridge, as the receivers' clients would.
    """
    if os.environ.get(_INSIDE) != str(os.getpid()):
        raise RuntimeError("this must not change the machine's own network")
    no_ipv6 = "sysctl -qew net.ipv6.conf.default.disable_ipv6=1"
    for line in (
        "mount -t tmpfs none /run",
        no_ipv6,
        "sysctl -qew net.bridge.bridge-nf-call-iptables=0",
        "ip link set lo up",
        "ip link add bridge0 type bridge mcast_snooping 0",
        "ip address add 10.77.0.254/24 dev bridge0",
        "ip link set bridge0 up",
    ):
        _run(line)
    for host in range(receivers + 1):
        _run(f"ip netns add host{host}")
        _run(no_ipv6, host)
        _run(f"ip link add port{host} type veth peer name eth0 netns host{host}")
        _run(f"ip link set port{host} master bridge0 up")
        for line in (
            f"ip address add {address(host)}/24 broadcast + dev eth0",
            "ip link set eth0 up",
            "ip link set lo up",
            "ip route add 224.0.0.0/4 dev eth0",
            "nft add table ip loss",
            "nft add chain ip loss input { type filter hook input priority 0 ; }",
        ):
            _run(line, host)


def set_loss(receivers: int, percent: int) -> None:
    """Make each receiver drop a share of the server's TCP and UDP packets, independently."""
    for host in range(1, receivers + 1):
        _run("nft flush chain ip loss input", host)
        if percent:
            rule = f"ip saddr {address(SERVER)} numgen random mod 100 < {percent} drop"
            _run(f"nft add rule ip loss input {rule}", host)


def server_bytes() -> int:
    """The kernel's count of bytes on the server's interface, in both directions."""
    counters = " ".join(f"/sys/class/net/eth0/statistics/{way}_bytes" for way in ("tx", "rx"))
    return sum(map(int, _run(f"cat {counters}", SERVER).split()))
