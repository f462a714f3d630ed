"""The deliveries, and choosing among them."""

from .._errors import InputError
from .clique.delivery import Clique
from .demand import Demand
from .designed.coded import Designed
from .designed.uncoded import Uncoded as DesignedUncoded
from .protocol import Delivery, Schedule
from .subsets.leaders import Leaders
from .subsets.subset import Subset
from .uncoded import Uncoded

# Under `auto`, an earlier one wins a tie.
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


def candidates(demand: Demand, name: str, effort: float) -> list[tuple[Delivery, Schedule]]:
    """The schedule of one delivery; for `auto`, of each that is worth trying."""
    fitting = {kind.NAME: kind for kind in _KINDS if isinstance(demand.placement, kind.SERVES)}
    if name == "auto":
        found: dict[Delivery, Schedule] = {}
        # Without XOR there is seldom a chance, which the others' lengths show at no cost.
        for delivery in sorted(fitting.values(), key=lambda kind: kind.NAME == "uncoded"):
            if (schedule := delivery.plan_for_auto(demand, effort, [*found.values()])) is not None:
                found[delivery] = schedule
        return [(delivery, found[delivery]) for delivery in fitting.values() if delivery in found]
    if isinstance(name, str) and name in fitting:
        return [(fitting[name], fitting[name].plan(demand, effort))]
    problem = f"unknown delivery {name!r}"
    if any(name == kind.NAME for kind in _KINDS):
        problem = f"{name} delivery does not serve a {demand.placement.NAME} placement"
    raise InputError(f"{problem}; choose from auto, {', '.join(fitting)}")
