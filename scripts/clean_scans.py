"""Inspects scans that have nothing wrong, and prints whatever is said of them.

python scripts/clean_scans.py [SCAN.toml ...]    those named are inspected too
"""

import sys
from functools import partial

import common

import ctrecon
from ctrecon.reconstruction.inspection import inspect
from validation import clean_scans


def main() -> None:
    scans = [*clean_scans.simulated(), *(clean_scans.measured(common.DATA) if common.DATA.is_dir() else [])]
    scans += [(path, partial(ctrecon.load_scan, path)) for path in sys.argv[1:]]
    quiet = 0
    for name, make in scans:
        warnings = inspect(make()).warnings
        quiet += not warnings
        print(f"{name}: {'' if warnings else 'quiet'}", *warnings, sep="\n    ", flush=True)
    print(f"{quiet} of {len(scans)} are quiet.")


if __name__ == "__main__":
    main()
