"""Every command and flag."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from ctrecon._version import __version__
from ctrecon.errors import InputError, suggest


def numbers(text: str) -> list[float]:
    return [float(word) for word in text.replace(",", " ").split()]


SWITCH: dict[str, Any] = {"action": "store_const", "const": True}
# The options of ctrecon.reconstruct, which checks their values.
OPTIONS: dict[str, dict[str, Any]] = {
    "solver": {"metavar": "NAME", "help": "admm (default), epd, mocca, lbfgs or two-step"},
    "scheme": {"help": "for epd: 1 (default) to 6, ncpd or admm"},
    "inner": {"type": int, "metavar": "N", "help": "for mocca: inner steps; more than 1 is its stable Algorithm 2"},
    "published": SWITCH | {"help": "the paper's own iteration: zero start, its steps, no early stop"},
    "sigma": {
        "type": float,
        "metavar": "S",
        "help": "the paper's σ with --published; otherwise a factor on the penalties",
    },
    "mean": SWITCH | {"help": "for admm: give the running mean of the iterates"},
    "prior": {
        "metavar": "NAME",
        "help": "aligned-tv (default), tv, none, joint-tv, log, lp, mcp, log-lp, cauchy, geman-mcclure, barron, "
        "log-rational, log-sum or log-sum-split",
    },
    "strength": {"type": float, "metavar": "S", "help": "multiplies the prior's weight (default 1)"},
    "weight": {"type": numbers, "metavar": "W[,W...]", "help": "absolute weights; the default prior is then tv"},
    "tv_limit": {"type": numbers, "metavar": "T[,T...]", "help": "bound each map's total variation instead"},
    "shape": {"type": float, "help": "the penalty's own parameter: p, θ or α"},
    "anisotropic": SWITCH | {"help": "penalise each axis's differences apart"},
    "nonnegative": SWITCH | {"help": "keep every density at zero or above"},
    "loss": {
        "metavar": "NAME",
        "help": "poisson (default), unweighted, or robust: cauchy, geman-mcclure, barron or log-rational",
    },
    "clean": {"action": argparse.BooleanOptionalAction, "help": "find faulty pixels and drifted gains (default: yes)"},
    "iterations": {"type": int, "metavar": "N", "help": "stop after N at the latest"},
    "tolerance": {"type": float, "metavar": "T", "help": "of the test of convergence (default 0.01); 0 turns it off"},
    "uncertainty": SWITCH | {"help": "also estimate each map's deviation from noise"},
    "backend": {"metavar": "NAME", "help": "auto (default), cuda, cpu or numpy"},
    "precision": {"metavar": "NAME", "help": "single (default) or double"},
    "threads": {"type": int, "metavar": "N", "help": "default: every core that this process may use"},
    "max_memory": {"metavar": "SIZE", "help": "stay under it, as in 8GB, or refuse before starting"},
    "checkpoint_every": {"type": int, "metavar": "N", "help": "save the state beside the result every N iterations"},
    "resume": SWITCH | {"help": "go on from the checkpoint, if there is one"},
}


class Parser(argparse.ArgumentParser):
    """Raises InputError, and offers the nearest command or flag."""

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


def build_parser() -> Parser:
    parser = Parser("ctrecon", description="Maps of material density from spectral CT scans.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"ctrecon {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(handler: str, summary: str, given: str = "", output: str = "", default: str | None = None) -> Any:
        own = commands.add_parser(handler.split(".")[1], help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(handler=handler)
        if given:
            own.add_argument(given, type=Path, metavar={"scan": "SCAN.toml", "result": "RESULT.h5"}[given])
        if output:
            own.add_argument(
                "-o",
                "--output",
                type=Path,
                metavar=output.strip("[]"),
                default=default,
                required=not (default or "[" in output),
            )
        own.add_argument(
            "--overwrite", action="store_true", help="replace what is there" if output else argparse.SUPPRESS
        )
        own.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
        return own

    def options(own: Any, *without: str) -> None:
        for name in (name for name in OPTIONS if name not in without):
            own.add_argument("--" + name.replace("_", "-"), **OPTIONS[name])

    options(
        command("solving.demo", "simulate a scan, reconstruct it and draw it", "", "DIR", "ctrecon-demo"),
        "resume",
        "checkpoint_every",
    )
    options(command("solving.reconstruct", "turn a scan into material maps, and draw them", "scan", "OUT.h5"))

    own = command("scans.simulate", "write a simulated scan and its truth", "", "DIR")
    own.add_argument("phantom", help="a file, or contrast, four_materials, head, mouse, disc or balls")
    own.add_argument("scanner", help="a file, or photon_counting, k_edge, dual_kvp, cone or helical")
    own.add_argument("--seed", type=int, default=0)
    own.add_argument("--photons", type=float, help="counted on a ray through air, in all bins")
    own.add_argument("--view-count", type=int, metavar="N")
    own.add_argument("--no-noise", action="store_true")

    command("scans.inspect", "say what was understood and what looks wrong; -o draws it", "scan", "[PICTURE.png]")

    own = command("scans.calibrate", "fit the spectra, and write a scan description that uses them", "scan", "NEW.toml")
    source = own.add_mutually_exclusive_group()
    source.add_argument("--slabs", type=Path, metavar="SLABS.toml", help="fit to slabs or step wedges")
    source.add_argument("--known", metavar="PHANTOM.toml", help="the scan is of this object")
    source.add_argument("--anchor", metavar="MATERIAL", help="what most of the object is (default: the first material)")
    own.add_argument("--density", type=float, metavar="G_CM3", help="the anchor's density (default: its usual one)")
    own.add_argument("--per-pixel", action="store_true", help="with --slabs, fit each pixel's spectra too")

    own = command("results.export", "write images as TIFF, NIfTI or DICOM", "result", "PATH")
    own.add_argument("--format", choices=("tiff", "nifti", "dicom"), required=True)
    own.add_argument(
        "--kev", type=float, action="append", default=[], metavar="E", help="a monoenergetic image; repeatable"
    )
    own.add_argument("--derived", choices=("vnc", "electron-density", "effective-z"), action="append", default=[])
    own.add_argument("--hu", action="store_true", help="Hounsfield units in place of 1/cm; DICOM always has them")

    command("results.report", "write one self-contained HTML page", "result", "REPORT.html")

    own = command(
        "results.regions", "means, errors and volumes in regions; -o writes them as CSV", "result", "[TABLE.csv]"
    )
    own.add_argument(
        "--circle", type=numbers, action="append", default=[], metavar="X,Y[,Z],R", help="in mm; repeatable"
    )
    own.add_argument(
        "--box", type=numbers, action="append", default=[], metavar="X,Y[,Z],X,Y[,Z]", help="two corners in mm"
    )
    own.add_argument("--labels", metavar="ARRAY", help="an array or NIfTI file of whole numbers; 0 is no region")
    own.add_argument(
        "--truth", type=Path, metavar="TRUTH.npz", help="also compare with these maps, and use their regions"
    )

    own = command("solving.sweep", "reconstruct at several strengths, and draw them side by side", "scan", "DIR")
    own.add_argument("--strengths", type=numbers, default=[0.25, 0.5, 1, 2, 4], metavar="S,S...")
    options(own, "strength", "published", "uncertainty", "tv_limit", "resume", "checkpoint_every")

    own = command("solving.batch", "reconstruct many scans, doing only what is missing", "", "DIR")
    own.add_argument("scans", type=Path, nargs="+", metavar="SCAN.toml")
    own.add_argument("--jobs", type=int, metavar="N", help="scans at a time (default: 1 here, 256 on Slurm)")
    own.add_argument("--slurm", action="store_true", help="run as a Slurm job array")
    own.add_argument("--sbatch", action="append", default=[], metavar="KEY=VALUE", help="such as time=120; repeatable")
    options(own)

    command("doctor.doctor", "check each back end against NumPy")
    return parser
