"""One simulation's configuration, checked and complete."""

import hashlib
import inspect
import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

import codec
from codec import InputError, limits

from .. import _policies
from .._checks import require_whole
from .._names import DEFAULT_FILE_SIZE, DESIGNED, MEASURES, POLICIES, TRACE_SIZES
from .._policies import PolicyClass
from .._policies.protocol import Setting, WindowSetting, budget_bytes
from .._types import Ints
from .._workload.slots import fingerprint, over_library, with_short_names
from .._workload.windows import Windows
from .._workload.workload import Workload

_BYTES_PER_RECORD = 600
_MOST_REPLAY_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Config:
    workload: Workload
    users: int
    memory: Fraction
    slots: int
    warmup: int
    policies: tuple[str | PolicyClass, ...]
    measure: str
    delivery: str
    symbol_size: int | str | None
    sizes: Ints
    library: Path | None
    exclude: tuple[str, ...]
    seed: int
    runs: int
    effort: float
    half_life: float | None
    versus_oracle: bool
    design: "codec.Design | str"
    piece_symbol_size: str | None
    windows: Windows | None = None  # The slots of a replay, in place of the paper's.

    @classmethod
    def create(
        cls,
        workload: Workload,
        *,
        users: int,
        memory: float | Fraction | str,
        slots: int | None,
        policies: Sequence[str | PolicyClass],
        measure: str = "bytes",
        delivery: str = "auto",
        symbol_size: int | str | None = None,
        file_size: int | str | None = None,
        library: str | os.PathLike[str] | None = None,
        seed: int = 0,
        runs: int = 1,
        effort: float = 1.0,
        half_life: float | None = None,
        warmup: int = 0,
        versus_oracle: bool = True,
        design: "codec.Design | str | os.PathLike[str]" = "auto",
        exclude: str | Sequence[str] = (),
    ) -> Self:
        for value, what, least in (
            (users, "users", 1),
            (runs, "runs", 1),
            (seed, "seed", 0),
            (warmup, "warmup", 0),
        ):
            require_whole(value, what, least)
        limits.require_at_most(users, limits.MAX_USERS, "users")
        for name, what, known in (
            (measure, "measure", MEASURES),
            (delivery, "delivery", codec.DELIVERIES),
        ):
            if name not in known:
                raise InputError(f"unknown {what} {name!r}; choose from {', '.join(known)}")
        if half_life is not None and not 0 < half_life < math.inf:
            raise InputError(f"the half-life must be a positive number of slots, not {half_life!r}")
        policies = _checked_policies(policies)
        if design != "auto" and all(name in POLICIES and name != DESIGNED for name in policies):
            raise InputError("a design is for the policy designed; add it to the policies")
        slots = _checked_slots(workload, users, slots, warmup)
        size = _BYTES_PER_RECORD * slots * runs * (len(policies) + 1)
        limits.require_memory(size, "recording every slot", "lower --slots or --runs")

        if measure != "formula":
            workload = with_short_names(workload)
        exclude = (exclude,) if isinstance(exclude, str) else tuple(exclude)
        if exclude and library is None:
            raise InputError("patterns to exclude go with a library")
        workload, sizes = _with_sizes(workload, library, exclude, file_size)
        files = codec.parse_memory(memory, len(sizes), sum(sizes.tolist()))
        limits.require_at_most(int(files), 2**53, "files of memory")
        in_bits = str(symbol_size).lower().replace(" ", "") == "1bit"
        if measure == "formula":
            symbol_size = None
        else:  # The codec checks the symbol size, or chooses it.
            by_name = dict(zip(workload.names, sizes.tolist(), strict=True))
            bits = codec.Manifest.from_sizes(by_name, files, symbol_size, users=users).symbol_bits
            if symbol_size is None and bits == 8 and delivery == "clique":
                # Single bytes suit a few users only if no schedule is sent.
                bits = codec.Manifest.from_sizes(by_name, files).symbol_bits
            symbol_size = "1bit" if bits == 1 else bits // 8
        folder = None if library is None else Path(library).resolve()
        return cls(
            workload=workload,
            users=int(users),
            memory=files,
            slots=int(slots),
            warmup=int(warmup),
            policies=policies,
            measure=measure,
            delivery=delivery,
            symbol_size=symbol_size,
            sizes=sizes,
            library=folder,
            exclude=exclude,
            seed=int(seed),
            runs=int(runs),
            effort=float(effort),
            half_life=half_life,
            versus_oracle=versus_oracle,
            design="auto" if design == "auto" else codec.Design(design),
            piece_symbol_size="1bit" if in_bits else None,
        )

    @staticmethod
    def distinct(configs: Iterable["Config"]) -> list["Config"]:
        """`configs` without those that repeat another, as a symbol size of 4096 repeats 4KiB."""
        return list({repr(config.describe()): config for config in configs}.values())

    @cached_property
    def policy_names(self) -> list[str]:
        return [_policies.name_of(policy) for policy in self.policies]

    @property
    def uncoded_policies(self) -> list[str]:
        classes = zip(self.policy_names, map(_policies.resolve, self.policies), strict=True)
        return [name for name, policy in classes if not getattr(policy, "coded", True)]

    @cached_property
    def mean_size(self) -> float:
        return float(self.sizes.mean())

    @cached_property
    def budget_bytes(self) -> int:
        return budget_bytes(self.memory, self.sizes)

    @cached_property
    def slots_per_row(self) -> int:
        return 1 if self.windows is None else -(-self.slots // _MOST_REPLAY_ROWS)

    def slots_in(self, rows: int) -> int:
        return min(self.slots, rows * self.slots_per_row)

    def describe(self) -> dict[str, Any]:
        """Everything that decides the results, as JSON types."""
        in_bytes = self.measure != "formula"
        return {
            "workload": self.workload.description,
            "files": len(self.sizes),
            "users": self.users,
            "memory": float(self.memory),
            "slots": self.slots,
            "warmup": self.warmup,
            "runs": self.runs,
            "seed": self.seed,
            "policies": self.policy_names,
            "half_life": self.half_life,
            "measure": self.measure,
            "delivery": self.delivery if in_bytes else None,
            "effort": self.effort if in_bytes else None,
            "library": None if self.library is None else str(self.library),
            "file_size": self.mean_size if in_bytes else None,
            "symbol_size": self.symbol_size,
            **self._later_settings(),
            "fingerprint": self._fingerprint,
        }

    def _later_settings(self) -> dict[str, object]:
        """The settings that later releases added, where they are set.

        Those that are not set are left out, so that folders from earlier releases still resume.
        """
        settings: dict[str, object] = {}
        if not isinstance(self.design, str):
            settings["design"] = self.design.name
        if self.windows is not None:
            settings["window_seconds"] = self.windows.seconds
        if self.piece_symbol_size and self.measure == "formula" and DESIGNED in self.policies:
            settings["symbol_size"] = self.piece_symbol_size
        if self.exclude:
            settings["exclude"] = " ".join(self.exclude)
        return settings

    def setting(self, sizes: Ints, rng: np.random.Generator) -> Setting:
        """What a policy is told, if the files are numbered as in `sizes`."""
        setting = Setting(
            files=len(sizes),
            users=self.users,
            memory=self.memory,
            sizes=np.ones(len(sizes)) if self.measure == "formula" else sizes / self.mean_size,
            half_life=self.half_life,
            rng=rng,
            size_bytes=sizes.copy(),
            design=self.design,
            piece_symbol_size=self.piece_symbol_size,
        )
        if self.windows is None:
            return setting
        windows = self.windows
        return WindowSetting(**vars(setting), existing=windows.existing, history=windows.history)

    @cached_property
    def _fingerprint(self) -> str:
        """A digest of what a description cannot show: requests, sizes and custom policies' code."""
        digest = hashlib.sha256(fingerprint(self.workload).encode() + self.sizes.tobytes())
        if self.windows is not None:
            digest.update(self.windows.identity(self.workload, self.users))
            if self.half_life:  # Only then do the windows with no request matter.
                digest.update(self.windows.elapsed.tobytes())
        if not isinstance(self.design, str) and self.design.name.startswith("array"):
            digest.update(repr(self.design.rows()).encode())
        for policy in map(_policies.resolve, self.policies):
            if policy is not None and not policy.__module__.startswith("sim._"):
                with suppress(OSError, TypeError):
                    digest.update(Path(inspect.getfile(policy)).read_bytes())
        return digest.hexdigest()[:16]

    def size_remarks(self) -> list[str]:
        if self.workload.sizes is None or self.windows is not None:
            return []
        if np.array_equal(self.sizes, self.workload.sizes):
            return list(self.workload.size_notes)
        return [
            f"the input has sizes, of {codec.format_size(self.workload.sizes.mean())} on average, "
            "which are not used; they decide whether coding pays, so try --file-size trace"
        ]

    def remarks(self) -> list[str]:
        """A note on the requests at the end of a trace that are not replayed."""
        if self.workload.trace is None or self.windows is not None:
            return []
        used = (self.warmup + self.slots) * self.users
        rest = len(self.workload.trace) - used
        if rest == 0:
            fate = "none is left over"
        elif rest < self.users:
            fate = f"the last {rest:,} do not fill a slot and are left out"
        else:
            fate = f"the last {rest:,} are beyond --slots and are left out"
        return [f"replaying {used:,} requests, {self.users:,} a slot; {fate}"]


def _checked_policies(policies: Sequence[str | PolicyClass]) -> tuple[str | PolicyClass, ...]:
    chosen = (policies,) if isinstance(policies, str) else tuple(policies)
    names = [_policies.name_of(policy) for policy in chosen]
    if not names or len(set(names)) < len(names):
        raise InputError(f"name at least one policy, and each only once, not {names!r}")
    for policy in chosen:
        _policies.resolve(policy)
    return chosen


def _checked_slots(workload: Workload, users: int, slots: int | None, warmup: int) -> int:
    if slots is not None:
        require_whole(slots, "slots")
    if workload.trace is None:
        if slots is None:
            raise InputError("give the number of slots; only a trace ends by itself")
        return slots
    available = len(workload.trace) // users - warmup
    if available < 1:
        after = f" after a warm-up of {warmup:,}" if warmup else ""
        raise InputError(
            f"the trace has {len(workload.trace):,} requests, "
            f"shorter than one slot of {users:,} users{after}"
        )
    return available if slots is None else min(slots, available)


def _with_sizes(
    workload: Workload,
    library: str | os.PathLike[str] | None,
    exclude: Sequence[str],
    file_size: int | str | None,
) -> tuple[Workload, Ints]:
    if library is None and file_size == TRACE_SIZES:
        if workload.sizes is None:
            raise InputError(
                "the workload gives no sizes; name their column with --size-column, or give a size"
            )
        sizes = np.asarray(workload.sizes, np.int64)
        limits.require_at_most(int(sizes.max()), limits.MAX_FILE_BYTES, "bytes in a file")
    elif library is None:
        size = codec.parse_size(DEFAULT_FILE_SIZE if file_size is None else file_size)
        limits.require_at_most(size, limits.MAX_FILE_BYTES, "bytes in a file", "lower --file-size")
        sizes = np.full(len(workload.names), size, np.int64)
    elif file_size is not None:
        raise InputError("give a library or a file size, not both")
    else:
        by_name = codec.Library.open(library, exclude=exclude).sizes
        workload = over_library(workload, list(by_name))
        sizes = np.array([by_name[name] for name in workload.names], np.int64)
    if not sizes.any():
        raise InputError("every file is empty, so a rate in files has no meaning")
    return workload, sizes
