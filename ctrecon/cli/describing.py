"""The command that writes a description from a scanner's files."""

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
    else:
        log.info("Next: ctrecon inspect %s", found.path)
