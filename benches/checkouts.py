"""The code that a benchmark or a test runs: this checkout's, or that of an earlier release."""

import io
import subprocess
import tarfile
from pathlib import Path

THIS_CHECKOUT = Path(__file__).resolve().parents[1]
RELEASES = {"1.2": "0914993", "1.3": "69f4f02", "1.4": "7fafdfd"}


def is_in_history(version: str) -> bool:
    """Whether git has this release. A shallow clone or an unpacked archive has not."""
    command = ["git", "cat-file", "-e", RELEASES[version]]
    try:
        return subprocess.run(command, cwd=THIS_CHECKOUT, capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def release(version: str, folder: Path) -> Path:
    """Take a release out of git's history into `folder`, and return where its code is."""
    if not (checkout := folder / f"release-{version}").exists():
        command = ["git", "archive", RELEASES[version], "codec", "sim"]
        archive = subprocess.run(command, cwd=THIS_CHECKOUT, stdout=subprocess.PIPE, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(checkout, filter="data")
    return checkout
