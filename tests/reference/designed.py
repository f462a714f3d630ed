"""The same for manifests of version 2. It walks each array cell by cell."""

import re
from functools import cache, reduce
from operator import xor

from blake3 import blake3
from xxhash import xxh3_64_intdigest

from tests.reference import arrays
from tests.reference.decoder import Body, bits_of, chosen_file, read_requests, require

UNCACHED, CODED, WHOLE = range(3)
grid_rows = cache(arrays.grid)


def symbols_in(data, bits):
    return list(data) if bits == 8 else [int(bit) for bit in bits_of(data)]


class Layer:
    def __init__(self, body, bits):
        self.slack, self.per_user, self.family = map(body.number, (8, 1, 1))
        self.shape = a, b = body.number(4), body.number(4)
        require(self.family in (1, 2, 3) and self.per_user in (1, 2), "family or seats")
        if self.family == 3:
            self.rows = [[body.number(4) or None for _ in range(b)] for _ in range(a)]
            require(arrays.is_valid(self.rows), "array")
        else:
            self.rows = arrays.subsets(a, b) if self.family == 1 else grid_rows(a, b)
        self.pieces = len(self.rows)
        self.seats = len(self.rows[0])
        self.planes = self.family == 2 and bits == 8 and a >= 16 and b >= 3

    def width(self, left, size):
        width = left // self.pieces
        lacking = self.pieces - left % self.pieces
        rounded = lacking <= self.slack and width < 32 and (size >= self.pieces or not self.planes)
        return width + rounded

    def seats_of(self, number):
        first = number % self.seats
        step = 1 + (number // self.seats + 1) * 2654435761 % (self.seats - 1 or 1)
        return (first, (first + step) % self.seats)[: self.per_user]

    def stars(self, seat):
        return [piece for piece, row in enumerate(self.rows) if row[seat] is None]

    def ordered(self, loads):
        """Each message's (piece, seat) cells."""
        cells = arrays.cells_by_label(self.rows)
        q = self.shape[0]
        if self.family == 1:
            places = sorted(range(self.seats), key=lambda seat: loads[seat])
            labels = map(frozenset, self._by_place(places))
        elif self.planes:
            labels = sorted(cells, key=lambda label: (label[0][:-1], label[1], label[0][-1]))
        elif self.family == 2:
            labels = sorted(cells, key=lambda label: (label[0], (sum(label[0]) + label[1]) % q))
        else:
            labels = sorted(cells)
        return [cells[label] for label in labels]

    def _by_place(self, places):
        for chosen in arrays.colex(range(self.seats), self.shape[1] + 1):
            yield [places[place] for place in chosen]


class Manifest:
    def __init__(self, body):
        self.bits, budget, self.seed, files, kind = map(body.number, (8, 8, 8, 4, 1))
        require(self.bits in (1, 8) and kind == 2, "symbol size or placement")
        self.sizes = [body.number(8) for _ in range(files)]
        self.digests = [body.take(32) for _ in range(files)]
        self.names = body.names(files)
        self.tiers = body.take(files)
        self.layers = [Layer(body, self.bits) for _ in range(body.number(1))]
        self.id = blake3(body.getvalue()[: body.tell()]).digest()[:16]
        self.cuts, self.plain_start = zip(*map(self._cut, range(files)), strict=True)
        stored = sum(-(-len(self.section(0, file)) * self.bits // 8) for file in range(files))
        require(8 * stored <= budget, "budget")

    def _cut(self, file):
        """For each layer (start, width), and the first byte of the plain part."""
        size = 8 * self.sizes[file] // self.bits
        start = 0
        cuts = []
        for layer in self.layers:
            width = layer.width(size - start, size) if self.tiers[file] == CODED else 0
            cuts.append((start, width))
            start = min(size, start + width * layer.pieces)
        return cuts, self.sizes[file] if self.tiers[file] == WHOLE else start * self.bits // 8

    def number(self, user):
        digits = re.search(r"[0-9]+\Z", user)
        return int(digits[0]) - 1 if digits else xxh3_64_intdigest(user.encode(), self.seed)

    def symbol(self, file, level, piece, j):
        layer = self.layers[level]
        start, width = self.cuts[file][level]
        size = 8 * self.sizes[file] // self.bits
        if layer.planes:
            return min(start + j * layer.pieces, size - layer.pieces) + piece
        return min(start + piece * width, size - width) + j

    def listed(self, file, level, pieces):
        """The symbols of some pieces, in the order in which they are stored."""
        along = range(self.cuts[file][level][1])
        if self.layers[level].planes:
            return [self.symbol(file, level, piece, j) for j in along for piece in pieces]
        return [self.symbol(file, level, piece, j) for piece in pieces for j in along]

    def section(self, number, file):
        if self.tiers[file] == WHOLE:
            return list(range(8 * self.sizes[file] // self.bits))
        return [
            symbol
            for level, layer in enumerate(self.layers)
            for seat in layer.seats_of(number)
            for symbol in self.listed(file, level, layer.stars(seat))
        ]


def loads_of(manifest, level, requests):
    """For each seat, its load as a list of (file, j): symbol j of a piece of the file."""
    layer = manifest.layers[level]
    claims = [(layer.seats_of(manifest.number(user)), file) for user, file in requests]
    claims = [(seats, file, manifest.cuts[file][level][1]) for seats, file in dict.fromkeys(claims)]
    splits = [-(-width // layer.per_user) for _, _, width in claims]

    def loads():
        found = [[] for _ in range(layer.seats)]
        for (seats, file, width), split in zip(claims, splits, strict=True):
            for j in range(width):
                found[seats[j >= split]].append((file, j))
        return found

    for _ in range(4 if layer.per_user == 2 else 0):
        for i, ((first, second), _, width) in enumerate(claims):
            now = loads()
            levelling = (len(now[second]) - len(now[first]) + 1) // 2
            splits[i] = min(max(splits[i] + levelling, 0), width)
    return loads()


def designed_terms(manifest, requests):
    """For each symbol of the coded payload, the (file, symbol) pairs that it XORs."""
    terms = []
    for level, layer in enumerate(manifest.layers):
        loads = loads_of(manifest, level, requests)
        messages = layer.ordered([len(load) for load in loads]) if any(loads) else []
        found = []
        for number, cells in enumerate(messages):
            for r in range(max(len(loads[seat]) for _, seat in cells)):
                pairs = [(*loads[seat][r], piece) for piece, seat in cells if r < len(loads[seat])]
                xored = [(f, manifest.symbol(f, level, piece, j)) for f, j, piece in pairs]
                found.append(((r, number) if layer.planes else (number, r), xored))
        terms += [xored for _, xored in sorted(found)]
    return terms


def uncoded_terms(manifest, requests):
    """The same, and the files that go into the plain payload instead."""
    terms = []
    plain = set()
    for file in dict.fromkeys(file for _, file in requests):
        numbers = [manifest.number(u) for u, f in requests if f == file]
        symbols = []
        for level, layer in enumerate(manifest.layers):
            seats = [layer.seats_of(number)[0] for number in numbers]
            lacked = [p for p, row in enumerate(layer.rows) if any(row[s] for s in seats)]
            symbols += manifest.listed(file, level, lacked)
        if symbols and len(symbols) * manifest.bits >= 8 * manifest.plain_start[file]:
            plain.add(file)
        else:
            terms += [[(file, symbol)] for symbol in symbols]
    return terms, plain


class Broadcast:
    def __init__(self, frame, manifest):
        body = Body(frame, b"CAST", 2, 3)
        require(body.take(16) == manifest.id, "another manifest")
        *_, coded, plain, schedule, _, users, kind = map(body.number, [8] * 5 + [4, 4, 1])
        self.requests = read_requests(body, users, 2)
        wanted = [file for _, file in self.requests]
        require(kind in (0, 4) and not schedule and max(wanted) < len(manifest.names), "header")
        if kind == 4:
            self.terms = designed_terms(manifest, self.requests)
            all_plain = set()
        else:
            self.terms, all_plain = uncoded_terms(manifest, self.requests)
        require(coded == len(self.terms), "coded payload's length")
        self.payload = symbols_in(body.take(-(-coded * manifest.bits // 8)), manifest.bits)[:coded]
        self.plain = {
            file: body.take(
                manifest.sizes[file] - manifest.plain_start[file] * (file not in all_plain)
            )
            for file in dict.fromkeys(wanted)
        }
        require(sum(map(len, self.plain.values())) == plain, "plain payload's length")
        body.finish()


def read_cache(frame):
    """The manifest, the user, and the value of each (file, symbol) that it holds."""
    body = Body(frame, b"CACH", 2)
    manifest = Manifest(body)
    known = {}
    (user,) = body.names(1)
    for file in range(len(manifest.names)):
        section = manifest.section(manifest.number(user), file)
        values = symbols_in(body.take(-(-len(section) * manifest.bits // 8)), manifest.bits)
        require(not any(values[len(section) :]), "padding")
        known |= {(file, symbol): value for symbol, value in zip(section, values, strict=False)}
    body.finish()
    return manifest, user, known


def decode(broadcast_frame, cache_frame, name=None):
    manifest, user, known = read_cache(cache_frame)
    broadcast = Broadcast(broadcast_frame, manifest)
    file = chosen_file(broadcast.requests, user, manifest.names, name)
    found = dict(known)
    for terms, value in zip(broadcast.terms, broadcast.payload, strict=True):
        if len(unknown := [term for term in terms if term not in known]) == 1:
            found.setdefault(unknown[0], reduce(xor, (known.get(t, 0) for t in terms), value))
    length = manifest.sizes[file] - len(broadcast.plain[file])
    symbols = [(file, symbol) for symbol in range(8 * length // manifest.bits)]
    require(all(symbol in found for symbol in symbols), "a symbol is missing")
    text = "".join(f"{found[symbol]:0{manifest.bits}b}" for symbol in symbols)
    data = int("0" + text, 2).to_bytes(length) + broadcast.plain[file]
    require(blake3(data).digest() == manifest.digests[file], "digest")
    return data
