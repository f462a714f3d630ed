"""What to do on a log's evidence, in a few sentences that each follow from the figures."""

from collections.abc import Sequence

from codec import format_size

from .._report.text import counted, listed
from .replay_window import Comparison, Window

# A smaller saving is not worth new receivers and a link that can multicast.
_LEAST_SAVING = 0.05
_BEARABLE_SECONDS = 60
# Where a reason for no saving starts to hold.
_FEW_USERS = 8
_MOSTLY = 0.5
_NAMES = {"coded": "coding", "lfu": "LFU", "lru": "each user's own LRU cache"}
_NOT_COUNTED = (
    "Every byte from empty caches is not counted in these runs, which an earlier release stored; "
    "--force runs them again."
)


def verdict_on_windows(windows: Sequence[Window]) -> str:
    """The verdict for one number of users and one memory. `windows` has the shortest first."""
    lead = _lead(windows)
    sentences = [_opening(lead), _at_the_peak(lead), _from_empty(lead)]
    if reasons := _reasons(lead):
        sentences.append(f"Coding is held back because {'; and '.join(reasons)}.")
    return " ".join([*sentences, *_longer_wait(windows, lead), *_caveats(lead)])


def _pays(answer: Comparison | None) -> bool:
    return answer is not None and answer.saving >= _LEAST_SAVING


def _wins(window: Window) -> tuple[bool, bool]:
    """Where coding pays, as a key by which a saving with every byte counted comes first."""
    return _pays(window.from_empty), _pays(window.peak)


def _merit(window: Window) -> tuple[tuple[bool, bool], float]:
    saving = window.peak.saving
    if window.from_empty is not None and _pays(window.from_empty):
        saving = window.from_empty.saving
    return _wins(window), round(saving, 2)


def _where_coding_pays(windows: Sequence[Window]) -> list[Window]:
    return [window for window in windows if _pays(window.peak) or _pays(window.from_empty)]


def _lead(windows: Sequence[Window]) -> Window:
    """The window that the verdict is about: the shortest bearable wait in which coding pays.

    If it pays in none, that is the longest bearable one, which gives it the most users at once.
    """
    bearable = [window for window in windows if window.seconds <= _BEARABLE_SECONDS]
    if not bearable:
        return windows[0]
    return max(_where_coding_pays(bearable), key=_wins, default=bearable[-1])


def _plain_winner(answer: Comparison) -> str:
    return "lru" if answer.sent["lru"] <= answer.sent["lfu"] else "lfu"


def _opening(window: Window) -> str:
    def advice(answer: Comparison) -> str:
        if _pays(answer):
            return f"code with a window of {window.wait}"
        return f"use {_NAMES[_plain_winner(answer)]}"

    from_empty = window.from_empty
    if window.seconds > _BEARABLE_SECONDS and _where_coding_pays([window]):
        plain = _NAMES[_plain_winner(from_empty or window.peak)]
        return f"Use {plain}, unless requests may wait {window.wait}; no shorter wait was tried."
    text = advice(window.peak)
    if from_empty is None or advice(from_empty) != text:
        text += " if the caches can be filled at a quieter time"
        if from_empty is not None:
            text += f"; otherwise {advice(from_empty)}"
    return f"{text[0].upper()}{text[1:]}."


def _comparison(answer: Comparison, window: Window) -> str:
    """A clause that names the winner, and gives what it and the others send."""

    def fraction(name: str) -> str:
        return f"{answer.sent[name] / max(1, window.requested_bytes):.1%}"

    plain = _plain_winner(answer)
    winner = "coded" if answer.sent["coded"] < answer.sent[plain] else plain
    others = sorted((name for name in _NAMES if name != winner), key=answer.sent.__getitem__)
    tied = [_NAMES[name] for name in others if answer.sent[name] == answer.sent[winner]]
    behind = [f"{fraction(name)} for {_NAMES[name]}" for name in others[len(tied) :]]
    text = f"{_NAMES[winner]} wins"
    if winner == "coded":
        over = " over the same caches without XOR" if answer.baseline == "no_xor" else ""
        if _pays(answer):
            text += f" and saves {answer.saving:.0%}{over}"
        else:
            text += f" but saves under {_LEAST_SAVING:.0%}{over}"
    text += f": it sends {fraction(winner)} of the bytes requested"
    if tied:
        text += f", the same as {listed(tied)}"
    return f"{text}, against {listed(behind)}" if behind else text


