"""A decoder for manifests of version 1, written from docs/reference/formats.md alone.

Bit strings are Python strings of "0" and "1", and symbols are integers.
"""

import io
from functools import cache
from itertools import product

from blake3 import blake3
from xxhash import xxh3_64_intdigest

DELIVERIES = ("uncoded", "subset", "leaders", "clique")
MIXED = 5


class Refused(Exception):
    pass


def require(condition, cause):
    if not condition:
        raise Refused(cause)


def bits_of(data):
    return "".join(f"{byte:08b}" for byte in data)


class Fields(io.BytesIO):
    def take(self, size):
        require(self.tell() + size <= len(self.getvalue()), "a field runs past the end")
        return self.read(size)

    def number(self, size):
        return int.from_bytes(self.take(size), "little")

    def names(self, count):
        names = [self.take(length).decode() for length in [self.number(2) for _ in range(count)]]
        require(all(names) and len(set(names)) == count, "names")
        return names

    def finish(self):
        require(not self.read(), "bytes left over")


class Body(Fields):
    def __init__(self, frame, kind, *versions):
        self.version = int.from_bytes(frame[8:12], "little")
        require(frame[:8] == b"\x89CDC" + kind, "magic or kind")
        require(self.version in (versions or [1]), "version")
        require(int.from_bytes(frame[12:20], "little") == len(frame), "size")
        require(int.from_bytes(frame[-8:], "little") == xxh3_64_intdigest(frame[:-8]), "checksum")
        super().__init__(frame[20:-8])


def mix(x):
    x %= 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31


def round_hash(x, key):
    x = (x + key) * 0x88B5 % 2**16
    return (x ^ x >> 7 ^ key >> 16) * 0xDB2D % 2**16


