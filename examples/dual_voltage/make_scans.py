"""Stands in for a Nikon scanner: writes a folder of TIFF frames and an .xtekct file for each of two voltages.

As in a real lab, the beam is harder than the files say: they leave out the tube's window and the detector's cover.
"""

from pathlib import Path

import numpy as np
import tifffile
import tomli_w

import ctrecon

VIEWS, ROWS, COLUMNS = 150, 1, 104  # one row, to be quick
PITCH_MM, SOURCE_AXIS_MM, SOURCE_DETECTOR_MM = 1.6, 100, 500
WHITE_LEVEL = 60_000
UNSTATED_ALUMINIUM_MM = 1.0
COPPER_MM = {60: 0.1, 140: 1.0}  # by voltage

scanner = [
    {
        "geometry": "fan",
        "angles_deg": {"start": 0, "step": -360 / VIEWS},
        "pitch_mm": PITCH_MM,
        "source_axis_mm": SOURCE_AXIS_MM,
        "source_detector_mm": SOURCE_DETECTOR_MM,
        "photons": WHITE_LEVEL,
        "tube": {"kvp": kvp, "filters_mm": {"Cu": copper_mm, "Al": UNSTATED_ALUMINIUM_MM}},
        "detector": {"kind": "integrating", "sensor": "CsI", "thickness_mm": 0.6},
    }
    for kvp, copper_mm in COPPER_MM.items()
]
Path("scanner.toml").write_text(tomli_w.dumps({"acquisition": scanner}))
phantom = Path(__file__).with_name("phantom.toml")
simulation = ctrecon.simulate(phantom, "scanner.toml", view_count=VIEWS, row_count=ROWS, column_count=COLUMNS)

for (kvp, copper_mm), acquisition in zip(COPPER_MM.items(), simulation.scan.description["acquisition"], strict=True):
    folder = Path(f"vial_{kvp}kV")
    folder.mkdir(exist_ok=True)
    for view, frame in enumerate(acquisition["counts"][0], 1):
        tifffile.imwrite(folder / f"vial_{view:04}.tif", frame.round().astype(np.uint16))
    (folder / "vial.xtekct").write_text(f"""[XTekCT]
Name=vial
SrcToObject={SOURCE_AXIS_MM}
SrcToDetector={SOURCE_DETECTOR_MM}
DetectorPixelsX={COLUMNS}
DetectorPixelsY={ROWS}
DetectorPixelSizeX={PITCH_MM}
DetectorPixelSizeY={PITCH_MM}
Projections={VIEWS}
InitialAngle=0
AngularStep={360 / VIEWS}
WhiteLevel={WHITE_LEVEL}

[Xrays]
XraykV={kvp}

[CTPro]
Filter_Material=Copper
Filter_ThicknessMM={copper_mm}
""")
