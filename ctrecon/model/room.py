"""Whether a larger image than the description's still fits beside the rays that were loaded for it."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

from ctrecon.errors import InputError
from ctrecon.model.memory import Plan
from ctrecon.projectors.geometry import Grid
from ctrecon.scan.scan import Scan


class Room:
    """The rays keep the parts and the place that `plan` gave them. The image may be split otherwise."""

    def __init__(self, scan: Scan, plan: Plan, make_plan: Callable[[Scan], Plan]) -> None:
        self.scan, self.plan, self.make_plan = scan, plan, make_plan
        self.plans: dict[Grid, Plan] = {}

    def fits(self, grid: Grid) -> bool:
        larger, plan = copy(self.scan), self.plan
        larger.grid = grid
        try:
            other = self.make_plan(larger)
        except InputError:
            return False
        if other.rays < plan.rays or other.place != plan.place or other.in_step != plan.in_step:
            return False
        self.plans[grid] = replace(other, rays=plan.rays)
        return True

    def plan_for(self, grid: Grid) -> Plan:
        """That of a grid that was found to fit, or else the description's."""
        return self.plans.get(grid, self.plan)
