"""K-edge imaging: from a photon-counting detector's counts to concentrations with their errors.

Run it in an empty folder. It writes k_edge.h5, k_edge.html and k_edge.png there.
"""

import matplotlib.pyplot as plt

import ctrecon

# The hardware. With a real scanner, these are the lines to edit.
tube = {"kvp": 120, "filters_mm": {"Al": 2.5}}
detector = {"kind": "counting", "sensor": "CdTe", "thickness_mm": 1.6, "thresholds_keV": [25, 33, 42, 50, 70]}
geometry = {"geometry": "parallel", "pitch_mm": 1.0, "angles_deg": {"start": 0, "stop": 180}}
photons = 300_000  # counted on a ray through air

# A simulation stands in for the measurement: water with inserts of iodine and gadolinium.
simulation = ctrecon.simulate(
    "contrast", "k_edge", spectra=None, tube=tube, detector=detector, photons=photons, **geometry
)
counts = simulation.scan.description["acquisition"][0]["counts"][:, :, 0]  # [bin, view, column]

scan = ctrecon.Scan(
    ["water", "iodine", "gadolinium"],
    {"shape": [192, 192], "pixel_mm": 1.0},
    counts=counts,
    axes=["bin", "view", "column"],
    tube=tube,
    detector=detector,
    photons=photons,
    **geometry,
)
result = ctrecon.reconstruct(scan, uncertainty=True)
result.save("k_edge.h5")

vials = {"left": {"circle_mm": (-48, 24, 10)}, "right": {"circle_mm": (52, -4, 9)}}  # x, y and the radius
for name, circle in vials.items():
    found = result.region(**circle)
    for agent in ("iodine", "gadolinium"):
        print(f"{name}, {agent}: {1000 * found[agent].mean:.2f} ± {1000 * found[agent].error:.2f} mg/cm³")
ctrecon.write_report(result, "k_edge.html", regions=vials)

figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
for panel, (material, image) in zip(panels, result.materials.items(), strict=True):
    figure.colorbar(panel.imshow(1000 * image, cmap="gray", vmin=0), label="mg/cm³")
    panel.set(title=material, xticks=[], yticks=[])
figure.savefig("k_edge.png", dpi=80)
