"""Barber and Sidky, "MOCCA: mirrored convex/concave optimization for nonconvex composite functions": both simulations.

The paper gives plots and no seed, so its findings are set beside ours in words. It allows θ from 0 to 1 but runs
only 1, so the runs that vary θ have no counterpart there. Every curve is saved in mocca.npz.
"""

from pathlib import Path

import common
import numpy as np
import scipy.sparse
from scipy.linalg import block_diag, cho_factor, cho_solve

from ctrecon.analysis import pictures
from ctrecon.penalties import L1
from ctrecon.solvers import MOCCA, Diverged, FixedStep, Split, Term, penalised

WEIGHT, BETA, NOISE = 20.0, 3.0, 0.2
BALANCES = (4, 8, 16, 32, 64)  # λ
THETAS = (0, 0.25, 0.5, 0.75, 1)
TRUTH = block_diag(*(np.ones((n, n)) for n in (5, 15, 5))).ravel()
_STEP, _SAME = scipy.sparse.eye(24, 25, 1) - scipy.sparse.eye(24, 25), scipy.sparse.eye(25)
EDGES = scipy.sparse.vstack([scipy.sparse.kron(_STEP, _SAME), scipy.sparse.kron(_SAME, _STEP)]).tocsr()
RANDOM = np.random.default_rng(0)
DESIGN = RANDOM.normal(size=(200, 625))
RESPONSES = DESIGN @ TRUTH + RANDOM.normal(size=200)
NOISY_DESIGN = DESIGN + NOISE * RANDOM.normal(size=DESIGN.shape)


def log_sum(balance: float, natural: bool, iterations: int, theta: float = 1) -> list[float]:
    """Least squares under log-sum TV, whose concave part goes with F if `natural`, and otherwise with G."""
    step, tv = 1 / (4 * balance), penalised(L1(), WEIGHT)
    factor = cho_factor(np.eye(625) + step * DESIGN.T @ DESIGN)

    def concave(edges: np.ndarray) -> np.ndarray:
        return -WEIGHT * edges / (BETA + np.abs(edges))

    edges = Term(lambda e: WEIGHT * BETA * np.log1p(np.abs(e) / BETA).sum(), tv.prox, concave if natural else None)
    squares = Term(
        lambda x: np.sum((DESIGN @ x - RESPONSES) ** 2) / 2,
        lambda x, _: cho_solve(factor, x + step * DESIGN.T @ RESPONSES, check_finite=False),
        None if natural else lambda x: EDGES.T @ concave(EDGES @ x),
    )
    solver = MOCCA(np.zeros(625), [Split(EDGES, edges, balance / 2)], FixedStep(step), squares, theta=theta)
    return solver.solve(iterations).objective


def _noisy_loss() -> Term:
    matrix, pull = NOISY_DESIGN.T @ NOISY_DESIGN - 200 * NOISE**2 * np.eye(625), NOISY_DESIGN.T @ RESPONSES
    return Term(lambda x: x @ matrix @ x / 2 - x @ pull, gradient=lambda x: matrix @ x - pull)


def errors_in_variables(size: float, iterations: int, theta: float = 1) -> list[float]:
    """MOCCA on a nonconvex quadratic under TV, with η = λ = `size`."""
    blocks = [Split(EDGES, penalised(L1(), WEIGHT), size * size / 2)]
    solver = MOCCA(np.zeros(625), blocks, FixedStep(1 / ((4 * size + 1) * size)), _noisy_loss(), theta=theta)
    try:
        return solver.solve(iterations).objective
    except Diverged:
        return [np.inf]


def proximal_gradient(size: float, passes: int, steps: int = 10**9, threshold: float = 0) -> np.ndarray:
    """Rows of (inner passes so far, objective). Each prox is a primal-dual loop of `steps`, or down to `threshold`."""
    loss, x, u, done, found = _noisy_loss(), np.zeros(625), np.zeros(EDGES.shape[0]), 0, []
    while done < passes and np.abs(x).max() < 1e6:
        goal = x - loss.gradient(x) / size
        for _ in range(min(steps, passes - done)):
            new = (4 * size * x + goal - EDGES.T @ u) / (4 * size + 1)
            u = np.clip(u + size / 2 * (EDGES @ (2 * new - x)), -WEIGHT / size, WEIGHT / size)
            settled, x, done = np.linalg.norm(new - x) <= threshold * np.linalg.norm(x), new, done + 1
            if settled:
                break
        found.append((done, loss.value(x) + WEIGHT * np.abs(EDGES @ x).sum()))
    return np.array(found)


