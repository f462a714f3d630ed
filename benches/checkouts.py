"""The code that a benchmark runs: this checkout's, or that of release 1.3 as a baseline."""

import io
import subprocess
import tarfile
from pathlib import Path

THIS_CHECKOUT = Path(__file__).resolve().parents[1]
_RELEASE_1_3 = "69f4f02"


def release_1_3(folder: Path) -> Path:
    """Take that release out of git's history into `folder`, and return where its code is."""
    if not (checkout := folder / "release-1.3").exists():
        command = ["git", "archive", _RELEASE_1_3, "codec", "sim"]
        archive = subprocess.run(command, cwd=THIS_CHECKOUT, stdout=subprocess.PIPE, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(checkout, filter="data")
    return checkout
