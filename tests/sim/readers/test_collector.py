import gzip

import pytest

import codec


def log(*events):
    return "".join(
        f'h - - [01/Jan/2025:00:00:0{t} +0000] "GET {u} HTTP/1.1" 200 1\n' for t, u in events
    )


def test_rotated_logs_are_one_trace_in_any_order(saved, replayed, tmp_path):
    paths = [
        saved(log((3, "/d"), (4, "/e")), "access.log"),
        saved("", "access.log.1"),
        saved(gzip.compress(log((1, "/a"), (2, "/b"), (3, "/c")).encode()), "access.log.2.gz"),
    ]
    expected = ["/a", "/b", "/c", "/d", "/e"]
    assert replayed(paths) == replayed(paths[::-1]) == replayed([tmp_path / "access*"]) == expected


def test_files_with_no_times_are_joined_as_given(saved, replayed):
    one = saved("a\n" * 40_000 + "\xe9\n", "1")
    two = saved(b"b\n" * 40_000 + b"\xe9\n", "2")
    assert replayed([two, one])[39_999:40_002] == ["b", "é", "a"]
    for paths, cause in (
        ([one, one], "only once"),
        ([one, saved(log((1, "/")))], "different formats"),
    ):
        with pytest.raises(codec.InputError, match=cause):
            replayed(paths)
