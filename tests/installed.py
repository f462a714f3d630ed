"""Build the sdist, then the wheel from it, and run the main job from a read-only install.

`make wheel-check` runs this. The dependencies come from the calling environment.
"""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
JOB = (
    "simulate --users 4 --memory 2 --files 8 --zipf 1 --slots 3 --delivery leaders --out out --json"
)


def check(folder):
    def run(*arguments, **options):
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=folder, **options)

    site = folder / "site"
    run("-m", "build", "--quiet", "--outdir", folder, ROOT)
    (wheel,) = folder.glob("*.whl")
    run("-m", "pip", "install", "--quiet", "--no-deps", "--no-compile", "--target", site, wheel)
    assert (site / "codec/py.typed").exists() and (site / "sim/py.typed").exists()
    # Files in the way of the cache folders stop even root from writing there.
    for package in site.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    environment = {
        "HOME": os.devnull,
        "TMPDIR": str(folder),
        "PYTHONPATH": os.pathsep.join([str(site), sysconfig.get_path("purelib")]),
    }
    # -S keeps an editable install of the checkout out of the path.
    done = run("-S", site / "bin/codedcache", *JOB.split(), env=environment)
    assert json.loads(done.stdout)["policies"]["threshold"]["decoded"] == 12
    assert (folder / "out/report.html").exists()
    assert list(folder.glob("codedcache-*/**/*.nbi")), "the compiled kernels were not cached"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch))
    print("The wheel runs the main job from a read-only install.")
