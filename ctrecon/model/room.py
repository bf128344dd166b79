"""Whether a larger image than the description's still fits the plan that was made for it."""

from collections.abc import Callable
from copy import copy

from ctrecon.errors import InputError
from ctrecon.model.memory import Plan
from ctrecon.projectors.geometry import Grid
from ctrecon.scan.scan import Scan


def room_for(scan: Scan, plan: Plan, make_plan: Callable[[Scan], Plan]) -> Callable[[Grid], bool]:
    def fits(grid: Grid) -> bool:
        larger = copy(scan)
        larger.grid = grid
        try:
            other = make_plan(larger)
        except InputError:
            return False
        return other.rays >= plan.rays and other.place == plan.place

    return fits
