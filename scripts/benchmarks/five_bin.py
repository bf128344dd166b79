"""Error against time on the five-bin benchmark."""

import time

import numpy as np

import ctrecon
from benchmarks import rtk
from benchmarks.bench import Bench, Row, Rows, a_pass, listed, ratio, rmse, true_maps
from benchmarks.rtk import Trial
from ctrecon.analysis import pictures
from ctrecon.arrays import to_host
from ctrecon.backend.ranks import Ranks
from ctrecon.model.memory import size_text
from ctrecon.reconstruction import methods
from ctrecon.reconstruction.setup import load
from validation.inside import footprint

_CHEAPEST, _AUTHORS, _BEST_KNOWN = Trial(1, 1), Trial(2, 16), Trial(4, 8, 0.1)
_SEARCH = [Trial(1, 16), *(Trial(2, 16, factor) for factor in (0.3, 0.1, 0.03))]
_SEARCH += [Trial(iterations, subsets, 0.1) for iterations, subsets in ((2, 8), (2, 12), (2, 24), (4, 16), (8, 4))]
_MUCH_BETTER = (0.5, 0.2)  # of RTK's RMSE, in every map
_REPEATS = 5


def five_bin(bench: Bench) -> Rows:
    """Beside the release, and beside RTK started from zeros and from our start image."""
    scan, truth, errors = ctrecon.load_scan(bench.five_bin), true_maps(bench.five_bin), []
    bench.run(scan, callback=lambda state: errors.append(rmse(list(state.materials.values()), truth)))
    repeats = 1 if bench.arguments.quick else _REPEATS
    runs = [bench.run(scan) for _ in range(repeats)]
    seconds, names = np.median([run.history["seconds"] for run in runs], 0), [m.name for m in scan.materials]
    yield "converged RMSE, mg/cm³", listed(errors[-1]), f"{', '.join(names)}; {len(seconds)} iterations"
    yield "RMSE after the first iteration", listed(errors[0]), f"{seconds[0]:.3g} s"
    yield from _whole_commands(bench, truth, repeats)
    if bench.arguments.rtk:
        yield from _beside_rtk(bench, scan, truth, seconds, np.array(errors), a_pass(runs[0]))


def _whole_commands(bench: Bench, truth: list[np.ndarray], repeats: int) -> Rows:
    """The quickest of each kind counts, so the run that compiles the kernels does not."""
    kinds = (False, True) if bench.release else (False,)
    turns = [[bench.command(bench.five_bin, release=kind) for kind in kinds] for _ in range(2 + repeats // 2)]
    ours, *released = (min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True))
    yield "peak memory", size_text(ours.peak), "of the whole command"
    for theirs in released:
        yield ratio("converged, beside the release", theirs.result.solve_seconds, ours.result.solve_seconds)
        yield ratio("the whole command, beside the release", theirs.seconds, ours.seconds)
        errors = rmse(list(theirs.result.materials.values()), truth)
        yield "the release's RMSE", listed(errors), f"{theirs.result.iterations} iterations"


def _starts(bench: Bench, scan: ctrecon.Scan) -> dict[str, tuple[np.ndarray, float]]:
    """The start image before and after its denoising, each with the seconds since the reading began."""
    options, backend = methods.choose_options({}), bench.backend
    kind, began = methods.find(options.solver), time.perf_counter()
    with backend.active():
        setup = kind.set_up(load(scan, options, footprint(scan), backend, Ranks()), options)
        found = {"our start": (to_host(setup.start).copy(), time.perf_counter() - began)}
        denoised = to_host(kind(setup, options).prior.denoised(setup.start))
    return found | {"our denoised start": (denoised, time.perf_counter() - began)}


def _trials(bench: Bench, starts: list[str]) -> list[Trial]:
    if bench.arguments.quick:
        return [_CHEAPEST, _AUTHORS, _AUTHORS._replace(start=starts[0])]
    search = _SEARCH if bench.arguments.search else []
    warm = dict.fromkeys([_AUTHORS, Trial(2, 16, 0.1), *search])
    return [_CHEAPEST, _AUTHORS, _BEST_KNOWN, *search, *(t._replace(start=start) for start in starts for t in warm)]


def _beside_rtk(
    bench: Bench, scan: ctrecon.Scan, truth: list[np.ndarray], seconds: np.ndarray, errors: np.ndarray, each: float
) -> Rows:
    """`seconds` and `errors` are ours, after each iteration. RTK's times include the making of any start."""
    made = [_starts(bench, scan) for _ in range(1 if bench.arguments.quick else _REPEATS)]
    starts = {name: (maps, np.median([each[name][1] for each in made])) for name, (maps, _) in made[0].items()}
    for name, (maps, taken) in starts.items():
        yield f"RMSE of {name}", listed(rmse(maps, truth)), f"{taken:.3g} s"
    trials = _trials(bench, list(starts))
    peer = rtk.run(bench, scan, trials, **{name: maps[:, None] for name, (maps, _) in starts.items()})
    times = peer["seconds"] + [starts[trial.start][1] if trial.start in starts else 0 for trial in trials]
    theirs = np.nan_to_num([rmse(maps[:, 0], truth) for maps in peer["outputs"]], nan=np.inf)
    for trial, taken, error in zip(trials, times, theirs, strict=True):
        yield str(trial), listed(error), f"{taken:.3g} s"

    def sooner(name: str, their_seconds: float, wanted: np.ndarray) -> Row:
        name, reached = f"{name} ({listed(wanted)})", (errors <= wanted).all(1)
        return ratio(name, their_seconds, seconds[reached.argmax()]) if reached.any() else (name, "not reached", "")

    score, authors = np.log(theirs).sum(1), trials.index(_AUTHORS)
    yield sooner("time to RTK's two-iteration RMSE", times[authors], theirs[authors])
    for name, (maps, taken) in starts.items():
        if (rmse(maps, truth) <= theirs[authors]).all():
            yield ratio(f"  by {name}, before any iteration", times[authors], taken)
    for start in dict.fromkeys(trial.start for trial in trials):
        best = np.where([trial.start == start for trial in trials], score, np.inf).argmin()
        yield sooner(f"to its best from {start}", times[best], theirs[best])
    best = score.argmin()
    for share in _MUCH_BETTER:
        yield sooner(f"to {share:.0%} of its best of all, beside that run", times[best], share * theirs[best])
    cheapest = min(peer["seconds"] / [trial.iterations for trial in trials])
    yield ratio("one pass, beside RTK's cheapest", cheapest, each)
    yield ratio("converged, beside one RTK iteration", cheapest, seconds[-1])

    figure, (axes,) = pictures.panels(1, len(truth))
    cold = np.array([trial.start not in starts for trial in trials])
    for m, plot in enumerate(axes):
        plot.loglog(seconds, errors[:, m], ".-", label="ctrecon, defaults")
        plot.loglog(times[cold], theirs[cold, m], "x", color="C3", label="RTK from zeros")
        plot.loglog(times[~cold], theirs[~cold, m], "+", color="C2", label="RTK from our start")
        plot.set(title=scan.materials[m].name, xlabel="seconds", ylabel="RMSE, mg/cm³")
    axes[0].legend()
    pictures.save(figure, bench.arguments.output / "speed.png")
