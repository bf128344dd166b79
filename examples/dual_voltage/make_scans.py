"""Stands in for a Nikon scanner: writes a folder of TIFF frames and an .xtekct file for each of two voltages.

As in a real lab, the beam is harder than the files say, because they leave out the tube's window and the detector's cover.
"""

from pathlib import Path

import numpy as np
import tifffile

import ctrecon

VIEWS, ROWS, COLUMNS = 150, 2, 104
PITCH_MM, SOURCE_AXIS_MM, SOURCE_DETECTOR_MM = 1.6, 100, 500
WHITE_LEVEL = 60_000
UNSTATED_ALUMINIUM_MM = 1.0

for kvp, copper_mm in ((60, 0.1), (140, 1.0)):
    simulation = ctrecon.simulate(
        Path(__file__).with_name("phantom.toml"), "cone", seed=kvp, spectra=None, photons=WHITE_LEVEL,
        tube={"kvp": kvp, "filters_mm": {"Cu": copper_mm, "Al": UNSTATED_ALUMINIUM_MM}},
        detector={"kind": "integrating", "sensor": "CsI", "thickness_mm": 0.6},
        angles_deg={"start": 0, "step": -360 / VIEWS}, view_count=VIEWS, row_count=ROWS, column_count=COLUMNS,
        pitch_mm=PITCH_MM, source_axis_mm=SOURCE_AXIS_MM, source_detector_mm=SOURCE_DETECTOR_MM,
    )  # fmt: skip
    folder = Path(f"vial_{kvp}kV")
    folder.mkdir(exist_ok=True)
    for view, frame in enumerate(simulation.scan.description["acquisition"][0]["counts"][0], 1):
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
