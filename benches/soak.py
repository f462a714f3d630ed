"""`make soak`: a server and four receivers under seeded faults. Clients check every byte.

    python -m benches.soak [SECONDS [SEED]]

Half of the time goes to a server of a manifest, and half to one that learns. The link is encrypted.
It needs what `network` does. It fails on wrong bytes, on a request that hangs, on a process that
ends or prints a traceback, and if the link does not return to its gain.
"""

import http.client
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

import codec

from . import certificates, network
from .deployment import metric_of, write_key
from .hosts import codedcache, fetch_and_compare

_RECEIVERS = range(1, 5)
_FILLS = {1: "first", 2: "first", 3: "background", 4: "listen"}
_FILMS = 6
_SEGMENTS = 8
_SEGMENT_BYTES = 300_000
_PORT = 8750
_HANG_SECONDS = 60
_STOP_SECONDS = 10
_RECOVERY_SECONDS = 90
_EMPTY_SECONDS = 0.002
_WATCH_SECONDS = 0.0005
# About how long a store takes to follow a manifest.
_CHANGE_SECONDS = 0.02
# The link is back at its gain once it carries at most this many times what it did before any fault.
_RECOVERED = 1.1
# The design sends a sixth of what four receivers take, and packets add a little.
_CODED_RATIO = 0.2
_UNMOUNTED_SECONDS = 6
# The server and the receivers follow a change of the folder within so long.
_SETTLING_SECONDS = 5


def _url(host: int) -> str:
    scheme = "https" if host == network.SERVER else "http"
    return f"{scheme}://{network.address(host)}:{_PORT}"


def _film(number: int) -> list[str]:
    return [f"film{number % _FILMS}/{segment}.ts" for segment in range(_SEGMENTS)]


