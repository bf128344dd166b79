"""Barber and Sidky, "Convergence for nonconvex ADMM, with applications to CT imaging": both experiments.

It needs the data set barber_sidky, which holds the authors' inputs and iterates. Every curve is saved in admm.npz.
"""

import json
from pathlib import Path

import common
import numpy as np

import ctrecon
from ctrecon.analysis import pictures
from ctrecon.arrays import inner, to_host
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import choose_backend
from ctrecon.penalties import L1
from ctrecon.solvers import ADMM, FixedStep, Split, Term
from validation.inside import first_solver

GRADIENT_RATIO = 0.00076913432


def ct(folder: Path, sigma: float, iterations: int) -> dict:
    """Loss and RMSE of the iterates and of their running mean, and the restricted-strong-convexity ratio α_t.

    As in the paper, the RMSE sums over the materials and averages over the pixels alone.
    """
    scan, truth = ctrecon.load_scan(folder / "scan.toml"), np.load(folder / "expected.npz")["truth"]
    backend = choose_backend("auto", "double", None, Ranks())
    solver, problem = first_solver(scan, backend, published=True, sigma=sigma, precision="double")
    ((_, part),), truth = problem.each_part(), backend.array(truth)
    solver.keep_mean()
    lines = part.projector.forward(truth)
    at_truth, at_zero = (part.likelihood(y, 1)[1] for y in (lines, 0 * lines))
    found = {key: [] for key in ("loss", "loss of mean", "rmse", "rmse of mean", "alpha", "x")}
    for _ in range(iterations):
        y = solver.blocks[0].y.copy()
        found["loss"].append(solver.step().objective)
        found["loss of mean"].append(part.likelihood(part.projector.forward(solver.mean), 0)[0])
        for key, x in (("rmse", solver.x), ("rmse of mean", solver.mean)):
            found[key].append((inner(x - truth, x - truth) / truth[0].size) ** 0.5)
        offset = solver.blocks[0].ax - y
        penalty = inner(offset, solver.blocks[0].times_sigma(offset)) / 2
        growth = inner(y - lines, part.likelihood(y, 1)[1] - at_truth) + penalty
        found["alpha"].append(growth / inner(y - lines, y - lines))
        found["x"].append(to_host(solver.x).copy())
    return found | {"gradient ratio": (inner(at_truth, at_truth) / inner(at_zero, at_zero)) ** 0.5}


def quantile_regression(sigmas: list[float], iterations: int) -> list[dict]:
    """The median of 2,000 noisy responses to 2,500 features, ten of which matter, under a log penalty."""
    random, count, weight, beta = np.random.RandomState(1234), 2000, 0.1, 0.5
    features, truth = random.normal(size=(count, 2500)), np.arange(2500) < 10
    responses = features @ truth + random.standard_t(5, size=count)
    gamma = np.linalg.eigvalsh(features @ features.T)[-1]
    misfit = Term(
        lambda y: np.abs(y - responses).mean() / 2,
        lambda y, step: responses + L1().prox(y - responses, step / (2 * count)),
    )
    penalty = Term(
        lambda x: weight * beta * np.log1p(np.abs(x) / beta).sum(),
        lambda x, step: L1().prox(x, weight * step),
        lambda x: -weight * x / (beta + np.abs(x)),
    )
    runs = []
    for sigma in sigmas:
        solver = ADMM(np.zeros(2500), [Split(features, misfit, sigma)], FixedStep(1 / (sigma * gamma)), penalty)
        solver.keep_mean()
        found = {key: [] for key in ("loss", "loss_of_mean", "rmse", "rmse_of_mean")}
        for _ in range(iterations):
            found["loss"].append(solver.step().objective)
            found["loss_of_mean"].append(misfit.value(features @ solver.mean) + penalty.value(solver.mean))
            for key, x in (("rmse", solver.x), ("rmse_of_mean", solver.mean)):
                found[key].append(np.sqrt(np.mean((x - truth) ** 2)))
        runs.append(found)
    return runs


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    folder = arguments.data / "barber_sidky"
    ct_iterations, iterations = (20, 100) if arguments.quick else (1000, 1000)
    expected, theirs = np.load(folder / "expected.npz"), json.loads((folder / "quantile_regression.json").read_text())
    figure, (top, bottom) = pictures.panels(2, 3)
    rows, saved = [], {}

    def curves(axes: object, found: dict, keys: tuple[str, str], n: int, sigma: float) -> None:
        for key, style in zip(keys, ("-", "--"), strict=True):
            label = f"σ = {sigma:g}" if style == "-" else None
            axes.loglog(range(1, len(found[key]) + 1), found[key], style, color=f"C{n}", linewidth=1, label=label)
        axes.set(xlabel="iteration", ylabel=f"{keys[0].replace('rmse', 'RMSE')} (dashed: running mean)")
        axes.legend()

    for n, sigma in enumerate((1, 10, 100)):
        found = ct(folder, sigma, ct_iterations)
        curves(top[0], found, ("loss", "loss of mean"), n, sigma)
        curves(top[1], found, ("rmse", "rmse of mean"), n, sigma)
        top[2].loglog(range(1, ct_iterations + 1), found["alpha"], label=f"σ = {sigma}")
        saved |= {f"ct {sigma} {key}": values for key, values in found.items() if key != "x"}
        stored = zip(expected["iterations"], expected[f"x_sigma{sigma}"], strict=False)  # some stop at iteration 10
        difference = max(np.abs(found["x"][count - 1] - x).max() for count, x in stored if count <= ct_iterations)
        rows.append((f"CT, σ = {sigma}: largest difference from their iterates", difference, "0"))
        rows.append((f"CT, σ = {sigma}: RMSE at {ct_iterations}", found["rmse"][-1], "only plotted"))
        rows.append((f"CT, σ = {sigma}: least α_t", min(found["alpha"]), "above 0"))
    rows.append(("CT: gradient ratio at the truth", f"{found['gradient ratio']:.8g}", f"{GRADIENT_RATIO:.8g}"))
    top[2].set(xlabel="iteration", ylabel="α_t", title="Restricted strong convexity")
    top[2].legend()
    top[0].set_title("CT")
    last = max(n for n, count in enumerate(theirs["iterations"]) if count <= iterations)
    for n, found in enumerate(quantile_regression(theirs["sigma"], iterations)):
        count, sigma = theirs["iterations"][last], theirs["sigma"][n]
        curves(bottom[0], found, ("loss", "loss_of_mean"), n, sigma)
        curves(bottom[1], found, ("rmse", "rmse_of_mean"), n, sigma)
        saved |= {f"quantile {sigma:g} {key}": values for key, values in found.items()}
        rows += [
            (f"quantile, σ = {sigma:g}: {key} at {count}", found[key][count - 1], theirs[key][last][n])
            for key in ("loss", "rmse_of_mean")
        ]
    bottom[0].set_title("Quantile regression")
    bottom[2].remove()
    common.finish(rows, figure, arguments.output / "admm.png")
    np.savez(arguments.output / "admm.npz", **saved)


if __name__ == "__main__":
    main()
