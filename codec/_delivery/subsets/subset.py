"""The paper's delivery, to the letter."""

from collections.abc import Sequence

from ..demand import Demand
from ..protocol import PlainParts, Schedule
from ..schedule import RankedDelivery
from ..wants import Wants
from .schedule import SubsetSchedule, plan_subsets


class Subset(RankedDelivery):
    NAME = "subset"
    CODE = 1

    def plan(self, demand: Demand, effort: float) -> SubsetSchedule:
        return plan_subsets(Wants(demand))

    def plan_for_auto(self, demand: Demand, effort: float, earlier: Sequence[Schedule]) -> None:
        """Give no schedule for `auto`, since `leaders` never sends more than this delivery."""

    def plain_parts(self, demand: Demand) -> PlainParts:
        starts = demand.placement.plain_start[demand.files]
        return PlainParts.of(demand, demand.files, starts, one_per_request=True)
