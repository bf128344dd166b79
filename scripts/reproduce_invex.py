"""Pinilla, Yeung and Thiyagalingam, "Global convergence of alternating direction method of multipliers for invex
objective losses": the time of each prox on 2048² numbers. Theirs were taken on a GPU.

On a CPU this is one thread's processor time. The penalties take turns, so that a busy machine slows them all alike.
"""

import time
from typing import Any

import common
import numpy as np

from ctrecon.analysis import pictures
from ctrecon.arrays import to_host
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import choose_backend
from ctrecon.penalties.base import REGISTRY

# The supplement's Table 2. Its Table 1 defines the log penalty as log(1 + |w|^p), which is our log-lp.
THEIRS_MS = {"l1": 0.66, "mcp": 0.86, "lp": 1.06, "log-lp": 2.8}
TAU = 0.5


def prox_ms(backend: Any, side: int, rounds: int) -> dict[str, float]:
    """Each penalty's best time. The first round also compiles the kernels."""
    w, out = backend.array(np.random.default_rng(0).normal(size=(side, side))), backend.empty(side, side)
    clock = time.process_time if backend.xp is np else time.perf_counter
    best = dict.fromkeys(REGISTRY, np.inf)
    for _ in range(rounds):
        for name, kind in REGISTRY.items():
            penalty, began = kind(), clock()
            backend.launch(
                "penalty", w.shape, {"PENALTY": penalty, "PROX": True}, shape=penalty.shape, tau=TAU, w=w, out=out
            )
            to_host(out[0, :1])  # waits for a GPU
            best[name] = min(best[name], 1000 * (clock() - began))
    return best


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=30, help="of which the best counts")
    arguments = parser.parse_args()
    side, rounds = (64, 2) if arguments.quick else (2048, arguments.rounds)
    fast, plain = (choose_backend(name, "single", 1, Ranks()) for name in ("auto", "numpy"))
    ours, numpy_ms = prox_ms(fast, side, rounds), prox_ms(plain, side, 2)
    rows = []
    for name in sorted(ours, key=ours.__getitem__):
        theirs = THEIRS_MS.get(name, np.nan)
        rows.append(
            (name, ours[name], ours[name] / ours["l1"], numpy_ms[name] / ours[name], theirs, theirs / THEIRS_MS["l1"])
        )
    figure, ((axes,),) = pictures.panels(1, 1)
    names, _, our_ratios, _, _, their_ratios = zip(*rows, strict=True)
    axes.barh(names, our_ratios, label=f"ours, on {fast.name}")
    axes.plot(their_ratios, names, "kD", label="the paper's, on a GPU")
    axes.set(xlabel="time over l1's", xscale="log", xlim=(0.5, None), title=f"Prox on {side}² numbers")
    axes.legend(fontsize="x-small")
    titles = ("penalty", f"ms on {fast.name}", "over l1", "speed over NumPy", "the paper's ms", "over its l1")
    common.finish(rows, figure, arguments.output / "invex.png", titles)


if __name__ == "__main__":
    main()
