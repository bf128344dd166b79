"""Kills every command that writes, at seeded moments, and checks that nothing is lost.

Most kills come at a change to the disk, and the others at any time. After each, the earlier files must be intact, what
exists must load whole, no traceback may show, and a second run must give the unbroken result. It needs Linux, and for
two ranks mpiexec, unshare and ip.
"""

import argparse
import os
import signal
import sys
import tempfile
from collections import Counter
from itertools import cycle, islice
from pathlib import Path

import common  # noqa: F401

from validation.kills import CASES, Bench


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=sum(case.share for case in CASES.values()) * 5 // 2)
    parser.add_argument("--each", type=int, metavar="N", help="so many kills of every case, in place of --kills")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="CASE", help=", ".join(CASES))
    arguments = parser.parse_args()
    most = max(case.share for case in CASES.values())
    names = [name for n in range(most) for name in arguments.only if n < CASES[name].share]
    chosen = arguments.only * arguments.each if arguments.each else list(islice(cycle(names), arguments.kills))
    trials = []
    with tempfile.TemporaryDirectory() as folder:
        for trial in Bench(Path(folder).resolve()).trials(chosen, arguments.seed):
            trials.append(trial)
            if len(trials) % 50 == 0:
                print(f"{len(trials)} of {len(chosen)} kills made.", flush=True)
            for fault in trial.faults:
                print(f"FAULT in kill {len(trials)}, of {trial.case} at {trial.moment}: {fault}", flush=True)
    tallies = {
        "By command": (trial.case for trial in trials),
        "By signal": (signal.Signals(trial.moment.number).name for trial in trials),
        "By processes": (trial.processes for trial in trials),
        "By moment": ("at a write" if trial.moment.step else "at any time" for trial in trials),
    }
    for title, values in tallies.items():
        print(f"{title}: {', '.join(f'{value}: {count}' for value, count in Counter(values).items())}")
    print(f"{sum(trial.needed_flag for trial in trials)} left a part of a set, which --overwrite then replaced.")
    faulty = sum(bool(trial.faults) for trial in trials)
    print(f"{len(trials)} kills, {faulty} with faults, in {sum(os.times()[:4]):.0f} s of CPU.")
    return int(faulty > 0)


if __name__ == "__main__":
    sys.exit(main())
