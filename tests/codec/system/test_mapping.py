import gc
import re
import sys
from pathlib import Path

import pytest

import codec
from codec._system import buffers
from tests.support import Case, write_folder


def test_beyond_the_limit_on_mappings_files_are_read(tmp_path, monkeypatch):
    case = Case.distinct(9, 3, 70_000, 1000)
    live = []
    library = codec.Library.open(write_folder(tmp_path, case.files))
    map_file = buffers.map_file

    def counted(*arguments):
        live.append(len(buffers._live))
        return map_file(*arguments)

    gc.collect()
    before = len(buffers._live)
    monkeypatch.setattr(buffers, "_most_mappings", lambda: before + 4)
    monkeypatch.setattr("codec._system.buffers.map_file", counted)
    assert bytes(codec.encode(case.manifest, library, case.requests)) == bytes(case.encode())
    assert live == [before + n for n in range(4)]
    gc.collect()
    assert len(buffers._live) == before


def resident_file_bytes():
    (kib,) = re.findall(r"RssFile:\s*(\d+)", Path("/proc/self/status").read_text())
    (shared,) = re.findall(r"RssShmem:\s*(\d+)", Path("/proc/self/status").read_text())
    return (int(kib) + int(shared)) << 10


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_large_cache_on_disk_does_not_stay_in_memory(tmp_path):
    files = {f"file{number}": bytes([number]) * (4 << 20) for number in range(24)}
    library = codec.Library.from_bytes(files)
    manifest = codec.Manifest.create(library, "100%")
    codec.place(manifest, library, "u", only=["file0"]).read("file0")  # Load the kernels first.
    before = resident_file_bytes()
    written = codec.place(manifest, library, "u", out=tmp_path / "cache")
    loaded = codec.Cache.load(tmp_path / "cache")
    for cache in written, loaded:
        assert all(cache.read(name) == data for name, data in files.items())
    assert resident_file_bytes() - before < 16 << 20
