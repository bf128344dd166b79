"""Speed and memory beside the first release, RTK, ASTRA and mbirjax, on two threads each.

Each peer is optional, and RTK and mbirjax go in environments of their own:

    git worktree add ../release 3ab7356
    python -m venv rtk && rtk/bin/pip install itk-rtk
    python -m venv mbirjax && mbirjax/bin/pip install mbirjax
    python scripts/benchmark.py --release ../release --rtk rtk/bin/python --mbirjax mbirjax/bin/python [PART ...]
"""

import logging
import sys
import tempfile
import textwrap
import time
import traceback
from pathlib import Path

import common
from benchmarks import costs, five_bin, projectors, scale, shortcuts, two_step, volumes
from benchmarks.bench import Bench, Failed

PARTS = {
    part.__name__: part
    for part in (
        *(five_bin.five_bin, projectors.projector, projectors.cone_projector),
        *(volumes.converged, volumes.one_pass, two_step.two_step, volumes.cone, volumes.quick_look),
        *(scale.ranks, scale.rank_memory, scale.max_memory, scale.large, scale.full_size, scale.scaling),
        *(costs.kernels, costs.passes, costs.startup, shortcuts.shortcuts),
    )
}


def main() -> int:
    listed = (
        textwrap.fill(part.__doc__, 116, initial_indent=f"  {name:16}", subsequent_indent=18 * " ")
        for name, part in PARTS.items()
    )
    parser = common.parser("\n".join([__doc__, "parts:", *listed]))
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all, which takes hours")
    parser.add_argument("--release", type=Path, metavar="DIR", help="a checkout of the first release")
    parser.add_argument("--rtk", metavar="PYTHON", help="a Python that has itk-rtk")
    parser.add_argument("--mbirjax", metavar="PYTHON", help="a Python that has mbirjax")
    parser.add_argument("--search", action="store_true", help="try more of RTK's settings")
    parser.add_argument(
        "--side", type=int, action="append", help="of a volume, in place of a part's own; may be repeated"
    )
    parser.add_argument("--views", type=int, help="of a cone; default: 1.5 for each voxel across")
    parser.add_argument("--scans", type=Path, metavar="DIR", help="keep simulated scans here, and use those that are")
    parser.add_argument("--backend", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument(
        "--any-interface", action="store_true", help="let mpiexec listen on the network, and not on loopback alone"
    )
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]}. Choose from {', '.join(PARTS)}")
    if arguments.release and not (arguments.release / "ctrecon" / "__init__.py").is_file():
        parser.error(f"{arguments.release} is not a checkout of ctrecon")
    logging.getLogger("ctrecon").setLevel(logging.ERROR)
    failures = 0
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(arguments, Path(scratch))  # a GPU is checked against NumPy here
        print(bench.backend.describe())
        for name in arguments.parts or PARTS:
            print(f"\n{name}", flush=True)
            began = time.perf_counter()
            try:
                for what, figure, note in PARTS[name](bench):
                    print(f"{what:70}  {figure:12}  {note}".rstrip(), flush=True)
            except Exception as failure:  # the other parts may still be had
                failures += 1
                print(f"FAILED: {failure if isinstance(failure, Failed) else traceback.format_exc()}")
            print(f"({time.perf_counter() - began:.0f} s in all)", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
