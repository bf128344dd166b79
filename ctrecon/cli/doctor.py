"""Says which back ends work here."""

from argparse import Namespace

from ctrecon import __version__
from ctrecon.backend import selfcheck
from ctrecon.backend.base import Unavailable
from ctrecon.backend.selection import NAMES, open_backend
from ctrecon.cli.terminal import print_table


def doctor(arguments: Namespace) -> int:
    rows = []
    for name in NAMES:
        try:
            backend = open_backend(name, trust=True)
        except Unavailable as error:
            rows.append((name, "unavailable", str(error)))
            continue
        worst, faults = selfcheck.check(backend)
        agreement = f"{backend.describe()}: kernels agree with NumPy in double precision to {worst:.1g}"
        rows.append((name, "FAULTY", "; ".join(faults)) if faults else (name, "ok", agreement))
    print(f"ctrecon {__version__}")
    print_table(rows)
    print(f"auto takes: {next((name for name, state, _ in rows if state == 'ok'), 'nothing')}")
    return int(any(state == "FAULTY" for _, state, _ in rows))
