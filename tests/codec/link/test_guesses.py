"""Which files a receiver reads ahead, from the names that its clients have taken."""

import random

import pytest

from codec.link._protocol.messages import Urgency
from codec.link._protocol.series import Numbering
from codec.link._receiver.read_ahead import Guesser, wants_of


class Client:
    def __init__(self, names, depth=3):
        self.numbering = Numbering(sorted(names))
        self.guesser = Guesser(depth)

    def takes(self, *names):
        """The wants after these requests."""
        for name in names:
            self.guesser.took(name, self.numbering.places_of(name), now=0)
        return wants_of(self.guesser.guesses())


def ahead(*names):
    return dict.fromkeys(names, Urgency.LATER) | {names[0]: Urgency.NEXT}


NAMINGS = {
    "ffmpeg's HLS": lambda rate, n: f"film 2/{('low', 'high')[rate]}{n}.ts",
    "padded": lambda rate, n: f"film/v{rate}/{n:03}.ts",
    "ffmpeg's DASH": lambda rate, n: f"film/chunk-stream{rate}-{n + 1:05}.m4s",
    "the number first": lambda rate, n: f"film/seg-{n + 1}-v{rate}-a1.mp4",
    "by start time": lambda rate, n: f"film/{(480, 720)[rate]}p_t{n * 96_256 + n % 3}.m4s",
    "Apple's": lambda rate, n: f"gear{rate}/fileSequence{n}.ts",
    "Wowza's": lambda rate, n: f"media_w1404_b{(800_000, 2_000_000)[rate]}_{n}.ts",
    "a time and an index": lambda rate, n: f"film/v{rate}/seg_{1_700_000_000 + 4 * n}_{n}.ts",
    "an index and a duration": lambda rate, n: f"film/v{rate}_{n}_{3900 + n * 37 % 200}.ts",
    "the number in the folder": lambda rate, n: f"film/{(480, 720)[rate]}p/{n}/media.ts",
    "both in the folder": lambda rate, n: f"film/{n}-{4000 + n % 7}/{(480, 720)[rate]}p.ts",
}


@pytest.mark.parametrize("naming", NAMINGS.values(), ids=NAMINGS)
def test_it_follows_the_usual_namings_across_a_switch_of_rate_and_a_seek(naming):
    client = Client([naming(rate, number) for rate in (0, 1) for number in range(40)])

    def names(rate, *numbers):
        return [naming(rate, number) for number in numbers]

    assert client.takes(*names(0, *range(9))) == ahead(*names(0, 9, 10, 11))
    for rate, number in (1, 9), (1, 30), (0, 20):
        assert client.takes(naming(rate, number))[naming(rate, number + 1)] is Urgency.NEXT
        wants = client.takes(naming(rate, number + 1))
        assert wants.items() >= ahead(*names(rate, number + 2, number + 3, number + 4)).items()


@pytest.mark.parametrize("naming", NAMINGS.values(), ids=NAMINGS)
@pytest.mark.parametrize(("rate", "number"), [(1, 9), (0, 30)], ids=["switch", "seek"])
def test_what_a_player_has_left_is_no_longer_wanted(naming, rate, number):
    client = Client([naming(rate, number) for rate in (0, 1) for number in range(40)])
    client.takes(*(naming(0, number) for number in range(9)))
    assert client.takes(naming(rate, number)) == {naming(rate, number + 1): Urgency.NEXT}
    assert client.takes(naming(0, 9))[naming(0, 10)] is Urgency.NEXT


def test_audio_is_followed_beside_video_to_the_end():
    client = Client([f"{kind}{number}.m4s" for kind in "av" for number in range(8)])
    wants = client.takes(*(f"{kind}{number}.m4s" for number in range(6) for kind in "va"))
    assert wants == ahead("a6.m4s", "a7.m4s") | ahead("v6.m4s", "v7.m4s")
    assert client.takes("v6.m4s", "a6.m4s", "v7.m4s", "a7.m4s") == {}


def test_a_playlist_makes_the_second_segment_urgent():
    names = ["index.m3u8", *(f"{number}.ts" for number in range(9))]
    assert Client(names).takes("0.ts") == {"1.ts": Urgency.LATER}
    assert Client(names).takes("index.m3u8", "0.ts") == {"1.ts": Urgency.NEXT}
    assert Client(names).takes("index.m3u8", "4.ts") == {}


def test_a_client_that_has_stopped_is_given_up():
    client = Client([f"{number}.ts" for number in range(9)])
    assert client.takes("0.ts", "1.ts", "1.ts") == ahead("2.ts", "3.ts", "4.ts")
    client.guesser.expire(now=61)
    assert client.takes() == {}


def test_a_folder_without_a_namesake_is_passed_over():
    names = ["1/media.ts", "2/media.ts", "3/other.ts", "4/media.ts", "5/media.ts", "x/media.ts"]
    (place,) = Numbering(names).places_of("2/media.ts")
    assert place.series.names == ["1/media.ts", "2/media.ts", "4/media.ts", "5/media.ts"]


def test_numbered_files_stay_within_their_folder():
    numbering = Numbering(["a/1", "a/2", "a/2x/3", "a/3", "a0/4", "b/1", "b/2"])
    assert [list(s.series.names) for s in numbering.places_of("a/2")] == [["a/1", "a/2", "a/3"]]
    assert numbering.places_of("b/1") == numbering.places_of("a/2x/3") == []


@pytest.mark.parametrize("files", [10, 30, 1000])
def test_a_client_that_jumps_at_random_soon_causes_no_guesses(files):
    names = [f"{number}.bin" for number in range(files)]
    client = Client(names)
    rng = random.Random(files)
    guessed = [bool(client.takes(rng.choice(names))) for _ in range(1000)]
    assert sum(guessed[100:]) <= 0.05 * 900
