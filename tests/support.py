"""Builders and strategies that several test modules use."""

import os
import random
import struct
import subprocess
import sys
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path

import numpy as np
from hypothesis import strategies as st
from xxhash import xxh3_64_intdigest

import codec

ROOT = Path(__file__).parents[1]
WIRE_DELIVERIES = ("uncoded", "subset", "leaders", "clique")
NAMES = ("a", "b b", "sub/ç.bin", "日本", "=1+1", "../up", "z")
COMMAND = (sys.executable, "-m", "sim.cli")
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}


def random_files(count, size, seed=0):
    rng = random.Random(seed)
    return {f"file{number:04}": rng.randbytes(size) for number in range(count)}


def noise(size, seed=0):
    return np.random.default_rng(seed).integers(0, 256, size, np.uint8)


def write_folder(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def run_process(*arguments, **options):
    options = {"env": ENVIRONMENT, "capture_output": True, "timeout": 300} | options
    return subprocess.run([*COMMAND, *map(str, arguments)], **options)


def with_new_checksum(frame):
    """The frame with its size and checksum made right, whatever its body."""
    covered = bytes(frame[:12]) + struct.pack("<Q", len(frame)) + bytes(frame[20:-8])
    return covered + struct.pack("<Q", xxh3_64_intdigest(covered))


def patched(frame, offset, layout, value):
    changed = bytearray(frame)
    struct.pack_into(layout, changed, offset, value)
    return with_new_checksum(changed)


@dataclass
class Case:
    files: dict
    requests: dict
    memory: object
    symbol_size: object
    popular: object = None
    seed: int = 0

    @classmethod
    def distinct(cls, users, memory, size, symbol_size, files=None, seed=0):
        """User k wants file k, wrapping round if there are fewer files."""
        contents = random_files(files or users, size)
        names = list(contents)
        requests = {f"u{k}": names[k % len(names)] for k in range(users)}
        return cls(contents, requests, memory, symbol_size, seed=seed)

    @cached_property
    def library(self):
        return codec.Library.from_bytes(self.files)

    @cached_property
    def manifest(self):
        arguments = self.memory, self.symbol_size, self.popular, self.seed
        return codec.Manifest.create(self.library, *arguments)

    def cache(self, user):
        return codec.place(self.manifest, self.library, user)

    def encode(self, delivery="auto", **options):
        return codec.encode(self.manifest, self.library, self.requests, delivery, **options)

    def wanted(self, user):
        return self.files[self.requests[user]]

    def assert_decodes(self, broadcast, users=None):
        received = codec.Broadcast.from_bytes(bytes(broadcast))
        for user in users or self.requests:
            assert codec.decode(received, self.cache(user)) == self.wanted(user), user


@st.composite
def cases(draw, most_users=9, most_symbols=200):
    symbol_size = draw(st.sampled_from(["1bit", 1, 2, 3, 7, 16, 33, 130]))
    longest = most_symbols // 8 if symbol_size == "1bit" else most_symbols * symbol_size
    rng = random.Random(draw(st.integers(0, 2**32)))
    names = NAMES[: draw(st.integers(1, len(NAMES)))]
    files = {}
    for name in names:
        size = draw(st.sampled_from([longest, longest, rng.randint(0, longest), 0, 1]))
        files[name] = rng.randbytes(rng.choice([size, size, size // 2])).ljust(size, b"\0")
    users = draw(st.integers(1, most_users))
    requests = {f"user {k}": rng.choice(names) for k in range(users)}
    popular = draw(st.none() | st.lists(st.sampled_from(names), unique=True))
    fraction = Fraction(len(names) * rng.randint(1, 9), 10)
    memory = draw(st.sampled_from([fraction] * 5 + [0, len(popular or names), len(names) + 1]))
    return Case(files, requests, memory, symbol_size, popular, draw(st.integers(0, 2**64 - 1)))


SMALL_ARRAY = "* 1 * 2 * 0\n0 * * 3 1 *\n* 3 0 * 2 *\n2 * 1 * * 3\n"
FAMILIES = st.one_of(
    st.integers(2, 7).flatmap(lambda n: st.integers(1, n - 1).map(lambda t: f"subsets:{n},{t}")),
    st.builds("grid:{},{}".format, st.integers(2, 4), st.integers(1, 3)),
)
# The last has messages of different sizes.
OTHER_DESIGNS = (
    "grid:3,2x2",
    "subsets:7,2x2",
    "subsets:3,1x2",
    [line.split() for line in SMALL_ARRAY.splitlines()],
    [["*", "a", "b"], ["a", "*", "c"], ["d", "e", "*"]],
)


@dataclass
class DesignedCase(Case):
    design: object = None
    tiers: tuple = ((), None)  # The numbers of the whole files, and of the coded ones if not all.

    @cached_property
    def manifest(self):
        make = codec.Design.from_rows if isinstance(self.design, list) else codec.Design
        whole, coded = self.tiers
        coded = range(len(self.files)) if coded is None else coded
        base = codec.Manifest.create(self.library, self.memory, self.symbol_size, seed=self.seed)
        return base.with_tiers(codec.Tiers(make(self.design), whole, coded))

    @classmethod
    def seated(cls, design, size, symbol_size=1):
        """A user in each seat, who wants a file of its own."""
        files = random_files(codec.Design(design).seats, size)
        requests = {f"u{number}": name for number, name in enumerate(files, 1)}
        return cls(files, requests, "100%", symbol_size, design=design)


@st.composite
def designed_cases(draw, most_users=20):
    """Idle and shared seats, repeated requests, all three tiers, and files of any size."""
    rng = random.Random(draw(st.integers(0, 2**32)))
    symbol_size = draw(st.sampled_from([1, "1bit"]))
    longest = 40 if symbol_size == "1bit" else draw(st.sampled_from([30, 300, 1500]))
    names = sorted(NAMES[: draw(st.integers(1, len(NAMES)))])
    files = {n: rng.randbytes(rng.choice([longest, rng.randint(0, longest), 0, 1])) for n in names}
    files["~ room"] = bytes(2 * longest)  # Never cached, so that any tiers fit.
    users = [
        rng.choice(["u{}", "box-{:04}", "{} a", "9" * 30 + "{}"]).format(rng.randrange(30))
        for _ in range(draw(st.integers(1, most_users)))
    ]
    tier = [1, *(rng.choice([0, 1, 1, 1, 2]) for _ in names[1:])]
    order = sorted(files)
    tiers = [[order.index(n) for n, t in zip(names, tier, strict=True) if t == k] for k in (2, 1)]
    requests = {user: rng.choice(names) for user in users}
    design = draw(FAMILIES | st.sampled_from(OTHER_DESIGNS))
    return DesignedCase(files, requests, "100%", symbol_size, None, rng.randrange(9), design, tiers)
