"""Every command and flag."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from ctrecon._version import __version__
from ctrecon.cli.flags import OPTIONS, numbers
from ctrecon.errors import InputError, suggest


class _LastCounts(argparse.Action):
    """Stores one value. A flag that is given again with another replaces it, but not in silence."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        seen = vars(namespace).setdefault("_seen", set())
        if self.dest in seen and getattr(namespace, self.dest) != value:
            print(f"Warning: {flag} is given more than once, and only the last counts.", file=sys.stderr)
        seen.add(self.dest)
        setattr(namespace, self.dest, value)


class Parser(argparse.ArgumentParser):
    """Raises InputError, and offers the nearest command or flag."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.register("action", None, _LastCounts)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        # argparse would take "-20,5,8" for a flag.
        words = [f" {word}" if word[:1] == "-" and word[1:2].isdigit() and "," in word else word for word in args or ()]
        parsed, unknown = super().parse_known_args(None if args is None else words, namespace)
        for word in unknown[:1]:
            flag = word.partition("=")[0]
            raise InputError(f"{self.prog} does not take {flag}. {suggest(flag, self._option_string_actions)}")
        return parsed, unknown

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            raise InputError(f"there is no {action.dest} {value!r}. {suggest(value, action.choices)}")


def _add_regions(subparser: Any) -> None:
    subparser.add_argument(
        "--circle", type=numbers, action="append", default=[], metavar="X,Y[,Z],R", help="in mm; repeatable"
    )
    subparser.add_argument(
        "--box", type=numbers, action="append", default=[], metavar="X,Y[,Z],X,Y[,Z]", help="two corners in mm"
    )
    subparser.add_argument("--labels", metavar="ARRAY", help="an array or NIfTI file of whole numbers; 0 is no region")


def build_parser() -> Parser:
    parser = Parser("ctrecon", description="Maps of material density from spectral CT scans.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"ctrecon {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(handler: str, summary: str, given: str = "", output: str = "", default: str | None = None) -> Any:
        subparser = commands.add_parser(handler.split(".")[1], help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(handler=handler)
        if given:
            subparser.add_argument(given, type=Path, metavar={"scan": "SCAN.toml", "result": "RESULT.h5"}[given])
        if output:
            subparser.add_argument(
                "-o",
                "--output",
                type=Path,
                metavar=output.strip("[]"),
                default=default,
                required=not (default or "[" in output),
            )
        subparser.add_argument(
            "--overwrite", action="store_true", help="replace what is there" if output else argparse.SUPPRESS
        )
        if not handler.startswith(("solving.", "describing.")):  # the first have it among a reconstruction's options
            subparser.add_argument("--threads", dest="thread_limit", **OPTIONS["threads"])
        subparser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
        return subparser

    def options(subparser: Any, *without: str) -> None:
        for name in (name for name in OPTIONS if name not in without):
            subparser.add_argument("--" + name.replace("_", "-"), **OPTIONS[name])

    options(
        command("solving.demo", "simulate a scan, reconstruct it and draw it", "", "DIR", "ctrecon-demo"),
        "binning",
        "slices",
        "resume",
        "checkpoint_every",
    )
    options(command("solving.reconstruct", "turn a scan into material maps, and draw them", "scan", "OUT.h5"))

    subparser = command("describing.describe", "write a scan description from a scanner's own files", "", "SCAN.toml")
    subparser.add_argument(
        "sources", type=Path, nargs="+", metavar="SOURCE", help="a scanner's file or folder; one for each acquisition"
    )

    subparser = command("scans.simulate", "write a simulated scan and its truth", "", "DIR")
    subparser.add_argument("phantom", help="a file, or contrast, four_materials, head, mouse, trunk, disc or balls")
    subparser.add_argument("scanner", help="a file, or photon_counting, k_edge, dual_kvp, cone or helical")
    subparser.add_argument("--seed", type=int, default=0)
    subparser.add_argument("--photons", type=float, help="counted on a ray through air, in all bins")
    subparser.add_argument("--view-count", type=int, metavar="N")
    subparser.add_argument("--no-noise", action="store_true")

    command("scans.inspect", "say what was understood and what looks wrong; -o draws it", "scan", "[PICTURE.png]")

    subparser = command(
        "scans.calibrate", "fit the spectra, and write a scan description that uses them", "", "NEW.toml"
    )
    subparser.add_argument("scan", type=Path, nargs="?", metavar="SCAN.toml", help="leave it out with --wedge")
    source = subparser.add_mutually_exclusive_group()
    source.add_argument("--slabs", type=Path, metavar="SLABS.toml", help="fit to slabs or step wedges")
    source.add_argument("--known", metavar="PHANTOM.toml", help="the scan is of this object")
    source.add_argument("--anchor", metavar="MATERIAL", help="what most of the object is (default: the first material)")
    source.add_argument("--wedge", type=Path, metavar="TABLE", help="rows of mm and then each bin's I/I₀")
    subparser.add_argument(
        "--vial",
        action="append",
        metavar="X,Y,R,MATERIAL,MG_CM3",
        help="a circle in mm of known concentration in water; repeatable",
    )
    subparser.add_argument("--material", metavar="NAME", help="what the wedge is made of")
    subparser.add_argument("--kvp", type=float, metavar="KV", help="the tube's voltage, for --wedge")
    subparser.add_argument(
        "--predict", type=Path, metavar="FILE", help="with --wedge, print the transmissions at these thicknesses in mm"
    )
    subparser.add_argument(
        "--density", type=float, metavar="G_CM3", help="of the anchor or the wedge (default: its usual one)"
    )
    subparser.add_argument("--per-pixel", action="store_true", help="with --slabs, fit each pixel's spectra too")
    subparser.add_argument(
        "--resume", action="store_true", help="go on from the finished steps of a calibration that was stopped"
    )

    subparser = command("results.export", "write images as TIFF, NIfTI or DICOM", "result", "PATH")
    subparser.add_argument("--format", choices=("tiff", "nifti", "dicom"), help="default: by PATH's suffix")
    subparser.add_argument(
        "--kev", type=numbers, action="extend", default=[], metavar="E[,E...]", help="monoenergetic images"
    )
    subparser.add_argument(
        "--derived",
        type=lambda text: text.replace(",", " ").split() or [text],
        action="extend",
        default=[],
        metavar="NAME[,NAME...]",
        help="any of vnc, electron-density and effective-z",
    )
    subparser.add_argument("--hu", action="store_true", help="Hounsfield units in place of 1/cm; DICOM always has them")

    _add_regions(command("results.report", "write one self-contained HTML page", "result", "REPORT.html"))

    subparser = command("results.provenance", "say what made a result, and whether its inputs have changed", "result")
    subparser.add_argument("--scan", type=Path, metavar="SCAN.toml", help="if the result's scan has moved")

    subparser = command(
        "results.regions", "means, errors and volumes in regions; -o writes them as CSV", "result", "[TABLE.csv]"
    )
    _add_regions(subparser)
    subparser.add_argument(
        "--truth", type=Path, metavar="TRUTH.npz", help="also compare with these maps, and use their regions"
    )

    subparser.add_argument(
        "--recovery", action="store_true", help="also the share of each true mean that the prior keeps"
    )
    subparser.add_argument(
        "--scan", type=Path, metavar="SCAN.toml", help="for --recovery, if the result's scan has moved"
    )

    subparser = command("solving.sweep", "reconstruct at several strengths, and draw them side by side", "scan", "DIR")
    subparser.add_argument("--strengths", type=numbers, default=[0.25, 0.5, 1, 2, 4], metavar="S,S...")
    options(subparser, "strength", "published", "uncertainty", "tv_limit")

    subparser = command("solving.batch", "reconstruct many scans, doing only what is missing", "", "DIR")
    subparser.add_argument("scans", type=Path, nargs="+", metavar="SCAN.toml")
    subparser.add_argument("--jobs", type=int, metavar="N", help="scans at a time (default: 1 here, 256 on Slurm)")
    subparser.add_argument("--slurm", action="store_true", help="run as a Slurm job array")
    subparser.add_argument(
        "--sbatch", action="append", default=[], metavar="KEY=VALUE", help="such as time=120; repeatable"
    )
    options(subparser)

    subparser = command("doctor.doctor", "check each back end against NumPy")
    subparser.add_argument(
        "--benchmark", action="store_true", help="also time each kernel and projector, in a table for a bug report"
    )
    return parser
