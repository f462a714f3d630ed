import numpy as np
import pytest

from codec._learning.habits import Habits
from codec._learning.titles import NO_SERIES, Titles, places_of


@pytest.mark.parametrize(
    ("first", "second", "other"),
    [
        ("t12/7", "t12/8", "t13/7"),
        ("film3/seg007.m4s", "film3/seg008.m4s", "film4/seg007.m4s"),
        ("film3-7.mp4", "film3-8.mp4", "film4-7.mp4"),
        ("a/720p/s7.ts", "a/720p/s8.ts", "a/1080p/s7.ts"),
        ("a/seg-7-v1-a1.ts", "a/seg-8-v1-a1.ts", "a/seg-7-v2-a1.ts"),
        ("a/7_1080p.ts", "a/8_1080p.ts", "a/7_720p.ts"),
        ("a/7/video.mp4", "a/8/video.mp4", "a/7/audio.mp4"),
        ("disk2.iso//7", "disk2.iso//8", "disk3.iso//7"),
        ("é\n/7.ts?v=1", "é\n/8.ts?v=1", "é\n/7.ts?v=2"),
    ],
)
def test_a_name_gives_its_series_and_its_number(first, second, other):
    series, numbers = places_of([first, second, other])
    assert series[0] == series[1] != series[2] and numbers[:2].tolist() == [7, 8]


def test_a_name_with_no_number_or_a_huge_one_is_in_no_series():
    assert places_of(["index.m3u8", "a.mp4", "", "9" * 40]).series.tolist() == [NO_SERIES] * 4
    assert len(places_of([]).series) == 0


def titles_after(names, slots, counts=None):
    """The number of titles, once these slots of (user, file) have been seen."""
    files = np.arange(len(names))
    titles = Titles()
    titles.grow_to(len(names))
    titles.set_places(files, places_of(names))
    counts = np.zeros(len(names)) if counts is None else np.array(counts, float)
    titles.regroup(files, counts)
    habits = Habits()
    for slot in slots:
        users, asked = np.array(slot).T.copy()
        habits.note_slot(asked, users, np.ones_like(asked), titles)
    titles.regroup(files, counts)
    return titles.count


def test_a_series_is_a_title_while_viewers_go_in_order_even_if_two_share_a_user():
    names = [f"film/{9000 * number}.m4s" for number in range(60)]
    in_turns = [[(0, step // 2 + 20 * (step % 2))] for step in range(80)]
    assert titles_after(names, in_turns) == 1
    assert titles_after(names, [[(user, 7 * user)] for user in range(8)]) == 1


@pytest.mark.parametrize("exponent", [0, 1.2])
def test_numbered_files_that_are_taken_at_random_stand_alone(exponent):
    rng = np.random.default_rng(0)
    weights = np.arange(1.0, 31) ** -exponent
    slots = [[(0, rng.choice(30, p=weights / weights.sum()))] for _ in range(20)]
    assert titles_after([f"photo{number}.jpg" for number in range(30)], slots) == 30


def test_uneven_counts_split_a_series_and_a_long_one_is_cut():
    names = [f"{number}.ts" for number in range(5000)]
    assert titles_after(names[:9], [], counts=[0, 0, 50, 0, 0, 0, 9, 0, 0]) == 9
    assert titles_after(names[:9], [], counts=[9, 9, 8, 8, 7, 7, 6, 6, 5]) == 1
    assert titles_after(names, []) == 2
