"""Writes the scanner presets in spectra/. Tables spare a first run the seconds that the tube model takes to load."""

import argparse
from pathlib import Path

import numpy as np
import tomli_w

import ctrecon

PLAIN = {"fluorescence": False}  # the presets are fixed test beams, on which the figures in docs/ were measured


def counting(kvp: int, *thresholds: int) -> dict:
    detector = {"kind": "counting", "sensor": "CdTe", "thickness_mm": 1.6, "thresholds_keV": list(thresholds)}
    return {"tube": {"kvp": kvp, "filters_mm": {"Al": 4}}, "detector": detector | PLAIN}


def integrating(kvp: int, **filters: float) -> dict:
    detector = {"kind": "integrating", "sensor": "GOS", "thickness_mm": 1.0}
    return {"tube": {"kvp": kvp, "filters_mm": filters}, "detector": detector | PLAIN}


BEAMS = {
    "five_bins_120kv": counting(120, 22, 34, 51, 65, 82),
    "six_bins_140kv": counting(140, 22, 34, 51, 65, 81, 100),
    "integrating_80kv": integrating(80, Al=4),
    "integrating_140kv": integrating(140, Al=4, Sn=0.4),
}
FAN = {"geometry": "fan", "source_axis_mm": 540, "source_detector_mm": 950, "photons": 200_000}
CONE = FAN | {"geometry": "cone"}
SCANNERS = {
    "photon_counting": ("Five CdTe bins at 120 kV, in fan beam.", [("five_bins_120kv", FAN)]),
    "k_edge": (
        "Six CdTe bins at 140 kV about the K edges of iodine, gadolinium and gold, in parallel beam.",
        [("six_bins_140kv", {"geometry": "parallel", "photons": 300_000})],
    ),
    "dual_kvp": (
        "Switching between 80 kV and tin-filtered 140 kV, in fan beam. The two never see the same ray.",
        [("integrating_80kv", FAN), ("integrating_140kv", FAN | {"view_offset": 0.5})],
    ),
    "cone": ("Five CdTe bins at 120 kV, in circular cone beam.", [("five_bins_120kv", CONE)]),
    "helical": (
        "Five CdTe bins at 120 kV, on a helix with a curved detector. It covers about 100 mm.",
        [("five_bins_120kv", CONE | {"curved": True, "row_count": 20, "turns": 4, "feed_mm_per_turn": 28})],
    ),
}


def main(folder: Path) -> None:
    for name, beam in BEAMS.items():
        bins = len(beam["detector"].get("thresholds_keV", [0]))
        place = {"axes": ["bin", "view", "column"], "geometry": "parallel", "angles_deg": [0], "pitch_mm": 1}
        spectra = (
            ctrecon.Scan(["water"], counts=np.ones((bins, 1, 1)), **place, **beam).acquisitions[0].response.spectra
        )
        keep = spectra.shares().max(1) > 1e-7
        table = np.column_stack([spectra.energies, 1e5 * spectra.counts / spectra.counts.sum()])[keep]
        titles = ",".join(["energy_keV", *(f"bin{b}" for b in range(bins))])
        np.savetxt(folder / f"{name}.csv", table, "%.6g", ",", header=f"# {beam}\n{titles}", comments="")
    for name, (summary, acquisitions) in SCANNERS.items():
        text = f"# {summary}\n# Made by scripts/make_presets.py.\n"
        for beam, keys in acquisitions:
            text += "\n[[acquisition]]\n" + tomli_w.dumps(keys | {"spectra": f"{beam}.csv"})
            text += 'detector = { kind = "integrating" }\n' * beam.startswith("integrating")
        (folder / f"{name}.toml").write_text(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path(__file__).parent.parent / "spectra")
    main(parser.parse_args().output)
