import pytest

import codec
from tests.support import write_folder

NAMES = (".DS_Store", ".git/a", "b.tmp", "d/.hidden", "d/e.tmp", "d/f", "g")


@pytest.mark.parametrize(
    ("exclude", "gone"),
    [
        ((), []),
        (".*", [".DS_Store", ".git/a", "d/.hidden"]),
        ([".git/", "*.tmp"], [".git/a", "b.tmp", "d/e.tmp"]),
        (["./d/*", "g/"], ["d/.hidden", "d/e.tmp", "d/f"]),
    ],
)
def test_exclude_matches_names_and_paths(tmp_path, exclude, gone):
    library = codec.Library.open(
        write_folder(tmp_path, dict.fromkeys(NAMES, b"x")), exclude=exclude
    )
    assert sorted(set(NAMES) - set(library.names)) == gone
