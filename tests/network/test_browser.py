"""A film in headless Chromium, through hls.js on a page of another origin."""

import json
import os
import queue
import shutil
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from benches import network
from benches.deployment import FFMPEG, write_manifest_and_key
from tests.support import ROOT

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
HLS_JS = ROOT / "out/hls/node_modules/hls.js/dist/hls.min.js"
SECONDS = 12
PAGE = """<video muted autoplay></video><script src="/hls.js"></script><script>
const video = document.querySelector("video"), player = new Hls();
const tell = outcome => fetch("/outcome", {method: "POST", body: JSON.stringify(outcome)});
player.on(Hls.Events.ERROR, (_, error) => error.fatal && tell({error: error.details}));
video.onended = () => tell({frames: video.getVideoPlaybackQuality().totalVideoFrames});
player.loadSource(location.hash.slice(1));
player.attachMedia(video);
</script>"""

pytestmark = pytest.mark.skipif(
    not (BROWSER and shutil.which("ffmpeg") and HLS_JS.exists()),
    reason="needs Chromium, ffmpeg, and hls.js from make test-network",
)


@contextmanager
def page_server(outcomes):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            is_script = self.path == "/hls.js"
            self.send_response(200)
            self.send_header("Content-Type", "text/javascript" if is_script else "text/html")
            self.end_headers()
            self.wfile.write(HLS_JS.read_bytes() if is_script else PAGE.encode())

        def do_POST(self):
            outcomes.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    with ThreadingHTTPServer((network.CLIENT_ADDRESS, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{network.CLIENT_ADDRESS}:{server.server_port}"
        finally:
            server.shutdown()


def outcome_of(url, outcomes, profile):
    flags = "--headless --disable-gpu --no-first-run --disable-background-networking"
    flags += " --disable-component-update --no-proxy-server --remote-debugging-port=0"
    flags += " --no-sandbox" if os.geteuid() == 0 else ""
    command = [BROWSER, *flags.split(), f"--user-data-dir={profile}", url]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as browser:
        try:
            return outcomes.get(timeout=90)
        finally:
            browser.terminate()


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
    outcomes = queue.Queue()
    with page_server(outcomes) as origin:
        site.serve("--rate 100Mbit")
        allowing = site.receive(1, f"--allow-origin {origin}")
        refusing = site.receive(2)
        network.set_rate([1, 2], 5)
        network.set_loss(2, 5)
        played = outcome_of(f"{origin}/#{allowing}/film.m3u8", outcomes, site.folder / "one")
        blocked = outcome_of(f"{origin}/#{refusing}/film.m3u8", outcomes, site.folder / "two")
    assert (played, blocked) == ({"frames": 25 * SECONDS}, {"error": "manifestLoadError"})
    assert site.metric('delivered_bytes_total{way="http') == 0