def late(objective: list[float]) -> float:
    """The mean over the last fifth of a run. An unstable run's last value is a matter of chance."""
    return float(np.mean(objective[-len(objective) // 5 :]))


def the_simulations(iterations: int, passes: int, output: Path) -> dict[str, list[float]]:
    figure, (panels,) = pictures.panels(1, 3)
    rows, curves = [], {}
    for n, balance in enumerate(BALANCES):
        natural, split = (log_sum(balance, choice, iterations) for choice in (True, False))
        curves |= {f"natural {balance}": natural, f"split {balance}": split}
        panels[0].loglog(range(1, iterations + 1), natural, color=f"C{n}", linewidth=1, label=f"λ = {balance}")
        panels[0].loglog(range(1, iterations + 1), split, "--", color=f"C{n}", linewidth=1)
        ours = f"{late(natural):.1f} / {late(split):.1f}"
        rows.append((f"log-sum, λ = {balance}: late objective, natural / split", ours, "natural is lower"))
    panels[0].set(title="Log-sum TV (dashed: split)", xlabel="iteration", ylabel="objective")
    rules = {"1 step": {"steps": 1}, "5 steps": {"steps": 5}}
    rules |= {f"ε = {threshold}": {"threshold": threshold} for threshold in (0.1, 0.05, 0.01)}
    for axes, size in zip(panels[1:], (100, 200), strict=True):
        curves[f"mocca {size}"] = objective = errors_in_variables(size, passes)
        axes.plot(range(1, len(objective) + 1), objective, "k", label="MOCCA")
        rows.append((f"η = λ = {size}: MOCCA", objective[-1], "converges"))
        for name, rule in rules.items():
            found = proximal_gradient(size, passes, **rule)
            curves[f"proximal {size}, {name}"] = found[:, 1].tolist()
            axes.plot(*found.T, "--", label=f"proximal gradient, {name}")
            theirs = "diverges" if (size, name) == (100, "ε = 0.01") else "slower" if name == "ε = 0.01" else "as MOCCA"
            rows.append((f"η = λ = {size}: proximal gradient, {name}", found[-1, 1], theirs))
        axes.set(title=f"Errors in variables, η = λ = {size}", xlabel="inner passes", ylabel="objective", xscale="log")
        axes.set_ylim(1.1 * min(objective), -0.2 * min(objective))
    for axes in panels:
        axes.legend(fontsize="x-small")
    common.finish(rows, figure, output / "mocca.png")
    return curves


def the_extrapolation(iterations: int, balances: tuple[int, ...], output: Path) -> dict[str, list[float]]:
    """Both simulations at each θ, the first in its natural form."""
    runs = {f"log-sum, λ = {b}": [log_sum(b, True, iterations, theta) for theta in THETAS] for b in balances}
    runs["errors in variables, η = λ = 100"] = [errors_in_variables(100, iterations, theta) for theta in THETAS]
    figure, panels = pictures.panels(2, len(runs) // 2)
    for axes, (name, objectives) in zip(panels.flat, runs.items(), strict=True):
        for theta, objective in zip(THETAS, objectives, strict=True):
            axes.semilogx(range(1, len(objective) + 1), objective, linewidth=1, label=f"θ = {theta}")
        axes.set(title=name, xlabel="iteration", ylabel="objective", yscale="log" if "log-sum" in name else "linear")
    panels.flat[-1].legend(fontsize="x-small")
    rows = [(name, *map(late, objectives)) for name, objectives in runs.items()]
    common.finish(rows, figure, output / "mocca_theta.png", ("late objective", *(f"θ = {theta}" for theta in THETAS)))
    return {f"{name}, θ = {theta}": run[n] for name, run in runs.items() for n, theta in enumerate(THETAS)}


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    iterations, passes, balances = (150, 300, (64,)) if arguments.quick else (500, 10_000, BALANCES)
    curves = the_simulations(iterations, passes, arguments.output)
    curves |= the_extrapolation(iterations, balances, arguments.output)
    np.savez(arguments.output / "mocca.npz", **curves)


if __name__ == "__main__":
    main()