def permutation(seed, user, file, symbols, ranks):
    state = mix(xxh3_64_intdigest(user.encode(), seed)) + xxh3_64_intdigest(file.encode(), seed)
    keys = [mix(state + i * 0x9E3779B97F4A7C15) for i in (1, 2, 3)]
    b = max(4, (symbols - 1).bit_length() // 2)
    radix = max(16, -(-symbols // 2**b))

    def step(x):
        high, low = divmod(x, 2**b)
        for key in keys:
            low ^= round_hash(high, key % 2**32) >> 16 - b
            high = (high + (round_hash(low, key >> 32) * radix >> 16)) % radix
        return high * 2**b + low

    def walk(x):
        while (x := step(x)) >= symbols:
            pass
        return x

    return [walk(rank) for rank in ranks]


class Manifest:
    def __init__(self, body):
        self.bits, budget, self.seed, files, explicit = map(body.number, (8, 8, 8, 4, 1))
        require(self.bits == 1 or (self.bits and self.bits % 8 == 0), "symbol size")
        self.sizes = [body.number(8) for _ in range(files)]
        self.digests = [body.take(32) for _ in range(files)]
        self.names = body.names(files)
        self.symbols = [8 * size // self.bits for size in self.sizes]
        self.whole = [False] * files
        self.counts = [0] * files
        self.masks = None
        self.held = cache(self._held)
        if explicit:
            width = -(-sum(self.symbols) // 8)
            self.masks = {user: bits_of(body.take(width)) for user in body.names(body.number(4))}
            self.cached = [any(self.held(user, f) for user in self.masks) for f in range(files)]
        else:
            self._divide_budget(budget, body.take(files))
            self.cached = [count > 0 for count in self.counts]
        self.id = blake3(body.getvalue()[: body.tell()]).digest()[:16]

    def _divide_budget(self, left, flags):
        for wanted in (1, 0):
            group = [file for file, flag in enumerate(flags) if flag == wanted]
            total = 8 * sum(self.sizes[file] for file in group)
            for file in group:
                self.whole[file] = left >= total
                held = 0 if left >= total else left * 8 * self.sizes[file] // (total * self.bits)
                self.counts[file] = self.symbols[file] if left >= total else held
            left = max(0, left - total)

    def _held(self, user, file):
        """The user's symbols of a file, each with its rank."""
        if self.masks is None:
            ranks = range(self.counts[file])
            order = permutation(self.seed, user, self.names[file], self.symbols[file], ranks)
        else:
            mask = self.masks[user][sum(self.symbols[:file]) :][: self.symbols[file]]
            order = [symbol for symbol, bit in enumerate(mask) if bit == "1"]
        return {symbol: rank for rank, symbol in enumerate(order)}

    def tail_size(self, file):
        return self.sizes[file] - self.symbols[file] * self.bits // 8

    def take_symbols(self, body, count):
        text = bits_of(body.take(-(-count * self.bits // 8)))
        return [int(text[i * self.bits : (i + 1) * self.bits], 2) for i in range(count)]


class Cache:
    def __init__(self, frame):
        body = Body(frame, b"CACH")
        manifest = self.manifest = Manifest(body)
        (self.user,) = body.names(1)
        self.known = {}
        self.tails = {}
        for file in range(len(manifest.names)):
            held = manifest.held(self.user, file)
            for symbol, value in zip(held, manifest.take_symbols(body, len(held)), strict=True):
                self.known[file, symbol] = value
            if manifest.whole[file]:
                self.tails[file] = body.take(manifest.tail_size(file))
        body.finish()


def read_requests(body, users, version):
    """The (user, file) pairs in request order. `version` is the manifest's."""
    askers = range(users)
    if body.version == 3:
        require(body.number(1) == version, "the manifest's version")
        askers = [body.number(2) for _ in range(body.number(4))]
        require(list(dict.fromkeys(askers)) == list(range(users)) != askers, "users")
    wanted = [body.number(4) for _ in askers]
    names = body.names(users)
    requests = [(names[asker], file) for asker, file in zip(askers, wanted, strict=True)]
    require(len(set(requests)) == len(requests), "a request is made twice")
    return requests


def chosen_file(requests, user, names, name):
    own = [file for asker, file in requests if asker == user and name in (None, names[file])]
    require(len(own) == 1, "not one request of this user")
    return own[0]


class Broadcast:
    def __init__(self, frame, manifest):
        body = Body(frame, b"CAST", 1, 3)
        require(body.take(16) == manifest.id, "another manifest")
        size, bits, coded, plain, schedule, files, users, kind = map(
            body.number, [8] * 5 + [4, 4, 1]
        )
        require(
            (size, bits, files) == (sum(manifest.sizes), manifest.bits, len(manifest.names)),
            "header",
        )
        self.manifest = manifest
        self.requests = read_requests(body, users, 1)
        wanted = [file for _, file in self.requests]
        require(max(wanted) < files, "request")
        schedule = body.take(schedule)
        start = body.tell()
        rounds = [(self.requests, kind, coded, schedule)]
        if body.version == 3:
            rounds = self._rounds(Fields(schedule), kind)
        self.rounds = [Round(manifest, body, *fields) for fields in rounds]
        require(body.tell() - start == -(-coded * bits // 8), "coded payload's length")
        self.plain = {}
        start = body.tell()
        for file in wanted if kind == DELIVERIES.index("subset") else dict.fromkeys(wanted):
            length = manifest.tail_size(file) if manifest.cached[file] else manifest.sizes[file]
            self.plain[file] = body.take(0 if manifest.whole[file] else length)
        require(body.tell() - start == plain, "plain payload's length")
        body.finish()

    def _rounds(self, schedule, kind):
        users = [user for user, _ in self.requests]
        numbers = [users[:position].count(user) for position, user in enumerate(users)]
        table = [list(map(schedule.number, (1, 8, 8))) for _ in range(max(numbers) + 1)]
        kinds = [entry[0] for entry in table]
        require(kind == MIXED or set(kinds) == {kind}, "a round's delivery")
        numbers = [number if kinds[number] else kinds.index(0) for number in numbers]
        rounds = []
        for number, (own_kind, coded, size) in enumerate(table):
            requests = [r for r, n in zip(self.requests, numbers, strict=True) if n == number]
            rounds.append((requests, own_kind, coded, schedule.take(size)))
        schedule.finish()
        return rounds


class Round:
    """All of a broadcast of version 1, but for its plain payload."""

    def __init__(self, manifest, body, requests, kind, coded, schedule):
        require(kind < len(DELIVERIES), "delivery")
        self.manifest = manifest
        self.delivery = DELIVERIES[kind]
        self.schedule = bits_of(schedule)
        self.payload = manifest.take_symbols(body, coded)
        self.requests = [(user, file) for user, file in requests if manifest.cached[file]]
        self.members = dict(self.requests)
        self.coded_files = [
            f for f in dict.fromkeys(file for _, file in self.requests) if not manifest.whole[f]
        ]

    def equations(self):
        """Pairs of a list of (file, symbol) and their XOR."""
        if self.delivery in ("subset", "leaders"):
            return self._subset_equations()
        lists = self.clique_lists() if self.delivery == "clique" else self._uncoded_lists()
        require(len(lists) == len(self.payload), "coded payload's length")
        return list(zip(lists, self.payload, strict=True))

    def _all_symbols(self):
        return [(f, symbol) for f in self.coded_files for symbol in range(self.manifest.symbols[f])]

    def _uncoded_lists(self):
        return [
            [(file, symbol)]
            for file, symbol in self._all_symbols()
            if any(f == file and symbol not in self.manifest.held(u, f) for u, f in self.requests)
        ]

    def clique_lists(self):
        symbols = self._all_symbols()
        text = io.StringIO(self.schedule)
        lists = []
        first = 0

        def take(width):
            digits = text.read(width)
            require(len(digits) == width, "the schedule ends early")
            return int("0" + digits, 2)

        for _ in self.payload:
            zeros = 0
            while not take(1):
                zeros += 1
            first += 2**zeros + take(zeros) - 1
            numbers = [first]
            while take(1):
                numbers.append(
                    numbers[-1] + 1 + take((len(symbols) - 2 - numbers[-1]).bit_length())
                )
            require(numbers[-1] < len(symbols), "no such symbol")
            lists.append([symbols[number] for number in numbers])
        require(len(rest := text.read()) < 8 and "1" not in rest, "the schedule's padding")
        return lists

    def _subset_equations(self):
        pieces = {}
        leader_of = {}
        for user, file in self.members.items():
            leader_of.setdefault(file, user)
            for symbol in range(self.manifest.symbols[file]):
                holders = {u for u in self.members if symbol in self.manifest.held(u, file)}
                if user not in holders:
                    by_user = pieces.setdefault(frozenset(holders | {user}), {})
                    by_user.setdefault(user, []).append((file, symbol))
        sent = {}
        position = 0
        for subset, by_user in pieces.items():
            if self.delivery == "subset" or subset & set(leader_of.values()):
                length = max(map(len, by_user.values()))
                sent[subset] = self.payload[position : position + length]
                position += length
        require(position == len(self.payload), "coded payload's length")
        equations = []
        for subset, by_user in pieces.items():
            sources = [subset] if subset in sent else self._with_leaders(subset, leader_of)
            for row in range(max(map(len, by_user.values()))):
                value = 0
                for source in sources:
                    value ^= sum(sent.get(source, [])[row : row + 1])
                equations.append(([p[row] for p in by_user.values() if row < len(p)], value))
        return equations

    def _with_leaders(self, subset, leader_of):
        options = [[None, *(u for u in subset if self.members[u] == file)] for file in leader_of]
        selections = [set(choice) - {None} for choice in product(*options)]
        return [subset - s | {leader_of[self.members[u]] for u in s} for s in selections if s]


def decode(broadcast_frame, cache_frame, name=None):
    own = Cache(cache_frame)
    manifest = own.manifest
    broadcast = Broadcast(broadcast_frame, own.manifest)
    file = chosen_file(broadcast.requests, own.user, manifest.names, name)
    found = dict(own.known)
    for terms, value in (equation for one in broadcast.rounds for equation in one.equations()):
        unknown = [term for term in terms if term not in own.known]
        if len(unknown) == 1:
            for term in terms:
                value ^= own.known.get(term, 0)
            found.setdefault(unknown[0], value)
    symbols = range(manifest.symbols[file] if manifest.cached[file] else 0)
    require(all((file, symbol) in found for symbol in symbols), "a symbol is missing")
    text = "".join(f"{found[file, symbol]:0{manifest.bits}b}" for symbol in symbols)
    data = int("0" + text, 2).to_bytes(len(text) // 8) + own.tails.get(file, broadcast.plain[file])
    require(blake3(data).digest() == manifest.digests[file], "digest")
    return data
