"""A simulation from Python."""

import os
from collections.abc import Sequence
from fractions import Fraction

import codec

from ._names import DEFAULT_POLICIES
from ._online.configure import configure
from ._policies import PolicyClass
from ._result import Result
from ._sweeps.sweep import Sweep
from ._workload.workload import Workload


def simulate(
    workload: Workload,
    *,
    users: int,
    memory: float | Fraction | str,
    slots: int | None = None,
    policies: Sequence[str | PolicyClass] = DEFAULT_POLICIES,
    measure: str = "bytes",
    delivery: str = "auto",
    library: str | os.PathLike[str] | None = None,
    file_size: int | str | None = None,
    symbol_size: int | str | None = None,
    effort: float = 1.0,
    half_life: float | None = None,
    warmup: int = 0,
    seed: int = 0,
    runs: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    design: "codec.Design | str | os.PathLike[str]" = "auto",
    exclude: str | Sequence[str] = (),
) -> Result:
    """Run some policies on the same requests. The arguments are those of `codedcache simulate`.

    A policy is a built-in name, "module:Class", or a class that follows `Policy`.

    >>> result = simulate(Workload.zipf(8, 1.0), users=4, memory=2, slots=3, file_size="4KiB")
    >>> result.policies["threshold"]["decoded"], result.failures
    (12, [])
    """
    config = configure(
        workload, users=users, memory=memory, slots=slots, policies=policies, measure=measure,
        delivery=delivery, library=library, file_size=file_size, symbol_size=symbol_size,
        effort=effort, half_life=half_life, warmup=warmup, seed=seed, runs=runs, design=design,
        exclude=exclude,
    )  # fmt: skip
    sweep = Sweep([config])
    sweep.run(jobs, scheduler)
    return Result(sweep.results()[0])
