import pytest

import sim
from sim._online.replay import prepared

from .test_replay import video

FILES = ["/a/1.ts", "/a/hd/1.ts", "/ab/1.ts", "/é/1.ts", "/b.ts"]


def history(popularity):
    log = sim.Workload.from_requests(FILES, times=range(len(FILES)))
    found = prepared(log, None, None, (), 100, popularity)
    return found.history.tolist(), found.notes[-1]


@pytest.mark.parametrize(
    ("popularity", "counts", "words"),
    [
        ({"/a": 3, "/b.ts": 2}, [3, 3, 0, 0, 2], "each file under 1 folder"),
        ({"a/": 3, "a": 1, "/a/hd": 2, "/a/1.ts": 1}, [5, 6, 0, 0, 0], "requests for 2 files"),
        ({"https://cdn.example/%C3%A9/": 4, "e\u0301": 1}, [0, 0, 0, 5, 0], "its first request"),
        ({"/ab": 7, "/gone": 9}, [0, 0, 7, 0, 0], "left out 1 name of no known file or folder"),
        ({"/a": 0.75, "/b.ts": 0.25}, [3, 3, 0, 0, 1], "0.25 is one request"),
        ({"/a": 10**12, "/b.ts": 1}, [1 << 22, 1 << 22, 0, 0, 1], "requests for 3 files"),
        (sim.Workload.from_counts({"/ab": 6, "/b.ts": 2}), [0, 0, 3, 0, 1], "is one request"),
    ],
)
def test_a_name_gives_its_count_to_each_file_under_it(popularity, counts, words):
    found, note = history(popularity)
    assert found == counts and words in note


def test_both_sides_start_from_history():
    log, service = video(films=200, hours=0.03)
    options = {"users": 12, "memory": "5%", "windows": 4, "catalog": service.catalog()}
    blind = sim.replay(log, **options)
    informed = sim.replay(log, popularity=service.earlier_starts(), **options)
    # The learner gains less, since one start teaches it a whole title.
    for key, most in ("lfu_bytes", 0.9), ("coded_bytes", 0.99):
        assert informed.windows[0][key] < most * blind.windows[0][key]
    assert "LFU would gain" in blind.verdict and "LFU would gain" not in informed.verdict
