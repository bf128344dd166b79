"""What the benchmarks and reproductions share."""

import argparse
import sys
from pathlib import Path

from ctrecon.analysis import pictures
from ctrecon.cli.terminal import print_table

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
sys.path.append(str(ROOT))  # for `validation`, which is not installed


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("-o", "--output", type=Path, default=Path("figures"), help="the folder for plots")
    made.add_argument("--data", type=Path, default=DATA, help="the folder of outside data sets")
    made.add_argument("--quick", action="store_true", help="a small version, to see that it runs")
    return made


def finish(rows: list[tuple], figure: object, path: Path, titles: tuple = ("figure", "ours", "the paper's")) -> None:
    print_table([titles, *rows])
    pictures.save(figure, path)
    print(f"Drew {path}.")
