"""Writes kernels/forecast.toml from the launches of real runs. Run it after changing which kernels a run launches."""

import argparse

import tomli_w
from common import ROOT

import ctrecon
from ctrecon.reconstruction import forecast
from ctrecon.reconstruction.methods import choose_options
from validation.launches import launched

HEADER = """# The kernels that each kind of run launches, which are compiled together at first use.
# A constant with no value takes the scan's. Made by scripts/make_forecast.py.

"""
KINDS = ({}, {"prior": "tv"}, {"solver": "two-step"})
# Each phantom is scanned in two ways, so that nothing is listed that holds for one scan alone.
SCANNERS = {"small.toml": ("k_edge", "photon_counting"), "small_volume.toml": ("cone", "k_edge")}


def two_scans(phantom: str) -> list[ctrecon.Scan]:
    one, other = (ctrecon.simulate(ROOT / "tests" / "files" / phantom, name).scan for name in SCANNERS[phantom])
    keys = other.description
    return [one, ctrecon.Scan([*keys["materials"], "gadolinium"], keys["image"], keys["acquisition"])]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    kinds = {}
    for scans in map(two_scans, SCANNERS):
        for options in KINDS:
            first, second = (launched(scan, **options) for scan in scans)
            kinds[forecast.kind_of_run(scans[0], choose_options(options))] = [line for line in first if line in second]
    forecast.FILE.write_text(HEADER + tomli_w.dumps(kinds), encoding="utf-8")


if __name__ == "__main__":
    main()
