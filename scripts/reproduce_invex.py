"""Pinilla, Yeung and Thiyagalingam, "Global convergence of alternating direction method of multipliers for invex
objective losses": the time of each prox on 2048² numbers. Theirs were taken on a GPU."""

import timeit

import common
import numpy as np

from ctrecon.analysis import pictures
from ctrecon.arrays import to_host
from ctrecon.backend.plain import NumpyBackend
from ctrecon.backend.ranks import Ranks
from ctrecon.penalties.base import REGISTRY
from ctrecon.selection import choose_backend

THEIRS_MS = {"l1": 0.66, "mcp": 0.86, "lp": 1.06, "log": 2.8}


def prox_seconds(backend: object, name: str, side: int, repeats: int) -> float:
    penalty, w = REGISTRY[name](), backend.array(np.random.default_rng(0).normal(size=(side, side)))
    out = backend.empty(side, side)

    def once() -> None:
        backend.launch(
            "penalty", w.shape, {"PENALTY": penalty, "PROX": True}, shape=penalty.shape, tau=0.5, w=w, out=out
        )
        to_host(out[0, :1])  # waits for a GPU

    return min(timeit.repeat(once, number=1, repeat=repeats))


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    side, fast = 64 if arguments.quick else 2048, choose_backend("auto", "single", None, Ranks())
    times = {
        name: [1000 * prox_seconds(b, name, side, n) for b, n in ((fast, 7), (NumpyBackend(), 2))] for name in REGISTRY
    }
    rows = [
        (
            name,
            ours,
            ours / times["l1"][0],
            plain / ours,
            THEIRS_MS.get(name, np.nan),
            THEIRS_MS.get(name, np.nan) / THEIRS_MS["l1"],
        )
        for name, (ours, plain) in times.items()
    ]
    figure, ((axes,),) = pictures.panels(1, 1)
    axes.barh(list(times), [ours for ours, _ in times.values()])
    axes.set(xlabel="ms", title=f"Prox on {side}², {fast.name}")
    titles = ("penalty", f"ms on {fast.name}", "over l1", "speed over NumPy", "the paper's ms", "over its l1")
    common.finish(rows, figure, arguments.output / "invex.png", titles)


if __name__ == "__main__":
    main()
