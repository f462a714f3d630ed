import gc

import codec
from codec._system import mapping
from tests.support import Case, write_folder


def test_beyond_the_limit_on_mappings_files_are_read(tmp_path, monkeypatch):
    case = Case.distinct(9, 3, 70_000, 1000)
    live = []
    library = codec.Library.open(write_folder(tmp_path, case.files))
    map_file = mapping.map_file

    def counted(*arguments):
        live.append(len(mapping._live))
        return map_file(*arguments)

    gc.collect()
    before = len(mapping._live)
    monkeypatch.setattr(mapping, "_most_mappings", lambda: before + 4)
    monkeypatch.setattr("codec._system.buffers.map_file", counted)
    assert bytes(codec.encode(case.manifest, library, case.requests)) == bytes(case.encode())
    assert live == [before + n for n in range(4)]
    gc.collect()
    assert len(mapping._live) == before
