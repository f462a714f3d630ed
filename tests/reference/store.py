"""Reads a store as docs/reference/formats.md specifies it, with no code of the product's."""

import struct

from xxhash import xxh3_64_intdigest as xxh3

from . import decoder, designed
from .decoder import Body, require

BLOCK = 16384


def values_of(data, index):
    """By key, each value with its length in bits."""
    extents = []
    for start in range(0, len(index), 48):
        *fields, checksum_of_fields = struct.unpack_from("<6Q", index, start)
        if fields[0] and checksum_of_fields == xxh3(index[start : start + 40]):
            extents.append(fields)
    values = {}
    for key, position, offset, bits, checksum in sorted(extents):
        piece = data[offset : offset + -(-bits // 8)]
        for block, start in enumerate(range(0, len(piece), BLOCK)):
            checksum ^= xxh3(piece[start : start + BLOCK], block)
        before, bits_before = values.get(key, (b"", 0))
        require(checksum == 0 and 8 * position == bits_before, "extent")
        values[key] = before + piece, bits_before + bits
    return values


def designed_form(manifest, user, file):
    pairs = []
    for layer, (_, width) in zip(manifest.layers, manifest.cuts[file], strict=True):
        if width:
            numbers = [*layer.shape]
            if layer.family == 3:
                numbers += [cell or 0 for row in layer.rows for cell in row]
            seats = layer.seats_of(manifest.number(user))
            layout = f"<BB{len(numbers)}I{len(seats)}Q"
            described = struct.pack(layout, manifest.bits, layer.family, *numbers, *seats)
            pairs.append(struct.pack("<QQ", xxh3(described), width))
    return bytes([2, len(pairs)]) + b"".join(pairs)


def read_store(data, index):
    """The user, and by name the bytes that the store has of each file's section."""
    require(data[:16] == b"\x89CDCSTOR" + struct.pack("<Q", 1), "magic or version")
    user_hash, checksum_of_fields = struct.unpack_from("<QQ", data, 16)
    require(checksum_of_fields == xxh3(data[:24]), "header")
    values = values_of(data, index)
    basis = decoder.Fields(values[1][0])
    (user,) = basis.names(1)
    require(user_hash == xxh3(user.encode()), "user")
    frame = basis.read()
    is_designed = frame[8] == 2
    manifest = (designed if is_designed else decoder).Manifest(Body(frame, b"MANI", frame[8]))
    sections = {}
    for file, name in enumerate(manifest.names):
        if is_designed:
            form = designed_form(manifest, user, file)
        elif manifest.masks is None:
            form = struct.pack("<BQQ", 0, manifest.seed, manifest.bits)
        else:
            form = b"\x01" + manifest.id
        key = xxh3(manifest.digests[file] + form + name.encode()) | 2
        sections[name] = values.get(key, (b"", 0))[0]
    return user, sections
