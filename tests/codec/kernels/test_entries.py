"""The kernel cache never hands numba a damaged or stale entry."""

import os
import shutil
import subprocess
import sys
import time

import pytest

from codec._kernels import entries
from tests.support import ENVIRONMENT, ROOT

USE = """
import logging
logging.basicConfig(level="INFO")
from codec._kernels.xor import address_of
import numpy as np
array = np.zeros(1, np.uint8)
assert address_of(array) == array.ctypes.data
"""


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def test_a_damaged_entry_is_compiled_again_and_a_sound_one_is_not(tmp_path):
    def compiles():
        environment = ENVIRONMENT | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", USE], env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr
        return b"compiling the kernels" in done.stderr

    assert compiles()
    (entry,) = tmp_path.rglob("*address_of*.nbc")
    flip_a_bit(entry)
    assert compiles()
    assert not compiles()


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("damage", ["entry", "checksum", "no checksum", "another's"])
def test_only_an_entry_that_matches_its_seal_stays(tmp_path, suffix, damage):
    damaged = tmp_path / f"one{suffix}"
    sound = tmp_path / f"other{suffix}"
    damaged.write_bytes(b"machine code")
    sound.write_bytes(b"other machine code")
    entries.Checksums(tmp_path).record_new()
    checksum = tmp_path / f"one{suffix}.checksum"
    if damage == "no checksum":
        checksum.unlink()
    elif damage == "another's":
        shutil.copy(sound, damaged)
        shutil.copy(f"{sound}.checksum", checksum)
    else:
        flip_a_bit(damaged if damage == "entry" else checksum)
    entries.Checksums(tmp_path).remove_damaged()
    assert sound.exists() and not damaged.exists()


def test_an_entry_is_checked_again_after_it_has_changed(tmp_path):
    entry = tmp_path / "one.nbc"
    entry.write_bytes(b"machine code")
    checksums = entries.Checksums(tmp_path)
    checksums.record_new()
    entry.write_bytes(b"machine")
    checksums.record_new()
    checksums.remove_damaged()
    assert not entry.exists()


def test_the_stamp_covers_a_constant_in_a_file_with_no_kernel(tmp_path):
    copy = shutil.copytree(ROOT / "codec", tmp_path / "c", ignore=lambda *_: ["__pycache__"])
    assert entries.stamp(copy) == entries.stamp()
    ranked = copy / "_placement" / "ranked.py"
    ranked.write_text(ranked.read_text().replace("NOT_HELD = ", "NOT_HELD = 1 + "))
    assert entries.stamp(copy) != entries.stamp()


def test_only_kernel_folders_that_have_long_been_unused_are_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(entries.numba.config, "CACHE_DIR", str(tmp_path))
    own, old, recent = (f"kernels-{stamp}" for stamp in (entries.stamp(), 16 * "a", 16 * "b"))
    for name, days in (own, 99), (old, 15), (recent, 13), ("kernels-of-mine", 99):
        (tmp_path / name / "plain").mkdir(parents=True)
        os.utime(tmp_path / name, (0, time.time() - days * 86_400))
    assert entries.writable_folder() == tmp_path / own
    assert set(os.listdir(tmp_path)) == {own, recent, "kernels-of-mine"}
    assert (tmp_path / own / "plain").exists()
