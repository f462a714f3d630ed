"""The rules for following a manifest hold in whatever order things happen."""

import itertools
import random
from collections import Counter, deque

import pytest

from codec.link._protocol.following import Following, Step
from codec.link._protocol.messages import Change, Dates


class Manifest:
    """A manifest with one file. Its date is the text of the latest `Dates`."""

    def __init__(self, manifest_id, date=None):
        self.id = manifest_id
        self.date = date

    def take_dates(self, dates):
        assert dates.manifest == self.id
        self.date = dates.rows

    def forget_dates(self):
        self.date = None


class World:
    """A server, a session, a store and some broadcasts, each of which moves when it is told to."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.numbers = map(str, itertools.count())
        self.manifest_id, self.date, self.unsettled = next(self.numbers), "first", []
        self.on_the_way = deque()
        self.is_connected = False
        self.store = self.rng.choice([None, Manifest("earlier"), Manifest(self.manifest_id)])
        self.wakings = 0
        self.following = Following(self.store, self.wake)
        self.working = None
        self.broadcasts = []  # Each with its announcement, and the id that it is encoded under.
        self.listens_under = None
        self.seen = Counter()

    def wake(self):
        self.wakings += 1

    def send(self, method, *arguments):
        if self.is_connected:
            self.on_the_way.append((method, *arguments))

    def greet(self):
        self.send(self.following.note_dates, Dates(self.manifest_id, self.date))
        self.send(self.following.note_hello, self.manifest_id)

    def connect(self):
        if not self.is_connected:
            self.is_connected = True
            self.send(self.following.note_unsettled, self.unsettled)
            self.greet()

    def disconnect(self):
        self.is_connected = False
        self.listens_under = None
        self.on_the_way.clear()
        self.following.note_session_ended()

    def replace_manifest(self):
        self.manifest_id = next(self.numbers)
        self.greet()

    def change_manifest(self):
        before, self.manifest_id = self.manifest_id, next(self.numbers)
        if self.rng.random() < 0.5:
            self.touch()
        self.send(self.following.note_change, Change(self.manifest_id, before))

    def touch(self):
        self.date = next(self.numbers)
        self.send(self.following.note_dates, Dates(self.manifest_id, self.date))

    def unsettle(self):
        self.unsettled = self.rng.sample("abcd", self.rng.randrange(3))
        self.send(self.note_unsettled, self.unsettled, self.manifest_id)

    def note_unsettled(self, names, manifest_id):
        before = set(self.following.unsettled)
        self.following.note_unsettled(names)
        assert self.following.unsettled >= set(names)
        if self.following.current is None or self.following.current.id != manifest_id:
            assert self.following.unsettled >= before

    def broadcast(self):
        self.send(self.start, self.manifest_id)

    def start(self, manifest_id):
        self.broadcasts.append((self.following.begin_reading(), manifest_id))

    def deliver(self):
        if self.on_the_way:
            method, *arguments = self.on_the_way.popleft()
            method(*arguments)

    def decode(self):
        ready = [one for one in self.broadcasts if not self.following.is_worth_awaiting(one[0])]
        if ready:
            self.broadcasts.remove(chosen := self.rng.choice(ready))
            announcement, manifest_id = chosen
            assert announcement.id == manifest_id
            self.seen["decoded" if announcement.is_stored else "given up"] += 1
            self.following.end_reading(announcement)

    def begin_step(self):
        if self.working is not None or (due := self.following.next_step()) is None:
            return
        step, announcement = self.working = due
        if step is Step.APPLY_CHANGE:
            assert self.following.current.id == announcement.change.difference
        if step is Step.UPDATE_STORE and announcement.change is not None:
            assert self.store is self.following.current
            waiting = [one for one, _ in self.broadcasts if one.manifest is self.store]
            assert not [one for one in waiting if one is self.following._shown]

    def finish_step(self):
        if self.working is None:
            return
        step, announcement = self.working
        self.working = None
        self.seen[step] += 1
        if step is Step.FETCH:
            is_stored = self.store is not None and self.store.id == announcement.id
            manifest = self.store if is_stored else Manifest(announcement.id)
            self.following.note_manifest(announcement, manifest)
        elif step is Step.APPLY_CHANGE:
            manifest = Manifest(announcement.id, self.following.current.date)
            self.following.note_manifest(announcement, manifest)
        elif step is Step.UPDATE_STORE:
            self.store = announcement.manifest
            self.following.note_stored(announcement)
            if announcement.change is not None and not announcement.is_void:
                self.listens_under = announcement.id
        else:
            self.listens_under = announcement.id
            self.following.note_listening(announcement)

    def fail_step(self):
        if self.working is not None:
            failed, self.working = self.working, None
            if self.following.note_failure(*failed):
                self.seen["ended"] += 1
                self.disconnect()

    def take_too_long(self):
        if self.working is not None and self.working[0] is Step.UPDATE_STORE:
            self.following.note_overdue()

    def awaited(self):
        """All that anyone may be waiting for."""
        following = self.following
        announcements = [following.latest, *(one for one, _ in self.broadcasts)]
        return {
            "step": self.working is None and following.next_step() is not None,
            "in step": following.is_in_step,
            "caught up": not following.is_store_catching_up,
        } | {one: not following.is_worth_awaiting(one) for one in announcements}

    def do(self, action):
        before, wakings, was_working = self.awaited(), self.wakings, self.working
        action()
        if self.wakings == wakings:  # Nothing may have come true with nobody woken.
            come_true = {key for key, is_so in self.awaited().items() if is_so > before.get(key, 1)}
            assert come_true <= ({"step"} if was_working else set())


@pytest.mark.parametrize("seeds", [range(start, start + 100) for start in range(0, 400, 100)])
def test_any_order_of_events_ends_with_the_servers_manifest_shown_and_stored(seeds):
    seen = Counter()
    for seed in seeds:
        world = World(seed)
        progress = [world.deliver, world.decode, world.begin_step, world.finish_step, world.connect]
        news = [world.change_manifest, world.broadcast, world.touch, world.unsettle]
        faults = [world.disconnect, world.replace_manifest, world.fail_step, world.take_too_long]
        for _ in range(150):
            world.do(world.rng.choice(progress * 8 + news * 3 + faults))
        for action in progress * 200:
            world.do(action)
        following = world.following
        assert following.next_step() is None and world.broadcasts == []
        assert following.current is world.store and following.is_in_step
        assert following.current.id == world.listens_under == world.manifest_id
        assert following.current.date == world.date
        assert following.unsettled == set(world.unsettled)
        assert not following.is_outdated(world.store) and not following.is_store_overdue
        seen += world.seen
    assert all(seen[one] for one in (*Step, "decoded", "given up", "ended"))


def in_step_at(manifest_id):
    following = Following(None, lambda: None)
    following.note_hello(manifest_id)
    following.note_manifest(following.latest, Manifest(manifest_id))
    following.note_stored(following.latest)
    following.note_listening(following.latest)
    return following


def test_a_change_waits_for_earlier_broadcasts_and_later_ones_wait_for_the_change():
    following = in_step_at("old")
    earlier = following.begin_reading()
    following.note_change(Change("new", ""))
    later = following.begin_reading()
    following.note_manifest(later, Manifest("new"))
    assert following.next_step() is None and following.is_worth_awaiting(later)
    assert following.current.id == "old" and following.is_outdated(following.current)
    following.end_reading(earlier)
    assert following.next_step() == (Step.UPDATE_STORE, later)
    following.note_stored(later)
    assert following.current.id == "new" and not following.is_worth_awaiting(later)


def test_a_hello_is_shown_before_the_store_has_it_and_waits_for_no_broadcast():
    following = in_step_at("old")
    following.begin_reading()
    following.note_hello("new")
    assert not following.is_in_step
    following.note_manifest(following.latest, Manifest("new"))
    assert following.current.id == "new" and following.is_store_catching_up
    assert following.next_step() == (Step.UPDATE_STORE, following.latest)
    following.note_overdue()
    assert not following.is_store_catching_up
