"""Pictures of a result, and of a sweep."""

from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.analysis.pictures import fixed_panels, save, show
from ctrecon.analysis.places import telling_planes
from ctrecon.export.strengths import middle_result
from ctrecon.reconstruction.result import Result


def show_convergence(axes: Any, result: Result) -> None:
    objective = result.history.get("objective", np.zeros(0))
    excess = objective - objective.min(initial=np.inf)
    state = "converged" if result.converged else "not converged"
    axes.set(title=f"{result.solver}: {state}, {result.solve_seconds:.3g} s", xlabel="iteration")
    axes.xaxis.get_major_locator().set_params(integer=True)
    if (excess > 0).any():
        axes.semilogy(np.flatnonzero(excess > 0) + 1, excess[excess > 0], ".-")
        axes.set(ylabel="objective above its lowest")
        axes.yaxis.set_major_formatter("{x:g}")  # typesetting powers of ten is slow
        if np.ptp(np.log10(excess[excess > 0])) > 2:
            axes.minorticks_off()
    else:
        axes.plot(np.arange(len(objective)) + 1, objective, "o")
        axes.set(ylabel="objective")


def draw_result(result: Result, path: Path) -> None:
    """A column for each material, and a row for each plane. The deviations follow below."""
    count, planes = len(result.materials), telling_planes(result.materials.values())
    figure, axes = fixed_panels(len(planes) * (2 if result.uncertainty else 1), count + 1)
    upper, lower = axes[: len(planes)], axes[len(planes) :]
    for n, (name, image) in enumerate(result.materials.items()):
        show(upper[:, [n]], [image], [name], result._grid, planes)
        if result.uncertainty:
            show(lower[:, [n]], [result.uncertainty[name]], [f"{name}: deviation"], result._grid, planes)
    show_convergence(axes[0, count], result)
    for spare in axes[1:, count]:
        spare.remove()
    save(figure, path)


def draw_sweep(results: dict[float, Result], path: Path) -> None:
    """A column for each strength, and a row for each material and plane. A material has one grey scale."""
    middle = middle_result(results)
    planes = telling_planes(middle.materials.values())
    figure, axes = fixed_panels(len(middle.materials) * len(planes), len(results))
    for rows, name in zip(np.split(axes, len(middle.materials)), middle.materials, strict=True):
        images = [result.materials[name] for result in results.values()]
        show(rows, images, [f"{name}, strength {strength:g}" for strength in results], middle._grid, planes)
    save(figure, path)
