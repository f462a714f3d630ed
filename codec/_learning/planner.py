"""Choosing the plan for the memory: when to look for a better one, and whether it is worth it.

A review tries the plan's neighbours on the record. Those changes lose nothing at once. A new design
loses every section, so it is sought more seldom, and must repay those sections.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._placement.designed.design import Design
from .._types import Flags, Ints
from ..limits import MAX_USERS
from .proposal import History, proposal
from .ranking import PLAIN_RANKING, RANKINGS
from .trial import Plan, Record, RecordedSlot, Trial

# A review is due when the recorded bytes have grown by this fraction, within these many requests.
_REVIEW_GROWTH = 0.1
_FEWEST_REQUESTS = 16
_MOST_REQUESTS = 1 << 14
_DESIGN_GROWTH = 0.3
# In a trial, a slot counts half after this fraction of the recorded bytes.
_TRIAL_HALF_LIFE = 0.25
_HALF_LIVES_RECORDED = 8
# The ranked bytes are expected to grow twice more as they did in the second half of the record.
_MOST_GROWTH = 2
_GROWTHS_AHEAD = 2
_FRACTIONS = (0, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1)
# A change must promise to save this fraction of what is sent.
_LEAST_SAVING = 0.003
_DESIGN_SAVING = 0.03
# A new design must repay, within the learner's age, what the lost sections would have saved in so
# many such ages. They stay of use for long, while a forecast of savings does not.
_AGES_OF_A_SECTION = 2
# A saving counts less so many standard errors. With that, two viewings alone change nothing.
_DOUBT = 1.5
# A first design loses no section, so it needs less evidence.
_FIRST_DESIGN_DOUBT = 0.5
_FIRST_DESIGN_SAVING = 0.02
_FIRST_WHOLE_FRACTION = 0.25
# For the quota it is 1 plus this, over the root of the number of viewings.
_QUOTA_DOUBT = 8
_ENOUGH_OF_THE_BEST = 0.7
# The first own rooms together have so many times the memory.
_FIRST_OWN_ROOMS = 3
# A part of each file is no better than some whole files, unless XOR saves this fraction.
_LEAST_XOR_SAVING = 0.3
# The traffic may have changed if users' own repeats outweigh it by this fraction of the memory.
# It has if another plan would have sent only this fraction since then.
_REPEATED_FRACTION = 1 / 16
_FEWEST_REPEATS = 8
_WEIGHT_OF_THE_REST = 3
_SENT_IF_CHANGED = 0.5
# Spare seats cost little, and a new design costs every section. So a full house plans for this many
# times its users. Those who come in the first few slots show no growth, and get fewer spare seats.
_USERS_GROWTH = 2
_FIRST_USERS_GROWTH = 1.2
_FIRST_SLOTS = 4


class Situation(NamedTuple):
    """What a review must know besides the record.

    Attributes:
        library_bytes: infinite if requests bring new files to light.
        whole_bytes: those of the files that are whole now.
        history: is called only if a design is sought, since it takes time for every file.
    """

    library_bytes: float
    whole_bytes: int
    fills_ahead: bool
    has_own_rooms: bool
    history: Callable[[], History]


class _OwnRepeats:
    """Notices when most of what is sent are files that their users have had shortly before.

    Attributes:
        since: the clock when that began.
    """

    def __init__(self, memory: int) -> None:
        self.since = 0
        self._lead_bytes = 0
        self._lead_requests = 0
        self._enough_bytes = _REPEATED_FRACTION * memory

    def note_slot(self, sizes: Ints, is_repeat: Flags, clock: int) -> None:
        if not self._lead_bytes:
            self.since = clock
        weights = np.where(is_repeat, 1, -_WEIGHT_OF_THE_REST)
        self._lead_bytes += int(weights @ sizes)
        self._lead_requests += int(weights.sum())
        if self._lead_bytes <= 0 or self._lead_requests <= 0:
            self._lead_bytes = 0
            self._lead_requests = 0

    @property
    def outweigh_the_rest(self) -> bool:
        return self._lead_bytes > self._enough_bytes and self._lead_requests >= _FEWEST_REPEATS

    def wait_for_more(self) -> None:
        self._enough_bytes = 2 * self._lead_bytes


class Planner:
    """Keeps the record, and changes the plan on its evidence.

    Args:
        design: a design to keep to, or None for any.
        may_code: if false, the plan never has a design.

    Attributes:
        plan: the one in force.
        users: how many users to plan for.
        seen_users: one more than the highest number of a user that has made a request.
        own_distance: the longest reuse distance at which a user's own room has the file.
    """

    def __init__(
        self, memory: int, users: int, design: Design | None, symbol_bits: int, may_code: bool
    ) -> None:
        self._memory = memory
        self._design = design
        self._symbol_bits = symbol_bits
        self._may_code = may_code
        self.plan = Plan(whole_fraction=0, design=design) if design and may_code else Plan()
        self.users = users
        self.seen_users = 0
        self.own_distance = 0.0
        self._record = Record()
        self._slots = 0
        self._requests = 0  # Those since the last review.

        # Time goes in bytes requested. In the two ages, older requests count less.
        self._clock = 0
        self._age = 0.0
        self._record_age = 0.0
        self._review_at = 0.0
        self._design_at = 0.0

        self._repeats = _OwnRepeats(memory)

    def resume(
        self,
        design: Design | None,
        whole_bytes: int,
        section_bytes: int,
        heard_bytes: int,
        requested_bytes: float,
    ) -> Plan:
        """Take up the plan that some tiers show, after so many bytes were heard and requested."""
        used_bytes = whole_bytes + section_bytes
        own_fraction = 0.0
        if heard_bytes > self._memory:  # Then room that is free was left so on purpose.
            free_bytes = self._memory - used_bytes
            own_fraction = max(one for one in _FRACTIONS if one * self._memory <= free_bytes)
        whole_fraction = whole_bytes / used_bytes if section_bytes else 1
        self.plan = Plan(PLAIN_RANKING, own_fraction, whole_fraction, design)
        self._age = requested_bytes
        return self.plan

    def note_users(self, users: int) -> None:
        """Note that at least `users` users exist, and plan for more if that exceeds the plan."""
        self.seen_users = max(self.seen_users, users)
        if users > self.users:
            growth = _FIRST_USERS_GROWTH if self._slots < _FIRST_SLOTS else _USERS_GROWTH
            self.users = min(math.ceil(growth * users), MAX_USERS)
            self._review_at = 0
            self._design_at = 0

    def note_slot(self, slot: RecordedSlot, is_resent: Flags, kept: float) -> None:
        """Record a slot. `kept` is how much of an earlier request is still remembered.

        `is_resent` marks the requests that go on the link, and whose user was their file's last.
        """
        size = int(slot.sizes.sum())
        is_repeat = is_resent & (slot.reuse_distances <= self._memory)
        self._repeats.note_slot(slot.sizes, is_repeat, self._clock)
        self._slots += 1
        self._requests += len(slot.files)
        self._clock += size
        self._age = kept * self._age + size
        self._record_age = kept * self._record_age + size
        self._record.add(slot._replace(clock=self._clock), self.users)

    def is_due(self, has_own_rooms: bool) -> bool:
        if has_own_rooms and self._repeats.outweigh_the_rest:
            return True
        if self.plan.own_fraction and not has_own_rooms:
            return True
        has_grown = self._clock >= self._review_at or self._requests >= _MOST_REQUESTS
        return has_grown and self._requests >= min(self._slots // _FIRST_SLOTS, _FEWEST_REQUESTS)

    def review(self, situation: Situation) -> Plan:
        """Return the plan for the coming slots."""
        plan = self.plan
        if not situation.has_own_rooms:
            plan = plan._replace(own_fraction=0)
        elif self._repeats.outweigh_the_rest:
            self._forget_if_traffic_has_changed()
        self._requests = 0
        self._review_at = self._clock + _REVIEW_GROWTH * self._record_age
        self._record.keep_since(
            self._clock - _HALF_LIVES_RECORDED * _TRIAL_HALF_LIFE * self._record_age
        )
        trial = self._trial(self._record.slots, self._record.slots[-1].ranked_bytes)
        if situation.has_own_rooms:
            is_filling = trial.ranked_bytes <= self._memory < situation.library_bytes
            with_own_room = _with_first_own_room if is_filling else _with_best_own_room
            plan = with_own_room(trial, plan)
        plan = _with_best_quota(trial, _with_best_ranking(trial, plan))
        needs_room = trial.ranked_bytes > plan.shared_bytes(self._memory)
        if self._may_code and needs_room and self._clock >= self._design_at:
            self._design_at = self._clock + _DESIGN_GROWTH * min(self._age, self._clock)
            plan = self._with_best_design(trial, plan, situation)
        self.plan = plan
        self.own_distance = trial.own_distance(plan)
        return plan

    def _forget_if_traffic_has_changed(self) -> None:
        slots = self._record.since(self._repeats.since)
        trial = self._trial(slots, slots[-1].ranked_bytes)
        best = _with_best_own_room(trial, self.plan)
        if trial.sent(best) < _SENT_IF_CHANGED * trial.sent(self.plan):
            self._record.keep_since(self._repeats.since)
            self._record_age = self._clock - self._repeats.since
            self._repeats = _OwnRepeats(self._memory)
        else:
            self._repeats.wait_for_more()

    def _trial(self, slots: list[RecordedSlot], ranked_bytes: float) -> Trial:
        half_life = _TRIAL_HALF_LIFE * self._record_age
        return Trial(
            slots, half_life, self._memory, int(ranked_bytes), self.users, self._symbol_bits
        )

    def _growth(self) -> float:
        """The factor by which the ranked bytes have grown in the second half of the record."""
        halfway = self._record.since(self._clock - self._record_age / 2)[0]
        growth = self._record.slots[-1].ranked_bytes / halfway.ranked_bytes
        return min(max(1, growth), _MOST_GROWTH)

    def _with_best_design(self, present: Trial, plan: Plan, situation: Situation) -> Plan:
        expected_bytes = present.ranked_bytes * self._growth() ** _GROWTHS_AHEAD
        ranked_bytes = min(expected_bytes, situation.library_bytes)
        future = self._trial(self._record.slots, ranked_bytes)
        future.anticipate()
        has_all_users = self.seen_users == self.users
        proposed = proposal(future, plan, self._design, situation.history(), has_all_users)
        if proposed is None:
            return plan
        proposed = _with_best_quota(future, proposed)
        if self._design is not None and plan.design != self._design:  # It has been resumed.
            return proposed
        if future.xor_saving(proposed) < _LEAST_XOR_SAVING:
            return plan
        if plan.design is None:
            return _with_first_design(future, plan, proposed, situation.fills_ahead)
        if proposed.design == plan.design:
            return _best(present, plan, [proposed])
        saving = future.sure_saving(plan, proposed)
        # Growth is too unsure to count on, unless the library's end is in sight.
        if ranked_bytes < situation.library_bytes / 2:
            saving = min(saving, present.sure_saving(plan, proposed))
        saved = (saving - _DESIGN_SAVING * present.sent(plan)) * self._age
        lost = present.start_cost(proposed, situation.whole_bytes, _AGES_OF_A_SECTION * self._age)
        return proposed if saved > lost else plan


def _with_first_design(trial: Trial, plan: Plan, proposed: Plan, fills_ahead: bool) -> Plan:
    saving = trial.sure_saving(plan, proposed, _FIRST_DESIGN_DOUBT)
    if saving < _FIRST_DESIGN_SAVING * trial.sent(plan):
        return plan
    if fills_ahead:
        return proposed
    # A whole file can be cut down later for nothing, and a section cannot grow.
    return proposed._replace(whole_fraction=max(proposed.whole_fraction, _FIRST_WHOLE_FRACTION))


def _with_best_own_room(trial: Trial, plan: Plan) -> Plan:
    others = [plan._replace(own_fraction=one) for one in _nearest_first(plan.own_fraction)]
    others.append(plan._replace(own_fraction=0, ranking=PLAIN_RANKING))
    return _best(trial, plan, others, _DOUBT, enough=1)


def _with_first_own_room(trial: Trial, plan: Plan) -> Plan:
    """While all that has been heard still fits, no trial can show what own rooms are worth.

    Yet they would be emptied as the caches fill. So they are spared if most repeats are users' own.
    """
    fraction = min(_FIRST_OWN_ROOMS / trial.user_count, 1 / 2)
    is_local = trial.own_repeat_fraction() > 1 / 2 + 1 / trial.user_count
    return plan._replace(own_fraction=fraction if is_local else 0)


def _with_best_ranking(trial: Trial, plan: Plan) -> Plan:
    return _best(trial, plan, [plan._replace(ranking=one) for one in range(RANKINGS)], _DOUBT)


def _with_best_quota(trial: Trial, plan: Plan) -> Plan:
    if plan.design is None:
        return plan
    others = [plan._replace(whole_fraction=one) for one in _nearest_first(plan.whole_fraction)]
    # A few viewings may all have been of the hottest titles, and their error does not show that.
    return _best(trial, plan, others, doubt=1 + _QUOTA_DOUBT / math.sqrt(trial.viewings))


def _nearest_first(fraction: float) -> list[float]:
    return sorted(_FRACTIONS, key=lambda other: abs(other - fraction))


def _best(
    trial: Trial,
    plan: Plan,
    others: list[Plan],
    doubt: float = 1,
    enough: float = _ENOUGH_OF_THE_BEST,
) -> Plan:
    """Return the first of `others` that saves about as much as any, or `plan` if none surely saves.

    A smaller change drops less, and is the better guess if the load comes and goes.
    """
    sent = trial.sent(plan)
    better = [one for one in others if trial.sure_saving(plan, one, doubt) > _LEAST_SAVING * sent]
    if not better:
        return plan
    enough = enough * (sent - min(map(trial.sent, better)))
    return next(one for one in better if sent - trial.sent(one) >= enough)
