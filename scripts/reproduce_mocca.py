"""Barber and Sidky, "MOCCA: mirrored convex/concave optimization for nonconvex composite functions": both simulations.

The paper gives plots and no seed, so its findings are set beside ours in words.
"""

import common
import numpy as np
import scipy.sparse
from scipy.linalg import block_diag, cho_factor, cho_solve

from ctrecon.analysis import pictures
from ctrecon.penalties import L1
from ctrecon.solvers import MOCCA, Diverged, FixedStep, Split, Term, penalised

WEIGHT, BETA, NOISE = 20.0, 3.0, 0.2
TRUTH = block_diag(*(np.ones((n, n)) for n in (5, 15, 5))).ravel()
_STEP, _SAME = scipy.sparse.eye(24, 25, 1) - scipy.sparse.eye(24, 25), scipy.sparse.eye(25)
EDGES = scipy.sparse.vstack([scipy.sparse.kron(_STEP, _SAME), scipy.sparse.kron(_SAME, _STEP)]).tocsr()
RANDOM = np.random.default_rng(0)
DESIGN = RANDOM.normal(size=(200, 625))
RESPONSES = DESIGN @ TRUTH + RANDOM.normal(size=200)
NOISY_DESIGN = DESIGN + NOISE * RANDOM.normal(size=DESIGN.shape)


def log_sum(balance: float, natural: bool, iterations: int) -> list[float]:
    """Least squares under log-sum TV, whose concave part goes with F if `natural`, and otherwise with G."""
    step, tv = 1 / (4 * balance), penalised(L1(), WEIGHT)
    factor = cho_factor(np.eye(625) + step * DESIGN.T @ DESIGN)

    def concave(edges: np.ndarray) -> np.ndarray:
        return -WEIGHT * edges / (BETA + np.abs(edges))

    edges = Term(lambda e: WEIGHT * BETA * np.log1p(np.abs(e) / BETA).sum(), tv.prox, concave if natural else None)
    squares = Term(
        lambda x: np.sum((DESIGN @ x - RESPONSES) ** 2) / 2,
        lambda x, _: cho_solve(factor, x + step * DESIGN.T @ RESPONSES),
        None if natural else lambda x: EDGES.T @ concave(EDGES @ x),
    )
    return (
        MOCCA(np.zeros(625), [Split(EDGES, edges, balance / 2)], FixedStep(step), squares).solve(iterations).objective
    )


def _noisy_loss() -> Term:
    matrix, pull = NOISY_DESIGN.T @ NOISY_DESIGN - 200 * NOISE**2 * np.eye(625), NOISY_DESIGN.T @ RESPONSES
    return Term(lambda x: x @ matrix @ x / 2 - x @ pull, gradient=lambda x: matrix @ x - pull)


def errors_in_variables(size: float, iterations: int) -> list[float]:
    """MOCCA on a nonconvex quadratic under TV, with η = λ = `size`."""
    blocks = [Split(EDGES, penalised(L1(), WEIGHT), size * size / 2)]
    try:
        return (
            MOCCA(np.zeros(625), blocks, FixedStep(1 / ((4 * size + 1) * size)), _noisy_loss())
            .solve(iterations)
            .objective
        )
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


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    iterations, passes = (60, 300) if arguments.quick else (500, 10_000)
    figure, (axes,) = pictures.panels(1, 3)
    rows = []
    for n, balance in enumerate((4, 8, 16, 32, 64)):
        natural, split = (log_sum(balance, choice, iterations) for choice in (True, False))
        axes[0].loglog(range(1, iterations + 1), natural, color=f"C{n}", label=f"λ = {balance}")
        axes[0].loglog(range(1, iterations + 1), split, "--", color=f"C{n}")
        rows.append(
            (
                f"log-sum, λ = {balance}: objective, natural / split",
                f"{natural[-1]:.1f} / {split[-1]:.1f}",
                "natural is lower",
            )
        )
    axes[0].set(title="Log-sum TV (dashed: split)", xlabel="iteration", ylabel="objective")
    for own, size in zip(axes[1:], (100, 200), strict=True):
        ours = errors_in_variables(size, passes)
        own.plot(range(1, len(ours) + 1), ours, "k", label="MOCCA")
        rows.append((f"η = λ = {size}: MOCCA", ours[-1], "converges"))
        for name, rule in (
            ("1 step", {"steps": 1}),
            ("5 steps", {"steps": 5}),
            ("ε = 0.1", {"threshold": 0.1}),
            ("ε = 0.01", {"threshold": 0.01}),
        ):
            found = proximal_gradient(size, passes, **rule)
            own.plot(*found.T, "--", label=f"proximal gradient, {name}")
            theirs = "diverges" if (size, name) == (100, "ε = 0.01") else "slower" if name == "ε = 0.01" else "as MOCCA"
            rows.append((f"η = λ = {size}: proximal gradient, {name}", found[-1, 1], theirs))
        own.set(
            title=f"Errors in variables, η = λ = {size}",
            xlabel="inner passes",
            xscale="log",
            ylim=(1.1 * min(ours), -0.2 * min(ours)),
        )
    for own in axes:
        own.legend(fontsize="x-small")
    common.finish(rows, figure, arguments.output / "mocca.png")


if __name__ == "__main__":
    main()
