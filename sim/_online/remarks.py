"""Notes on how a simulation uses its input."""

import numpy as np

import codec

from .config import Config


def size_remarks(config: Config) -> list[str]:
    """Notes on the sizes that the input has, whether or not they are used."""
    if config.workload.sizes is None or config.windows is not None:
        return []
    if np.array_equal(config.sizes, config.workload.sizes):
        return list(config.workload.size_notes)
    return [
        f"the input has sizes, of {codec.format_size(config.workload.sizes.mean())} on average, "
        "which are not used; they decide whether coding pays, so try --file-size trace"
    ]


def trace_remarks(config: Config) -> list[str]:
    """A note on the requests at the end of a trace that are not replayed."""
    if config.workload.trace is None or config.windows is not None:
        return []
    used = (config.warmup + config.slots) * config.users
    rest = len(config.workload.trace) - used
    if rest == 0:
        fate = "none is left over"
    elif rest < config.users:
        fate = f"the last {rest:,} do not fill a slot and are left out"
    else:
        fate = f"the last {rest:,} are beyond --slots and are left out"
    return [f"replaying {used:,} requests, {config.users:,} a slot; {fate}"]
