import os
import stat
import sys

import pytest

import codec


@pytest.mark.skipif(sys.platform == "win32", reason="a folder cannot be opened there")
def test_the_folder_is_synced_once_the_output_has_its_name(tmp_path, monkeypatch):
    synced = []

    def note(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), (tmp_path / "out").exists()))

    monkeypatch.setattr(os, "fsync", note)
    with codec.atomic_output(tmp_path / "out") as file:
        file.write(b"x")
    assert synced == [(False, False), (True, True)]
