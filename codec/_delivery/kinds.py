"""The deliveries, and choosing among them."""

from collections.abc import Iterator

from .._errors import InputError
from .._names import DELIVERIES
from .clique.delivery import Clique
from .demand import Demand
from .leaders import Leaders
from .protocol import Delivery, Schedule
from .subset import Subset
from .uncoded import Uncoded

# `auto` tries them in this order, and an earlier one wins a tie.
_KINDS: tuple[Delivery, ...] = (Uncoded(), Subset(), Leaders(), Clique())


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
        raise InputError(f"unknown delivery {name!r}; choose from {', '.join(DELIVERIES)}")
