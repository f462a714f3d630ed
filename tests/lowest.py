"""Run the tests on the lowest version of each dependency that pyproject.toml allows.

`make test-lowest` runs this. It keeps an environment of its own in out/lowest.
"""

import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "out/lowest"


def floors():
    """Each requirement that has a floor, pinned to that floor."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = list(project["dependencies"])
    for extra in project["optional-dependencies"].values():
        requirements += extra
    return [re.sub(r"^([\w.-]+)>=", r"\1==", one) for one in requirements if ">=" in one]


def run(*arguments):
    subprocess.run([FOLDER / "bin/python", "-m", *arguments], check=True, cwd=ROOT)


if __name__ == "__main__":
    venv.create(FOLDER, with_pip=True)
    pins = FOLDER / "floors.txt"
    pins.write_text("\n".join(floors()))
    run("pip", "install", "--quiet", "--constraint", pins, "--editable", ".[test]")
    run("pytest", "-q", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal", *sys.argv[1:])
