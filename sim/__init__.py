"""Online coded caching over time slots, measured in real bytes. `sim.theory` has the formulas."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Policy", "Replay", "Result", "Setting", "Workload", "replay", "simulate", "theory"]

# Names load on first use, so that `codedcache --help` does not wait for NumPy.
_MODULE_OF = {
    "Policy": "._policies.protocol",
    "Setting": "._policies.protocol",
    "Replay": "._replay",
    "Result": "._simulate",
    "replay": "._replay",
    "Workload": "._workload.workload",
    "simulate": "._simulate",
}

if TYPE_CHECKING:
    from . import theory
    from ._policies.protocol import Policy, Setting
    from ._replay import Replay, replay
    from ._simulate import Result, simulate
    from ._workload.workload import Workload
else:

    def __getattr__(name: str) -> object:
        if name == "theory":
            return import_module(".theory", __name__)
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'sim' has no attribute {name!r}")
        return getattr(import_module(_MODULE_OF[name], __name__), name)

    def __dir__() -> list[str]:
        return __all__
