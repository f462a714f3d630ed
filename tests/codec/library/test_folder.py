from itertools import permutations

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


def test_links_are_followed_unless_they_give_a_folder_countless_names(tmp_path, monkeypatch):
    write_folder(tmp_path, {f"{number}/file": b"x" for number in range(4)})
    for one, other in permutations(range(4), 2):
        (tmp_path / f"{one}/to{other}").symlink_to(f"../{other}")
    assert len(codec.Library.open(tmp_path).names) == 4 * (1 + 3 + 6 + 6)
    monkeypatch.setattr("codec._library.folder._MOST_NAMES_OF_A_FOLDER", 10)
    with pytest.raises(codec.InputError, match="more than 10 names"):
        codec.Library.open(tmp_path)