class Site(ABC):
    """The library and the five processes, and the faults that can befall them.

    Attributes:
        contents: by first name, every content that each file has had.
        faults: by name, a function that causes the fault.
        upheavals: how often names have begun or ceased to be missing. It is odd while they are.
    """

    def __init__(self, folder: Path, rng: random.Random) -> None:
        self._folder = folder
        self._rng = rng
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._started_at: dict[int, int] = {}  # Where each one's latest run begins in its log.
        self.contents: dict[str, list[bytes]] = {}
        self.upheavals = 0
        for film in range(_FILMS):
            for name in _film(film):
                self._write(name)
        write_key(folder)
        self.renew_certificate()
        self.faults: dict[str, Callable[[], object]] = {
            "server restart": lambda: self.restart(network.SERVER),
            "receiver restart": lambda: self.restart(rng.choice(_RECEIVERS)),
            "loss": lambda: network.set_loss(len(_RECEIVERS), rng.choice([0, 1, 5, 20])),
            "rate": self.change_rate,
            "renewed certificate": self.renew_certificate,
            "reload": lambda: self.reload(rng.choice([network.SERVER, *_RECEIVERS])),
        }

    @abstractmethod
    def _arguments(self, host: int) -> str:
        """What this kind of site adds to a host's command."""

    @abstractmethod
    def recover(self, gain: float) -> None:
        """Fail unless the link returns to the `gain` that it had. No client is playing."""

    def present_name(self, name: str) -> str:
        return name

    def renew_certificate(self) -> None:
        certificates.write_certificate(self._folder, [network.address(network.SERVER)])

    def reload(self, host: int) -> None:
        self.wait_until_ready(host)
        self._processes[host].send_signal(signal.SIGHUP)

    def restart(self, host: int) -> None:
        self.stop(host, self._rng.choice([signal.SIGKILL, signal.SIGTERM]))
        time.sleep(self._rng.uniform(0, 4))
        self.start(host)

    def change_rate(self) -> None:
        network.set_rate(_RECEIVERS, None)
        hosts = self._rng.choice([[], [1], _RECEIVERS, _RECEIVERS])
        network.set_rate(hosts, self._rng.choice([5, 20, 50]))

    def _write(self, name: str) -> None:
        data = self._rng.randbytes(_SEGMENT_BYTES)
        self.contents.setdefault(name, []).append(data)
        path = self._folder / "library" / self.present_name(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        with codec.atomic_output(path, force=True) as file:
            file.write(data)

    def change_a_file(self) -> None:
        self._write(self._rng.choice(list(self.contents)))

    def start(self, host: int) -> None:
        if host == network.SERVER:
            line = f"serve --group {network.GROUP}:{_PORT} {certificates.SERVE_OPTIONS}"
        else:
            line = f"receive {_url(network.SERVER)} --cache u{host} --fill {_FILLS[host]}"
            line += f" {certificates.RECEIVE_OPTIONS}"
        line += f" {self._arguments(host)} --key-file key --listen {network.address(host)}:{_PORT}"
        with open(self._folder / f"log{host}", "ab") as log:
            self._started_at[host] = len(self._log(host))
            self._processes[host] = subprocess.Popen(
                network.on(host, codedcache(line)), cwd=self._folder, stdout=log, stderr=log
            )

    def wait_until_ready(self, host: int) -> None:
        give_up_at = time.monotonic() + _RECOVERY_SECONDS
        while self._log(host).rfind("ready http") < self._started_at[host]:
            self.check()
            if time.monotonic() > give_up_at:
                raise AssertionError(f"host {host} does not start: {self._log(host)}")
            time.sleep(0.1)

    def stop(self, host: int, how: signal.Signals) -> None:
        stopped = self._processes.pop(host)
        stopped.send_signal(how)
        try:
            stopped.wait(_STOP_SECONDS)
        finally:
            stopped.kill()

    def close(self) -> None:
        for host in list(self._processes):
            self.stop(host, signal.SIGKILL)

    def _log(self, host: int) -> str:
        return (self._folder / f"log{host}").read_text()

    def check(self) -> None:
        for host, running in self._processes.items():
            log = self._log(host)
            if "Traceback" in log:
                raise AssertionError(f"host {host} printed {log[log.index('Traceback') :][:4000]}")
            if running.poll() is not None:
                raise AssertionError(f"host {host} has ended: {log[-2000:]}")

    def link_over_delivered(self) -> float:
        """What the link carries while the receivers fetch every film in step, each another one."""
        before = metric_of(_url(network.SERVER), "link_bytes_total")
        delivered = 0
        for turn in range(_FILMS):
            for names in zip(*(_film(host + turn) for host in _RECEIVERS), strict=True):
                clients = [
                    (_url(host), [self.present_name(name)])
                    for host, name in zip(_RECEIVERS, names, strict=True)
                ]
                delivered += fetch_and_compare(clients, self._folder / "library")
        return (metric_of(_url(network.SERVER), "link_bytes_total") - before) / delivered

    def require_gain(self, when: str, enough: float) -> float:
        """Measure `link_over_delivered` until it is at most `enough`. Fail if the time is up."""
        give_up_at = time.monotonic() + _RECOVERY_SECONDS
        while (ratio := self.link_over_delivered()) > enough and time.monotonic() < give_up_at:
            time.sleep(1)
        print(f"{when}, the link carries {ratio:.3f} of the bytes delivered", flush=True)
        if ratio > enough:
            raise AssertionError("the link is not at its gain")
        return ratio


class ManifestSite(Site):
    """A server of a manifest, whose receivers name themselves."""

    def __init__(self, folder: Path, rng: random.Random) -> None:
        super().__init__(folder, rng)
        self.publish("subsets:4,2")
        self.faults |= {
            "manifest": self.replace_manifest,
            "overwritten files": self.overwrite_files,
            "kill during a change": self.kill_during_a_change,
        }

    def _arguments(self, host: int) -> str:
        return "manifest --library library" if host == network.SERVER else f"--user u{host}"

    def recover(self, gain: float) -> None:
        self.publish("subsets:4,2")
        self.require_gain("at the end", _RECOVERED * gain)

    def publish(self, design: str, whole_film: int | None = None) -> None:
        """Replace the manifest. It codes all films, or holds one whole and leaves one out."""
        library = codec.Library.open(self._folder / "library")
        manifest = codec.Manifest.create(library, "50%", design=design)
        if whole_film is not None:
            whole = [name in _film(whole_film) for name in manifest.names]
            cached = [name not in _film(whole_film + 1) for name in manifest.names]
            coded = np.logical_xor(cached, whole)
            manifest = manifest.with_tiers(codec.Tiers(design, whole, coded))
        manifest.save(self._folder / "manifest", force=True)

    def replace_manifest(self) -> None:
        self.change_a_file()
        time.sleep(self._rng.uniform(0, 3))  # Meanwhile the library differs from the manifest.
        self.publish(self._rng.choice(["subsets:4,2", "subsets:4,2", "grid:2,1"]))

    def overwrite_files(self) -> None:
        """While the receivers fetch new sections, write files over themselves as `cp` does."""
        self.publish(self._rng.choice(["subsets:4,2", "grid:2,1"]), self._rng.randrange(_FILMS))
        end_at = time.monotonic() + 3
        while time.monotonic() < end_at:
            name = self._rng.choice(list(self.contents))
            with open(self._folder / "library" / name, "wb") as file:
                time.sleep(_EMPTY_SECONDS)
                file.write(self.contents[name][-1])

    def kill_during_a_change(self) -> None:
        """Replace the manifest, and kill a receiver once it writes."""
        host = self._rng.choice(_RECEIVERS)
        index = self._folder / f"u{host}.index"
        written_at = index.stat().st_mtime_ns
        self.change_a_file()
        self.publish("subsets:4,2", whole_film=self._rng.randrange(_FILMS))
        give_up_at = time.monotonic() + _STOP_SECONDS
        while index.stat().st_mtime_ns == written_at and time.monotonic() < give_up_at:
            time.sleep(_WATCH_SECONDS)
        time.sleep(self._rng.uniform(0, _CHANGE_SECONDS))
        self.stop(host, signal.SIGKILL)
        codec.inspect(self._folder / f"u{host}")  # It could start without the server.
        self.start(host)


class LearningSite(Site):
    """A server that learns from a mounted library, and seats its receivers."""

    def __init__(self, folder: Path, rng: random.Random) -> None:
        # The hosts have mount namespaces of their own, which only a shared mount's changes reach.
        network.run(f"mount --make-shared --bind {folder} {folder}")
        self._folder = folder
        for name in "disk", "library":
            (folder / name).mkdir()
        self._mount()
        self._film_folders = {f"film{number}": f"film{number}" for number in range(_FILMS)}
        super().__init__(folder, rng)
        self.faults |= {
            "replaced file": self.change_a_file,
            "unmount": self.unmount,
            "start before the mount": lambda: self.unmount(restarts=True),
            "rename": self.rename_a_film,
            "replaced box": self.replace_a_box,
        }

    def close(self) -> None:
        super().close()
        network.run(f"umount --lazy {self._folder}")

    def _arguments(self, host: int) -> str:
        if host != network.SERVER:
            return ""
        memory = _FILMS * _SEGMENTS * _SEGMENT_BYTES // 2
        return f"library --memory {memory}B --state state --users {len(_RECEIVERS)} --half-life 1m"

    def present_name(self, name: str) -> str:
        film, _, segment = name.partition("/")
        return f"{self._film_folders[film]}/{segment}"

    def _mount(self) -> None:
        network.run(f"mount --bind {self._folder}/disk {self._folder}/library")

    def unmount(self, restarts: bool = False) -> None:
        self.upheavals += 1
        if restarts:
            self.stop(network.SERVER, signal.SIGTERM)
        network.run(f"umount --lazy {self._folder}/library")
        if restarts:
            self.start(network.SERVER)
            self.wait_until_ready(network.SERVER)
        time.sleep(_UNMOUNTED_SECONDS)
        self._mount()
        self.upheavals += 1

    def rename_a_film(self) -> None:
        film = self._rng.choice(list(self._film_folders))
        self.upheavals += 1
        old = self._folder / "library" / self._film_folders[film]
        self._film_folders[film] = old.rename(old.with_name(f"{film}-{self.upheavals}")).name
        self.upheavals += 1

    def replace_a_box(self) -> None:
        """Replace a receiver by one with no cache, and fail unless that gets the same seat."""
        for other in network.SERVER, *_RECEIVERS:
            self.wait_until_ready(other)
        self._wait_for("users", len(_RECEIVERS))
        host = self._rng.choice(_RECEIVERS)
        self.stop(host, signal.SIGKILL)
        for path in self._folder.glob(f"u{host}*"):
            path.unlink()
        self.start(host)
        self.wait_until_ready(host)
        if f"the cache of u{host} holds" not in self._log(host)[self._started_at[host] :]:
            raise AssertionError(f"the new box has another seat: {self._log(host)[-1000:]}")

    def _wait_for(self, metric: str, value: int) -> None:
        give_up_at = time.monotonic() + _RECOVERY_SECONDS
        while (found := metric_of(_url(network.SERVER), metric)) != value:
            if time.monotonic() > give_up_at:
                raise AssertionError(f"the metric {metric} stays at {found}, and not {value}")
            time.sleep(0.5)

    def recover(self, gain: float) -> None:
        """Also fail if a fault of the folder then costs any section, or a new box any other's."""
        self.require_gain("at the end", _RECOVERED * gain)
        self._wait_for("lacking_bytes", 0)
        for fault in "unmount", "start before the mount", "rename":
            self.faults[fault]()
            time.sleep(_SETTLING_SECONDS)
            self._wait_for("users", len(_RECEIVERS))
            if lacking := metric_of(_url(network.SERVER), "lacking_bytes"):
                raise AssertionError(f"after the {fault}, the caches lack {lacking:,.0f} bytes")
            print(f"after one more {fault}, the caches lack nothing", flush=True)
        self.replace_a_box()
        self.require_gain("with one more replaced box", _RECOVERED * gain)


class Client:
    """Plays films from one receiver, and counts how its requests end."""

    def __init__(self, host: int, site: Site, seed: int) -> None:
        self._host = host
        self._site = site
        self._rng = random.Random(f"{seed} {host}")
        self.outcomes = Counter[str]()
        self.longest_seconds = 0.0

    def play(self, has_ended: threading.Event) -> None:
        while not has_ended.is_set():
            for name in _film(self._rng.randrange(_FILMS)):
                began = time.monotonic()
                self.outcomes[self._fetch(name)] += 1
                self.longest_seconds = max(self.longest_seconds, time.monotonic() - began)
                if has_ended.wait(0.2):
                    return

    def _fetch(self, name: str) -> str:
        address = network.address(self._host)
        upheavals = self._site.upheavals
        with closing(http.client.HTTPConnection(address, _PORT, _HANG_SECONDS)) as connection:
            try:
                connection.request("GET", f"/{self._site.present_name(name)}")
                response = connection.getresponse()
                data = response.read()
            except TimeoutError:
                raise AssertionError(f"a request for {name} to {address} hangs") from None
            except http.client.IncompleteRead:
                return "ended short"
            except OSError:
                return "the receiver was down"
        may_be_missing = upheavals % 2 or upheavals != self._site.upheavals
        if response.status >= 500 or (response.status == 404 and may_be_missing):
            return f"status {response.status}"
        if response.status != 200 or data not in self._site.contents[name]:
            raise AssertionError(f"{address} gave {response.status} and wrong bytes for {name}")
        return "right"


def soak(kind: type[Site], folder: Path, seconds: float, seed: int) -> None:
    rng = random.Random(seed)
    with ExitStack() as stack:
        site = stack.enter_context(closing(kind(folder, rng)))
        for host in network.SERVER, *_RECEIVERS:
            site.start(host)
            site.wait_until_ready(host)
        gain = site.require_gain("before any fault", _CODED_RATIO)

        has_ended = threading.Event()
        clients = [Client(host, site, seed) for host in _RECEIVERS]
        pool = stack.enter_context(ThreadPoolExecutor(len(clients)))
        stack.callback(has_ended.set)
        playing = [pool.submit(client.play, has_ended) for client in clients]
        faults = Counter[str]()
        end_at = time.monotonic() + seconds
        while time.monotonic() < end_at and not any(one.done() for one in playing):
            fewest = min(faults[name] for name in site.faults)
            fault = rng.choice([name for name in site.faults if faults[name] == fewest])
            site.faults[fault]()
            faults[fault] += 1
            time.sleep(rng.uniform(2, 10))
            site.check()
        network.set_loss(len(_RECEIVERS), 0)
        network.set_rate(_RECEIVERS, None)
        time.sleep(_STOP_SECONDS)
        has_ended.set()
        for one in playing:
            one.result()
        print("faults:", dict(faults))
        print("answers:", dict(sum((client.outcomes for client in clients), Counter[str]())))
        print(f"the longest took {max(client.longest_seconds for client in clients):.1f} s")
        site.recover(gain)
        site.check()


def main() -> None:
    network.enter_own_network("benches.soak")
    network.build(len(_RECEIVERS))
    seconds = float(sys.argv[1]) if sys.argv[1:] else 600
    seed = int(sys.argv[2]) if sys.argv[2:] else 0
    for title, kind in ("A server that learns", LearningSite), ("A manifest", ManifestSite):
        print(f"{title}:", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            soak(kind, Path(scratch), seconds / 2, seed)


if __name__ == "__main__":
    main()
