import json
import shlex
from typing import NamedTuple

import pytest

from sim.cli import main


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def assert_refused(self, status, cause):
        assert (self.status, self.out) == (status, ""), self.err
        assert self.err.startswith("error: ") and self.err.count("\n") == 1 and cause in self.err


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda line: Finished(main(shlex.split(line)), *capsys.readouterr())
