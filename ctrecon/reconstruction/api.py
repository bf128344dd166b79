"""`reconstruct` and `sweep`. The first's signature and docstring also make the command line's flags and their help.

So that `ctrecon --help` starts at once, nothing heavy is imported until one of them is called.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctrecon.reconstruction.callbacks import Callback
    from ctrecon.reconstruction.result import Result
    from ctrecon.scan.scan import Scan


def reconstruct(
    scan: "Scan | str | Path",
    *,
    binning: int = 1,
    slices: str | tuple[int, int] | slice | None = None,
    solver: str = "admm",
    scheme: int | str | None = None,
    inner: int | None = None,
    published: bool = False,
    sigma: float | None = None,
    mean: bool = False,
    prior: str | None = None,
    strength: float = 1,
    weight: float | Sequence[float] | None = None,
    tv_limit: float | Sequence[float] | None = None,
    shape: float | None = None,
    anisotropic: bool = False,
    nonnegative: bool = False,
    loss: str = "poisson",
    clean: bool = True,
    iterations: int | None = None,
    tolerance: float | None = None,
    uncertainty: bool = False,
    backend: str = "auto",
    projector: str = "auto",
    precision: str = "single",
    threads: int | None = None,
    max_memory: int | str | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_every: int | None = None,
    resume: bool = False,
    callback: "Callback | None" = None,
    comm: Any = None,
    **unknown: Any,
) -> "Result":
    """Maps of material density, in g/cm³, from a scan.

    Args:
        scan: a Scan, or the path of its description
        binning: a quick look: sum N × N detector pixels, take every Nth view, and make voxels N times as large
            (default 1)
        slices: only the slices A:B of the volume, from A up to but not including B, counted from 0 and before any
            binning (default: all)
        solver: admm (default), epd, mocca, lbfgs or two-step
        scheme: for epd: 1 (default) to 6, ncpd or admm
        inner: for mocca: inner steps; more than 1 (the default) is its stable Algorithm 2
        published: run the paper's own iteration: zero start, its steps, no early stop
        sigma: the paper's σ in a published iteration (default 10, or 0.2 for epd); otherwise a factor on the
            penalties (default 1)
        mean: for admm: give the running mean of the iterates
        prior: aligned-tv (default), tv, none, joint-tv, log, lp, mcp, log-lp, cauchy, geman-mcclure, barron,
            log-rational, log-sum or log-sum-split
        strength: multiplies the prior's weight (default 1)
        weight: absolute weights, in log-likelihood per g/cm³ of edge height: one, or one for each material. The
            default prior is then tv
        tv_limit: bound each map's total variation instead, in g/cm³: one limit, or one for each material
        shape: the penalty's own parameter: p (default 0.5), θ (3) or α (0.5)
        anisotropic: penalise each axis's differences apart. The default prior is then tv
        nonnegative: keep every density at zero or above
        loss: poisson (default), unweighted, or robust: cauchy, geman-mcclure, barron or log-rational
        clean: find faulty pixels and drifted gains (default: yes)
        iterations: stop after this many at the latest (default 300 for admm, and 2,000 for the others)
        tolerance: of the test of convergence (default 0.01); 0 turns it off
        uncertainty: also estimate each map's deviation from noise
        backend: auto (default), cuda, cpu or numpy
        projector: auto (default), astra or joseph. On a GPU, auto takes astra wherever its pair is sound
        precision: single (default) or double
        threads: how many to use (default: every core that this process may)
        max_memory: stay under it, in bytes or as in 8GB, or refuse before starting (default: what there is)
        checkpoint: the path of a file for the run's state, which is then saved by the clock, and at SIGTERM or Ctrl-C
            (default: none)
        checkpoint_every: save the state after every so many iterations too (default: only by the clock)
        resume: go on from the checkpoint, if there is one
        callback: gets an Iteration after each, and may raise StopIteration to end the run there
        comm: an mpi4py communicator. Every rank must make this call, and each gets the result
    """
    keywords = _options_among(locals())
    from ctrecon.reconstruction import jobs

    return jobs.reconstruct(scan, keywords, callback, comm)


def sweep(
    scan: "Scan | str | Path",
    strengths: Iterable[float] = (0.25, 0.5, 1, 2, 4),
    *,
    binning: int = 1,
    slices: str | tuple[int, int] | slice | None = None,
    solver: str = "admm",
    scheme: int | str | None = None,
    inner: int | None = None,
    sigma: float | None = None,
    mean: bool = False,
    prior: str | None = None,
    weight: float | Sequence[float] | None = None,
    shape: float | None = None,
    anisotropic: bool = False,
    nonnegative: bool = False,
    loss: str = "poisson",
    clean: bool = True,
    iterations: int | None = None,
    tolerance: float | None = None,
    backend: str = "auto",
    projector: str = "auto",
    precision: str = "single",
    threads: int | None = None,
    max_memory: int | str | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_every: int | None = None,
    resume: bool = False,
    callback: "Callback | None" = None,
    **unknown: Any,
) -> "dict[float, Result]":
    """A result for each strength of the prior. Each solve starts from the one before.

    Args:
        scan: a Scan, or the path of its description
        strengths: factors on the prior's weight (default 0.25, 0.5, 1, 2 and 4)
        checkpoint: the path of a folder, in which each result is saved as it ends, with the state that the rest go on
            from (default: none)

    The other keywords are those of `reconstruct`.
    """
    keywords = _options_among(locals())
    from ctrecon.reconstruction import jobs

    return jobs.sweep(scan, strengths, keywords, callback)


def _options_among(arguments: dict[str, Any]) -> dict[str, Any]:
    others = ("scan", "strengths", "callback", "comm", "unknown")
    return {name: value for name, value in arguments.items() if name not in others} | arguments["unknown"]
