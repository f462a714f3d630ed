"""Running a page with hls.js in headless Chromium. `make test-network` fetches hls.js."""

import json
import os
import queue
import shutil
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, NamedTuple

from . import network
from .checkouts import THIS_CHECKOUT

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
HLS_JS = THIS_CHECKOUT / "out/hls/node_modules/hls.js/dist/hls.min.js"
_FLAGS = (
    "--headless --disable-gpu --no-first-run --disable-background-networking "
    "--disable-component-update --no-proxy-server --remote-debugging-port=0"
)
_PAGE = """<body><script src="/hls.js"></script><script>
const tell = outcome => fetch("/outcome", {method: "POST", body: JSON.stringify(outcome)});
%s
</script>"""


class Page(NamedTuple):
    """A page that is being served, and what its script has passed to `tell`."""

    origin: str
    outcomes: queue.Queue[Any]

    def outcome(self, fragment: str, profile: Path, seconds: float) -> Any:
        """Open the page with `fragment` after its "#", and wait for what it tells."""
        assert BROWSER is not None
        flags = _FLAGS + (" --no-sandbox" if os.geteuid() == 0 else "")
        url = f"{self.origin}/#{fragment}"
        command = [BROWSER, *flags.split(), f"--user-data-dir={profile}", url]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as browser:
            try:
                return self.outcomes.get(timeout=seconds)
            finally:
                browser.terminate()


@contextmanager
def page_with(script: str) -> Iterator[Page]:
    """Serve a page that loads hls.js and then runs `script`."""
    outcomes = queue.Queue[Any]()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            is_script = self.path == "/hls.js"
            self.send_response(200)
            self.send_header("Content-Type", "text/javascript" if is_script else "text/html")
            self.end_headers()
            self.wfile.write(HLS_JS.read_bytes() if is_script else (_PAGE % script).encode())

        def do_POST(self) -> None:
            outcomes.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

        def log_message(self, format: str, *args: object) -> None:
            """Keep requests out of the benchmarks' tables."""

    with ThreadingHTTPServer((network.CLIENT_ADDRESS, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield Page(f"http://{network.CLIENT_ADDRESS}:{server.server_port}", outcomes)
        finally:
            server.shutdown()
