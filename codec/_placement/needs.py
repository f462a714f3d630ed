"""What one user's store must hold under one manifest, and under which keys."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from xxhash import xxh3_64_intdigest

from .._errors import FormatError
from .._shelf import Shelf
from .._types import Ints, Keys
from .._wire import pack_names
from .designed.placement import DesignedPlacement
from .manifest import Manifest, placement_of

# The key of the *basis*: the value that has the user's name and the manifest.
MANIFEST_KEY = 1
# During a change of manifest, this key has the basis to come.
NEXT_MANIFEST_KEY = 4
BASIS_KEYS = (MANIFEST_KEY, NEXT_MANIFEST_KEY)
# This is set in a section's key, and in neither of those.
_SECTION_BIT = 2


class Needs:
    """Arrays have an entry for each file of the manifest.

    A section's key depends on its file's name and bytes and on its form, but not on the rest of the
    manifest. So it stays where it is for as long as it is of use.
    """

    def __init__(self, manifest: Manifest, user: str, earlier: "Needs | None" = None) -> None:
        """With `earlier`, the keys that stay the same are copied and not worked out again."""
        self.manifest = manifest
        self.user = user
        self.placement = placement_of(manifest)
        self.catalog = self.placement.catalog
        self.lengths = manifest.cached_bytes(user)
        self.bits = self.placement.cached_bits(user)
        # A file with no section has the key 0, which no value has.
        self.keys: Keys = np.zeros(len(self.lengths), np.uint64)
        if earlier is not None and earlier.user == user:
            self._copy_keys(earlier)
        files = np.flatnonzero((self.lengths > 0) & (self.keys == 0))
        self.keys[files] = self._keys_of(
            files, [self.catalog.names[file] for file in files.tolist()]
        )

    def _keys_of(self, files: Ints, names: Sequence[str]) -> Keys:
        forms = self.placement.section_forms(self.user, files)
        keys = [
            xxh3_64_intdigest(self.catalog.digest(file) + form + name.encode())
            for file, form, name in zip(files.tolist(), forms, names, strict=True)
        ]
        return np.array(keys, np.uint64) | np.uint64(_SECTION_BIT)

    def nameless_keys(self, files: Ints) -> Keys:
        """The keys that these files' sections have while no name calls for them.

        Under a design, files with the same bytes and form have the same section, and so one key.
        """
        return self._keys_of(files, [""] * len(files))

    def _copy_keys(self, earlier: "Needs") -> None:
        if isinstance(self.placement, DesignedPlacement):
            numbers = earlier.catalog.positions_in(self.catalog)
            old_files = np.flatnonzero(numbers >= 0)
            files = numbers[old_files]
            kept = self.placement.reusable_bytes(self.user, files, earlier.placement, old_files)
            self.keys[files[kept > 0]] = earlier.keys[old_files[kept > 0]]

    @cached_property
    def basis(self) -> bytes:
        return pack_names([self.user], "user") + bytes(self.manifest)

    @cached_property
    def free_bytes(self) -> int:
        """The memory that the sections leave free."""
        return self.manifest.budget_bytes - int(self.lengths.sum())

    def key(self, file: int) -> int:
        return int(self.keys[file])

    def lacking(self, held_bits: Ints) -> Ints:
        """The bytes that each file's section lacks, given how many bits of it a store holds."""
        # Where the length differs, a byte that is partly padding is made anew.
        usable = np.minimum(held_bits, self.bits) // 8
        return np.where(held_bits == self.bits, 0, self.lengths - usable)

    def to_recut(self, old: "Needs") -> list[tuple[int, int]]:
        """The files that `old` held whole and that now take another form, by both their numbers."""
        is_lost = old.placement.whole & (old.lengths > 0) & ~np.isin(old.keys, self.keys)
        pairs = []
        for old_file in np.flatnonzero(is_lost).tolist():
            file = self.catalog.positions.get(old.catalog.names[old_file])
            if file is None or not self.lengths[file]:
                continue
            if self.catalog.digest(file) == old.catalog.digest(old_file):
                pairs.append((old_file, file))
        return pairs


def whole_file_key(digest: bytes) -> int:
    """The nameless key of a file that a design holds whole."""
    return xxh3_64_intdigest(digest + DesignedPlacement.WHOLE_FORM) | _SECTION_BIT


def read_basis(basis: bytes) -> tuple[str, Manifest]:
    """The user and the manifest in a basis, or `FormatError` if it is damaged."""
    name_end = 2 + int.from_bytes(basis[:2], "little")
    return basis[2:name_end].decode(errors="replace"), Manifest.from_bytes(basis[name_end:])


def stored_bases(shelf: Shelf) -> list[tuple[str, Manifest]]:
    """What the sound bases of a store say. There are two if a change of manifest was cut short."""
    bases = []
    for key in BASIS_KEYS:
        with suppress(FormatError):
            bases.append(read_basis(shelf.read(key) or b""))
    return bases
