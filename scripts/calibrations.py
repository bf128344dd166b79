"""Prints the figures of docs/calibration.md."""

import argparse
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))

from validation import measures, wedges  # noqa: E402


def main(data: Path, parts: list[str], folder: Path) -> None:
    for vial in (None, 1) if "xcist" in parts else ():
        rods = ", ".join(f"{found:.2f} for {true}" for true, found in measures.xcist_calibrated(data, folder, vial))
        print(f"XCIST, {'on itself' if vial is None else f'with rod {vial} as a vial'}: {rods}", flush=True)
    for place, means in measures.mouse(data, folder)[1].items() if "mouse" in parts else ():
        print(f"Mouse, {place}: {', '.join(f'{name} {mean:.1f}' for name, mean in means.items())}", flush=True)
    for name in wedges.WEDGES if "wedges" in parts else ():
        print(f"Wedge of {name}: {wedges.held_out(name)[0]:.4f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["xcist", "mouse", "wedges"])
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(arguments.data, arguments.parts, Path(scratch))
