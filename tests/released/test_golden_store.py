"""Stores that release 1.3 wrote still open, whole. Their files are never regenerated."""

import json
import shutil
from contextlib import closing

import pytest

from codec._store.store import Store
from tests.reference.store import read_store
from tests.support import ROOT

GOLDEN = ROOT / "tests/golden/store1"
CONTENTS = json.loads((GOLDEN / "contents.json").read_text())


@pytest.mark.parametrize("name", CONTENTS)
def test_a_released_store_has_the_sections_that_it_had(tmp_path, name):
    sections = {file: bytes.fromhex(text) for file, text in CONTENTS[name]["sections"].items()}
    paths = [tmp_path / name, tmp_path / f"{name}.index"]
    for path in paths:
        shutil.copy(GOLDEN / path.name, path)
    user, found = read_store(*(path.read_bytes() for path in paths))
    assert user == "u2" and {file: found[file] for file in sections} == sections
    with closing(Store(paths[0], user)) as store:
        names = store.manifest.names
        cache = store.cache_of(names)
        assert {file: cache.section(file) for file in sections} == sections
        assert [file for file, _ in store.gaps(names)] == CONTENTS[name]["lacking"]
