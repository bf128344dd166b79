"""The command that writes a description from a scanner's files."""

import tomllib
from argparse import Namespace

import ctrecon
from ctrecon.cli.terminal import log


def describe(arguments: Namespace) -> None:
    found = ctrecon.describe(arguments.sources, arguments.output, overwrite=arguments.overwrite)
    log.info("Wrote %s. The scanner's files do not settle these, so check them:", found.path)
    for line in found.assumed:
        log.info("  %s", line)
    if found.missing:
        log.warning("%s will not run until you supply what is missing:\n  %s", found.path, "\n  ".join(found.missing))
    log.info("%s: ctrecon inspect %s", "Then" if found.missing else "Next", found.path)
    if any("tube" in keys for keys in tomllib.loads(found.text)["acquisition"]):
        log.info(
            "The tube's spectrum is nominal until it is calibrated: ctrecon calibrate %s -o fitted.toml", found.path
        )
