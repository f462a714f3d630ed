import math

import pytest

from sim.cli._terminal import TimeLeft


def announced(seconds_of_slot, slots):
    """Each announcement over the true time left, for those that are a second or more."""
    finishes = []
    for slot in range(1, slots + 1):
        finishes.append((finishes[-1] if finishes else 0) + seconds_of_slot(slot))
    estimate = TimeLeft(0, 0)
    ratios = []
    for slot, now in enumerate(finishes, 1):
        estimate.note(now, slot / slots)
        if (seconds := estimate.seconds()) is not None and finishes[-1] - now >= 1:
            ratios.append(seconds / (finishes[-1] - now))
    return ratios


@pytest.mark.parametrize(
    ("seconds_of_slot", "slots"),
    [
        (lambda slot: 20 if slot == 1 else 8 if slot == 2 else 0.2, 60),  # Kernels compile.
        (lambda slot: 0.01 + 15 / (slot + 5), 1800),  # A policy thinks less and less often.
        (lambda slot: 0.1 + 0.05 * math.sin(slot), 5000),
    ],
)
def test_the_time_left_is_told_only_when_it_is_about_right(seconds_of_slot, slots):
    ratios = announced(seconds_of_slot, slots)
    assert len(ratios) > slots / 2 and min(ratios) > 0.5 and max(ratios) < 3


def test_the_first_seconds_tell_nothing():
    assert max(announced(lambda slot: 0.01 if slot < 150 else 0.0015, 7200)) < 2


def test_a_steady_run_is_told_its_time_early():
    assert len(announced(lambda _: 1, 1000)) >= 990
