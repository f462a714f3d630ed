import re

import pytest

from sim._online.verdict import verdict_on


def figures(rate, placed=0):
    return {"mean_rate": rate, "placement_bytes": placed}


@pytest.mark.parametrize(
    ("policies", "words"),
    [
        ({"a": figures(6, 50_000), "lfu": figures(8, 9000)}, "25% less .* repays after 21 slots"),
        ({"a": figures(6, 10), "lfu": figures(8, 10)}, "ahead at once"),
        ({"a": figures(7.99), "lfu": figures(8), "oracle": figures(1)}, "does not pay here: lfu"),
        ({"a": figures(7), "lfu": figures(8), "lru": figures(6)}, "does not pay here: lru"),
        ({"a": figures(7)}, "Add the policy lfu"),
        ({"lfu": figures(7)}, "Add the policy designed"),
    ],
)
def test_the_verdict_follows_from_the_figures(policies, words):
    assert re.search(words, verdict_on(policies, uncoded=["lfu", "lru"], mean_size=1024))
