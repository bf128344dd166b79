"""Pictures of a result, and of a sweep."""

from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.analysis.pictures import panels, save, show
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
    else:
        axes.plot(np.arange(len(objective)) + 1, objective, "o")
        axes.set(ylabel="objective")


def draw_result(result: Result, path: Path) -> None:
    count = len(result.materials)
    figure, axes = panels(2 if result.uncertainty else 1, count + 1)
    for n, (name, image) in enumerate(result.materials.items()):
        show(axes[0, n], image, result.pixel_mm, name)
        if result.uncertainty:
            show(axes[1, n], result.uncertainty[name], result.pixel_mm, f"{name}: deviation")
    show_convergence(axes[0, count], result)
    if result.uncertainty:
        axes[1, count].remove()
    save(figure, path)


def draw_sweep(results: dict[float, Result], path: Path) -> None:
    """A row for each material, on one grey scale, and a column for each strength."""
    middle = list(results.values())[len(results) // 2]
    figure, axes = panels(len(middle.materials), len(results))
    for column, (strength, result) in zip(axes.T, results.items(), strict=True):
        for cell, (name, image) in zip(column, result.materials.items(), strict=True):
            show(cell, image, result.pixel_mm, f"{name}, strength {strength:g}", middle.materials[name])
    save(figure, path)
