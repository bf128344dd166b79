"""The reported deviation over the one observed in independent scans, for every prior and solver."""

import logging

import common

from ctrecon.penalties.base import REGISTRY
from validation.error_bars import ratios

PRIORS = [
    "aligned-tv",
    "tv",
    "joint-tv",
    "log-sum",
    "log-sum-split",
    *(name for name in REGISTRY if name != "l1"),
    "none",
]
CASES = {name: {"prior": name} for name in PRIORS} | {
    name: {"solver": name} for name in ("epd", "mocca", "lbfgs", "two-step")
}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    logging.getLogger("ctrecon").setLevel(logging.ERROR)
    for name in arguments.cases or CASES:
        found = ratios("mouse", *((3, 1) if arguments.quick else (32, 6)), threads=arguments.threads, **CASES[name])
        cost = found.pop("cost")
        spans = "; ".join(f"{key} {values.min():.2f} to {values.max():.2f}" for key, values in found.items())
        print(f"{name}: {spans}; {cost:.1f} times the cost", flush=True)


if __name__ == "__main__":
    main()
