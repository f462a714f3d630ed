import subprocess
import time
from contextlib import closing

import pytest

from benches import network, pace
from benches.deployment import metric_of
from benches.hosts import codedcache, fetch_and_compare, url_when_ready
from tests.support import ENVIRONMENT

HOSTS = range(3)
PATIENCE = 40


@pytest.fixture(scope="session")
def bridge():
    if not network.is_own():
        pytest.skip("make test-network runs this")
    network.build(len(HOSTS) - 1)


class Site:
    """A library, and processes on the hosts. What they print goes to one log."""

    def __init__(self, folder):
        self.folder = folder
        self._processes = []
        self.receivers = []
        pace.write_library(folder, files=8, size=1_000_000)

    def start(self, host, command):
        with open(self.folder / "log", "ab") as log:
            self._processes.append(
                subprocess.Popen(
                    network.on(host, command), cwd=self.folder, env=ENVIRONMENT, text=True,
                    stdout=subprocess.PIPE, stderr=log,
                )
            )  # fmt: skip
        return self._processes[-1]

    def serve(self, options=""):
        line = f"serve manifest --library library --key-file key --group {network.GROUP}:8750"
        line += f" --listen {network.address(0)}:8750 {options}"
        self.server = url_when_ready(self.start(0, codedcache(line)))

    def receive(self, host, options="", url=None, prefix=()):
        user = f"u{len(self.receivers) + 1}"
        line = f"receive {url or self.server} --user {user} --cache {user} --key-file key"
        line += f" --listen {network.address(host)}:0 {options}"
        self.receivers.append(url_when_ready(self.start(host, [*prefix, *codedcache(line)])))
        return self.receivers[-1]

    def metric(self, name):
        return metric_of(self.server, name)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def bytes_by_http(self, files=1):
        """Have each receiver fetch some files, and return what that took by HTTP."""
        before = self.metric('link_bytes_total{kind="http')
        names = [f"{number}.bin" for number in range(8)] * 2
        clients = [(url, names[n : n + files]) for n, url in enumerate(self.receivers)]
        fetch_and_compare(clients, self.folder / "library")
        return self.metric('link_bytes_total{kind="http') - before

    def returns_to_multicast(self):
        give_up_at = time.monotonic() + PATIENCE
        while (by_http := self.bytes_by_http()) and time.monotonic() < give_up_at:
            time.sleep(0.2)
        return not by_http

    def close(self):
        for process in self._processes:
            process.kill()
            process.communicate()


@pytest.fixture
def site(bridge, tmp_path):
    with closing(Site(tmp_path)) as made:
        yield made
    network.set_loss(len(HOSTS) - 1, 0)
    for host in HOSTS:
        network.unplug(host)
        network.plug(host)
    assert "Traceback" not in made.log
