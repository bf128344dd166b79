"""Plants each fault of validation/faults.toml in a copy of the project, and names the first test that catches it."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from common import DATA, ROOT


def first_failure(copy: Path, tests: list[str]) -> str | None:
    # Bytecode is checked by the second, and so could outlive a quick change of its source.
    environment = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "-p", "no:cacheprovider", *tests]
    run = subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)
    if run.returncode == 0:
        return None
    named = re.search(r"^(?:FAILED|ERROR) \S+?(test_\w+\.py\S*)", run.stdout, re.M)
    return named[1] if named else f"pytest, with status {run.returncode}"


def outcome(copy: Path, fault: dict[str, str], tests: list[str]) -> str:
    path = copy / fault["file"]
    source = path.read_text()
    if source.count(fault["right"]) != 1:
        return "NOT PLANTED, as its line has changed"
    path.write_text(source.replace(fault["right"], fault["wrong"]))
    test = first_failure(copy, tests)
    path.write_text(source)
    return f"caught by {test}" if test else "NOT CAUGHT"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the groups and faults with one of these in their names")
    words, outcomes = parser.parse_args().words or [""], []
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(ROOT, Path(scratch) / "project", ignore=shutil.ignore_patterns(".*", "__pycache__"))
        (Path(scratch) / "shared").symlink_to(DATA.parent)
        for group in tomllib.loads((ROOT / "validation" / "faults.toml").read_text())["group"]:
            faults = [f for f in group["fault"] if any(word in f"{group['name']} {f['name']}" for word in words)]
            if faults and (test := first_failure(copy, group["tests"])):
                sys.exit(f"{test} fails with no fault planted")
            for fault in faults:
                outcomes.append(outcome(copy, fault, group["tests"]))
                print(f"{fault['name']}: {outcomes[-1]}", flush=True)
    caught = sum(said.startswith("caught") for said in outcomes)
    print(f"{caught} of {len(outcomes)} were caught.")
    return 0 if caught == len(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
