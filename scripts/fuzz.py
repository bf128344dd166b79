"""Gives each parser seeded, spoilt inputs, and lists those that end in anything but data or an InputError.

To look at one, repeat it alone: scripts/fuzz.py table --first 123 --count 1 --keep folder
"""

import argparse
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import common  # noqa: F401 (it puts `validation` on the path)

from validation.fuzzing.harness import SECONDS, fuzz
from validation.fuzzing.targets import TARGETS


def report(name: str, numbers: range, folder: Path, seconds: float) -> int:
    """Prints the outcomes, and each kind of fault with some of its inputs. Returns the number of faults."""
    found, kinds = fuzz(TARGETS[name], numbers, folder / name, seconds), defaultdict(list)
    print(f"{name}: " + ", ".join(f"{found.outcomes[key]} {key}" for key in ("data", "refused", "fault")), flush=True)
    for number, fault in found.faults.items():
        kinds[fault.partition(": ")[0]].append(number)
    for inputs in kinds.values():
        print(f"    {len(inputs)} like {inputs[:4]}: {found.faults[inputs[0]]}", flush=True)
    return len(found.faults)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"of {', '.join(TARGETS)} (default: all)")
    parser.add_argument("--count", type=int, default=2000, help="inputs for each")
    parser.add_argument("--first", type=int, default=0, help="the first input's number, which is its seed")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="of CPU, for one input")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="leave the last input there")
    given = parser.parse_args()
    if unknown := set(given.targets) - set(TARGETS):
        parser.error(f"there is no target {unknown.pop()}")
    names, numbers = given.targets or list(TARGETS), range(given.first, given.first + given.count)
    with tempfile.TemporaryDirectory() as scratch:
        faults = sum(report(name, numbers, (given.keep or Path(scratch)).absolute(), given.seconds) for name in names)
    print(f"{faults} faults in {len(names) * len(numbers)} inputs.")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
