"""One ffmpeg writes a live stream into an empty folder, and another plays it from a receiver."""

import shutil
import subprocess
import time

import pytest

from benches.deployment import FFMPEG, running, write_key
from benches.hosts import process

SECONDS = 16
FRAMES = 25 * SECONDS


def frames_of(source):
    line = f"{FFMPEG} -live_start_index 0 -i {source} -f framemd5 -"
    listed = subprocess.run(line.split(), stdout=subprocess.PIPE, check=True, timeout=90).stdout
    return [row.split()[-1] for row in listed.splitlines() if not row.startswith(b"#")]


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
def test_a_live_stream_plays_every_frame(bridge, tmp_path):
    (library := tmp_path / "library").mkdir()
    write_key(tmp_path)
    writing = (
        f"{FFMPEG} -re -f lavfi -i testsrc2=size=320x180:rate=25 -t {SECONDS} -c:v libx264 "
        "-preset ultrafast -g 25 -f hls -hls_time 1 -hls_list_size 0 live.m3u8"
    )
    with (
        running(tmp_path, 1, "--memory 1MiB", learns=True) as link,
        process(writing.split(), library) as writer,
    ):
        while not (library / "live4.ts").exists():
            assert writer.poll() is None
            time.sleep(0.1)
        played = frames_of(f"{link.receivers[0]}/live.m3u8")
        assert link.metric('delivered_bytes_total{way="broadcast') > 0
        assert link.metric('delivered_bytes_total{way="http') > 0
    assert len(played) == FRAMES and played == frames_of(library / "live.m3u8")
