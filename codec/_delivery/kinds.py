"""The deliveries, and choosing among them."""

from collections.abc import Iterator

from .._errors import InputError
from .clique.delivery import Clique
from .demand import Demand
from .designed.coded import Designed
from .designed.uncoded import Uncoded as DesignedUncoded
from .leaders import Leaders
from .protocol import Delivery, Schedule
from .subset import Subset
from .uncoded import Uncoded

# `auto` tries them in this order, and an earlier one wins a tie.
_KINDS: tuple[Delivery, ...] = (
    Uncoded(),
    Subset(),
    Leaders(),
    Clique(),
    Designed(),
    DesignedUncoded(),
)


def by_code(version: int) -> dict[int, Delivery]:
    return {kind.CODE: kind for kind in _KINDS if version == kind.SERVES.VERSION}


def candidates(demand: Demand, name: str, effort: float) -> Iterator[tuple[Delivery, Schedule]]:
    """The schedule of one delivery; for `auto`, of each that is worth trying."""
    fitting = {kind.NAME: kind for kind in _KINDS if isinstance(demand.placement, kind.SERVES)}
    if name == "auto":
        earlier: list[Schedule] = []
        for delivery in fitting.values():
            if (schedule := delivery.plan_for_auto(demand, effort, earlier)) is not None:
                earlier.append(schedule)
                yield delivery, schedule
    elif isinstance(name, str) and name in fitting:
        yield fitting[name], fitting[name].plan(demand, effort)
    else:
        problem = f"unknown delivery {name!r}"
        if any(name == kind.NAME for kind in _KINDS):
            problem = f"{name} delivery does not serve a {demand.placement.NAME} placement"
        raise InputError(f"{problem}; choose from auto, {', '.join(fitting)}")
