import numpy as np

import ctrecon

data = np.load("scan.npz")  # counts[bin, view, column] and spectra[energy, bin]
beam = {"spectra": data["spectra"], "energies_keV": data["energies"]}
place = {"geometry": "parallel", "angles_deg": {"step": 2}, "pitch_mm": 2}
scan = ctrecon.Scan(["water", "iodine"], counts=data["counts"], axes=["bin", "view", "column"], **beam, **place)
result = ctrecon.reconstruct(scan, prior="log", uncertainty=True)
iodine = result.region(circle_mm=(18, 12, 8))["iodine"]
print(f"{1000 * iodine.mean:.2f} ± {1000 * iodine.error:.2f} mg/cm³")
