"""Plans for an image that turns out to need a border, once the scan has been read."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

from ctrecon.errors import InputError
from ctrecon.model.plan import Plan
from ctrecon.projectors.geometry import Grid
from ctrecon.scan.scan import Scan


class Room:
    """`plan` is that of the description's image."""

    def __init__(self, scan: Scan, plan: Plan, make_plan: Callable[[Scan], Plan]) -> None:
        self.scan, self.plan, self.make_plan = scan, plan, make_plan
        self.plans: dict[Grid, Plan] = {}

    def fits(self, grid: Grid) -> bool:
        larger = copy(self.scan)
        larger.grid = grid
        try:
            self.plans[grid] = self.make_plan(larger)
        except InputError:
            return False
        return True

    def plan_for(self, grid: Grid) -> Plan:
        """For a grid that was found to fit. Where it can, it leaves the rays as `plan` has them."""
        plan, other = self.plan, self.plans.get(grid, self.plan)
        kept = replace(other, rays=plan.rays)
        return kept if other.rays >= plan.rays and kept.holds_rays_as(plan) else other
