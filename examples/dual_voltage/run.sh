#!/bin/bash
# Two voltages, from a scanner's folders to calibrated maps and a report. Run it in an empty folder.
set -e
python "$(dirname "$0")/make_scans.py" # with real scans, leave this out

ctrecon describe vial_60kV vial_140kV -o scan.toml
ctrecon inspect scan.toml -o look.png
ctrecon calibrate scan.toml -o fitted.toml # takes most of the object to be water, the first material
ctrecon reconstruct fitted.toml -o result.h5
ctrecon regions result.h5 --circle -5,-6,2 --circle 6,2,1.2 --circle 2,-7,1.2 -o table.csv
ctrecon report result.h5 -o report.html
