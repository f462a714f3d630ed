"""Manifests that follow one another: making them, and sending only how each differs from the last.

docs/reference/link-protocol.md specifies a *change*.
"""

import struct
import zlib

import numpy as np

from .._arrays.subsets import Subsets
from .._errors import FormatError, InputError
from .._library.catalog import Catalog
from .._types import Bytes, Ints
from .._wire import Reader
from .designed.placement import DesignedPlacement
from .designed.tiers import Room, Tiers, flags_of
from .making import read_placement
from .manifest import Manifest, placement_of
from .protocol import HEAD, Terms

NO_FILES = Catalog((), np.zeros(0, np.int64), b"")
_COUNT = struct.Struct("<I")
_MOST_BYTES = 256 << 20


def designed_manifest(catalog: Catalog, budget_bytes: int, tiers: Tiers) -> Manifest:
    """The manifest for some tiers. It is a designed one even if they code nothing.

    A whole file's section then stays as it is, whatever happens to the design or the other files.
    """
    room = Room(catalog.sizes, min(budget_bytes, catalog.total_bytes), symbol_bits=8)
    layout = room.checked_layout(tiers) or room.layout(Subsets(2, 1))
    terms = Terms(catalog, room.symbol_bits, 8 * room.budget, seed=0)
    whole, coded = flags_of(tiers, len(room.sizes))
    return Manifest(DesignedPlacement(terms, layout.as_stored(room.sizes), whole, coded))


def surviving_sections(old: Manifest, new: Manifest) -> Ints:
    """For each file of `old`, its number in `new` if a cache that had its section has the new one.

    That is so if the section is the same, or can be cut from the whole file. Otherwise it is -1.
    """
    before = placement_of(old)
    after = placement_of(new)
    numbers = before.catalog.positions_in(after.catalog)
    files = np.flatnonzero(numbers >= 0)
    is_same = after.reusable_bytes("u1", numbers[files], before, files) > 0
    is_cut = before.whole[files] & after.cached[numbers[files]]
    numbers[files[~(is_same | is_cut)]] = -1
    return numbers


def pack_change(old: Manifest, new: Manifest) -> bytes:
    """What turns one designed manifest into another."""
    before = _designed(old)
    after = _designed(new)
    numbers = before.catalog.positions_in(after.catalog)
    is_added = np.ones(len(after.catalog.names), np.bool_)
    is_added[numbers[numbers >= 0]] = False
    added = after.catalog.select(np.flatnonzero(is_added))
    tiers = after.tiers.copy()
    tiers[~is_added] ^= before.tiers[numbers >= 0]
    fields = [np.packbits(numbers < 0).tobytes(), _COUNT.pack(len(added.names)), added.packed]
    return zlib.compress(b"".join([*fields, after.head, tiers.tobytes(), after.layout.pack()]))


def apply_change(old: Manifest, change: bytes) -> Manifest:
    """The manifest that `change` makes of `old`. The caller checks its id."""
    before = _designed(old)
    try:
        fields = zlib.decompressobj().decompress(change, _MOST_BYTES)
    except zlib.error:
        raise FormatError("the change of the manifest cannot be decompressed") from None
    reader = Reader.of_fields(fields, "change of the manifest", DesignedPlacement.VERSION)
    files = len(before.catalog.names)
    stays = np.unpackbits(reader.take(-(-files // 8), "the removed files"), count=files) == 0
    (count,) = reader.fields(_COUNT)
    added = Catalog.read(reader, count) if count else NO_FILES
    catalog = before.catalog if stays.all() else before.catalog.select(np.flatnonzero(stays))
    try:
        catalog = catalog.joined(added) if count else catalog
    except InputError as error:
        reader.require(False, str(error))
    reader.require(len(catalog.names) > 0, "it leaves no file")

    head = reader.take(HEAD.size, "its header").tobytes()
    tiers: Bytes = reader.take(len(catalog.names), "the tiers").copy()
    is_added = np.zeros(len(tiers), np.bool_)
    is_added[[catalog.positions[name] for name in added.names]] = True
    tiers[~is_added] ^= before.tiers[stays]
    body = head + tiers.tobytes() + reader.take_rest().tobytes()
    reader = Reader.of_fields(body, "changed manifest", DesignedPlacement.VERSION)
    placement = read_placement(reader, catalog)
    reader.finish()
    return Manifest(placement)


def _designed(manifest: Manifest) -> DesignedPlacement:
    placement = placement_of(manifest)
    if not isinstance(placement, DesignedPlacement):
        raise FormatError("only a designed manifest can be changed")
    return placement
