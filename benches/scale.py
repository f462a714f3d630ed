"""`make bench-scale`: how time and memory grow. It needs 16 GiB of temporary disk space.

`python -m benches.scale clique` runs one part: clique, greedy, files, trace or logs.
"""

import filecmp
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from sim._report.model import Table

from . import cliques
from .cliques import Rows
from .harness import MIB, machine, random_bytes, save, show
from .processes import run_command, run_python

_FILES = [
    (1024 * MIB, "--symbol-size 16KiB"),
    (1024 * MIB, "--design auto --users 8"),
    (MIB, "--symbol-size 1bit"),
    (9 * MIB, "--symbol-size 1bit"),
]
_CLOCK = list(product(range(24), range(60), range(60)))
_W3C_FIELDS = (
    "#Fields: date time c-ip cs-method cs-uri-stem cs-uri-query s-port cs(User-Agent) "
    "sc-status sc-bytes\n"
)


def files(folder: Path) -> Rows:
    requests = " ".join(f"u{k}={k}" for k in range(8))
    lines = {
        "place": "place manifest --library lib --user u0 -o cache",
        "encode": f"encode manifest --library lib --request {requests} -o cast",
        "decode": "decode cast --cache cache -o got",
    }
    (folder / "lib").mkdir()
    for size, options in _FILES:
        for number in range(8):
            (folder / "lib" / str(number)).write_bytes(random_bytes(size, number).data)
        for name, line in {"init": f"init lib --memory 4 {options} -o manifest", **lines}.items():
            usage = run_command(f"{line} --force", folder)
            yield {
                "command": name,
                "file MiB": size // MIB,
                "init with": options,
                "s": usage.seconds,
                "heap MiB": usage.heap_mib,
            }
        if not filecmp.cmp(folder / "got", folder / "lib/0", shallow=False):
            raise AssertionError("decode gave a wrong result")


def trace(folder: Path) -> Rows:
    rng = np.random.default_rng(0)
    count = 10**7
    ids = (rng.zipf(1.2, count) % 10**6).tolist()
    times = rng.integers(10**9, 2 * 10**9, count).tolist()
    moments = [f"{hour:02}:{minute:02}:{second:02}" for hour, minute, second in _CLOCK]
    clock = [moments[line * len(moments) // count] for line in range(count)]
    agent = '"-" "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"'
    request = '"GET /films/{0}.mp4 HTTP/1.1"'
    layouts = {
        "one id a line": "{0}\n",
        "MovieLens ratings.dat": "1::{0}::5::{1}\n",
        "time id size": "{1} {0} 512\n",
        "Combined Log": f"192.0.2.1 - - [01/Mar/2024:{{2}} +0000] {request} 200 51200 {agent}\n",
        "Squid": "{1}.101 12 192.0.2.1 TCP_MISS/200 512 GET http://example.org/{0} - NONE/- a/b\n",
        "W3C": "2024-03-01 {2} 192.0.2.1 GET /films/{0}.mp4 - 443 Mozilla/5.0 200 51200\n",
        "JSON Lines": '{{"time": {1}, "url": "/films/{0}.mp4", "status": 200, "size": 51200}}\n',
    }
    for name, layout in layouts.items():
        with open(folder / "trace", "w") as file:
            if name == "W3C":
                file.write(_W3C_FIELDS)
            file.writelines(map(layout.format, ids, times, clock))
        usage = run_python(
            "-c", "import sim; print(len(sim.Workload.read_trace('trace').trace))", cwd=folder
        )
        if int(usage.out) != count:
            raise AssertionError(f"{name}: requests were lost")
        yield {"layout": name, "s": usage.seconds, "heap MiB": usage.heap_mib}


def _write_web_log(path: Path, lines: int) -> int:
    """Write a synthetic web log, and return its number of distinct URLs.

    It has twelve requests a second, of Zipf popularity and lognormal size.
    """
    rng = np.random.default_rng(0)
    library = lines // 2
    weights = np.arange(1.0, library + 1) ** -0.9
    urls = rng.choice(library, lines, p=weights / weights.sum())
    sizes = rng.lognormal(10, 1.2, library).astype(np.int64)[urls]
    seconds = np.sort(rng.integers(0, lines // 12, lines))
    clients = rng.integers(0, 50_000, lines)
    line = 'h{} - - [01/Mar/2024:{:02}:{:02}:{:02} +0000] "GET /p/{} HTTP/1.1" 200 {}\n'
    columns = clients, seconds // 3600, seconds // 60 % 60, seconds % 60, urls, sizes
    with open(path, "w") as file:
        file.writelines(map(line.format, *(column.tolist() for column in columns)))
    return len(np.unique(urls))


def logs(folder: Path) -> Rows:
    common = "--users 100 --memory 10% --json"
    jobs = {
        "simulate": "simulate --trace log --file-size trace --policy designed,lfu --measure plan"
    }
    jobs |= {
        f"replay, {window}": f"replay log --window {window}" for window in ("1s", "10s", "10m")
    }
    _write_web_log(folder / "log", 10**4)
    for line in jobs.values():  # So that no compiling is timed.
        run_command(f"{line} {common}", folder)
    before: dict[str, float] = {}
    for lines in 10**5, 10**6:
        urls = _write_web_log(folder / "log", lines)
        for name, line in jobs.items():
            usage = run_command(f"{line} {common}", folder)
            yield {
                "job": name,
                "lines": lines,
                "URLs": urls,
                "s": usage.seconds,
                "heap MiB": usage.heap_mib,
                "x a tenth of the lines": usage.seconds / before[name] if name in before else None,
            }
            before[name] = usage.seconds


_PARTS = {
    "clique": (cliques.crowds, "Planning a clique delivery for 1 MiB files"),
    "greedy": (cliques.long_files, "Payload rates for distinct requests, with a quarter cached"),
    "files": (files, "Commands on 8 large files"),
    "trace": (trace, "Loading ten million requests"),
    "logs": (logs, "A web log, for 100 users with caches of 10%"),
}


def main() -> None:
    tables = []
    for name in sys.argv[1:] or _PARTS:
        part, title = _PARTS[name]
        with tempfile.TemporaryDirectory() as scratch:
            tables.append(show(Table.of(title, list(part(Path(scratch))))))
    save(machine(), tables, Path("out", "bench", "scale.json"))


if __name__ == "__main__":
    main()
