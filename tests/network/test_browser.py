"""A film in headless Chromium, through hls.js on a page of another origin."""

import shutil
import subprocess

import pytest

from benches import network
from benches.browser import BROWSER, HLS_JS, page_with
from benches.deployment import FFMPEG, write_manifest_and_key

SECONDS = 12
SCRIPT = """
const video = document.body.appendChild(document.createElement("video")), player = new Hls();
video.muted = video.autoplay = true;
player.on(Hls.Events.ERROR, (_, error) => error.fatal && tell({error: error.details}));
video.onended = () => tell({frames: video.getVideoPlaybackQuality().totalVideoFrames});
player.loadSource(location.hash.slice(1));
player.attachMedia(video);
"""

pytestmark = pytest.mark.skipif(
    not (BROWSER and shutil.which("ffmpeg") and HLS_JS.exists()),
    reason="needs Chromium, ffmpeg, and hls.js from make test-network",
)


def test_a_film_plays_from_another_origin_on_a_slow_path_with_loss(site):
    shutil.rmtree(site.folder / "library")
    (site.folder / "library").mkdir()
    line = (
        f"{FFMPEG} -f lavfi -i testsrc2=size=320x180:rate=25,noise=alls=30:allf=t -t {SECONDS} "
        "-pix_fmt yuv420p -c:v libx264 -preset ultrafast -b:v 1500k -g 50 -f hls -hls_time 2 "
        "-hls_playlist_type vod -hls_flags single_file film.m3u8"  # Its segments are byte ranges.
    )
    subprocess.run(line.split(), cwd=site.folder / "library", check=True)
    write_manifest_and_key(site.folder, part_size="256KiB", users=4)
    with page_with(SCRIPT) as page:
        site.serve("--rate 100Mbit")
        allowing = site.receive(1, f"--allow-origin {page.origin}")
        refusing = site.receive(2)
        network.set_rate([1, 2], 5)
        network.set_loss(2, 5)
        played = page.outcome(f"{allowing}/film.m3u8", site.folder / "one", seconds=90)
        blocked = page.outcome(f"{refusing}/film.m3u8", site.folder / "two", seconds=90)
    assert (played, blocked) == ({"frames": 25 * SECONDS}, {"error": "manifestLoadError"})
    assert site.metric('delivered_bytes_total{way="http') == 0