def _at_the_peak(window: Window) -> str:
    text = f"At the peak, with a wait of {window.wait}, {_comparison(window.peak, window)}"
    coded = window.figures["coded_shared_placement_bytes"]
    lfu = window.figures["lfu_shared_placement_bytes"]
    left_out = "that leaves out filling the caches"
    if coded is None:
        return f"{text}; {left_out}."
    return f"{text}; {left_out}, {format_size(coded)} for coding and {format_size(lfu)} for LFU."


def _from_empty(window: Window) -> str:
    if window.from_empty is None:
        return _NOT_COUNTED
    return f"With every byte counted from empty caches, {_comparison(window.from_empty, window)}."


def _reasons(window: Window) -> list[str]:
    """Why coding does not pay, as far as the log itself shows."""
    traffic = window.traffic()
    requested = max(1, window.requested_bytes)
    if _pays(window.peak):
        if window.from_empty is None or _pays(window.from_empty):
            return []
        if traffic.first_bytes < _MOSTLY * window.from_empty.sent["coded"]:
            return []
        fraction = traffic.first_bytes / requested
        return [f"first requests are {fraction:.0%} of the bytes, and empty caches need them whole"]

    sent = window.peak.sent
    reasons = []
    if traffic.users_at_once < _FEW_USERS:
        asking = f"{traffic.users_at_once:.1f} in a window that has any"
        reasons.append(f"too few users ask at once ({asking})")
    if traffic.new_bytes >= _MOSTLY * max(1, min(sent.values())):
        reasons.append(
            f"most bytes sent are first requests ({traffic.new_bytes / requested:.0%} of those "
            "requested), which no cache can hold (try --catalog, if the files are known beforehand)"
        )
    is_uneven = traffic.users_at_once * traffic.largest_bytes >= 2 * requested
    if is_uneven and traffic.largest_bytes >= _MOSTLY * sent["lfu"]:
        reasons.append(
            f"a few large files dominate (each window's largest is "
            f"{traffic.largest_bytes / requested:.0%} of its bytes), and an XOR is as long as its "
            "longest part"
        )
    return reasons


def _longer_wait(windows: Sequence[Window], lead: Window) -> list[str]:
    """A sentence on the longer wait that suits coding best, if that beats the lead."""
    longer = [window for window in windows if window.seconds > lead.seconds]
    best = max(_where_coding_pays(longer), key=_merit, default=lead)
    if _merit(best) <= _merit(lead):
        return []

    def effect(answer: Comparison) -> str:
        if round(answer.saving, 2) >= 0:
            return f"saves {abs(answer.saving):.0%}"
        return f"sends {-answer.saving:.0%} more than {_NAMES[_plain_winner(answer)]}"

    text = f"If requests may wait {best.wait}, coding {effect(best.peak)} at the peak"
    if best.from_empty is not None:
        text += f", and {effect(best.from_empty)} with every byte counted"
    return [f"{text}."]


def _caveats(window: Window) -> list[str]:
    """Sentences on what was not tried or not known, and could change the answer."""
    config = window.config
    cut = config.windows
    assert cut is not None
    caveats = []
    if not isinstance(config.design, str) and not (_pays(window.peak) and _pays(window.from_empty)):
        caveats.append(
            f"Only the design {config.design.name} was tried; --design auto chooses one."
        )
    if cut.history is None and cut.existing > len(cut.users):
        caveats.append(
            f"The catalog's {cut.existing:,} files are more than "
            f"{counted(len(cut.users), 'request')} can teach, so at the peak LFU would gain from "
            "an earlier period's counts; give them with --popularity."
        )
    if config.workload.clients is None:
        caveats.append(
            "The log names no clients, so its requests went to users at random; real clients may "
            "give another figure."
        )
    return caveats
