"""What a choice must know of its run, in order to be counted in bytes or by formula."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

from collections.abc import Iterable
from functools import cached_property

import numpy as np

import codec

from ..._policies.designed import designer_for
from ..._policies.protocol import Setting
from ..._types import Floats, Ints
from ..config import Config


class ByteTerms:
    """The library and the users, for exact counts. Files have the numbers that policies see."""

    def __init__(
        self, config: Config, numbers: Ints, seed: int, library: codec.Library | None
    ) -> None:
        """`numbers` has each file's number in `config`. Without a `library`, it can only plan."""
        self._config = config
        self._numbers = numbers
        self._seed = seed
        self._library = library
        self.sizes: Ints = config.sizes[numbers]
        self.users = [f"u{number}" for number in range(1, config.users + 1)]

    @cached_property
    def names(self) -> list[str]:
        return [self._config.workload.names[file] for file in self._numbers.tolist()]

    @cached_property
    def base(self) -> codec.Manifest:
        """The manifest that each choice changes. Tiers are counted without it, in less memory."""
        memory = self._config.memory
        symbol_size = self._config.symbol_size
        if self._library is not None:
            return codec.Manifest.create(self._library, memory, symbol_size, seed=self._seed)
        sizes = dict(zip(self.names, self.sizes.tolist(), strict=True))
        return codec.Manifest.from_sizes(sizes, memory, symbol_size, seed=self._seed)

    @cached_property
    def positions(self) -> Ints:
        """Each file's position in a manifest."""
        position = {name: at for at, name in enumerate(self.base.names)}
        return np.array([position[name] for name in self.names])

    def size_of(self, files: Iterable[int]) -> int:
        """The bytes in some files. For a few of them, a loop is quicker than an array."""
        return int(sum(map(self.sizes.item, files)))

    @cached_property
    def designer(self) -> codec.Designer:
        symbol_size = "1bit" if self._config.symbol_size == "1bit" else None
        return codec.Designer(self.sizes, self._config.memory, self._config.users, symbol_size)

    @cached_property
    def plain_overhead(self) -> int:
        """The bytes besides the payload in an uncoded broadcast, if each user asks once."""
        one_empty_file = codec.Manifest.from_sizes({"file": 0}, 0)
        return codec.plan(one_empty_file, dict.fromkeys(self.users, "file"), "uncoded").wire_bytes


class FormulaTerms:
    """The numbers that the formulas take."""

    def __init__(self, setting: Setting, may_code: bool) -> None:
        self._setting = setting
        self.may_code = may_code
        self.files = setting.files
        self.users = setting.users
        self.memory = float(setting.memory)

    @cached_property
    def designer(self) -> codec.Designer:
        return designer_for(self._setting)

    @cached_property
    def sizes(self) -> Floats:
        """Each file's size over the mean. The paper's formula for no coding takes all as 1."""
        sizes = np.asarray(self._setting.size_bytes)
        return np.asarray(sizes / sizes.mean()) if self.may_code else np.ones(len(sizes))
