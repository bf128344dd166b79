"""Each row of the two tables in the page on Python."""

import numpy as np

import ctrecon

simulation = ctrecon.simulate("phantom.toml", "k_edge", seed=1, noise=True, photons=2e5, view_count=48)
simulation.save("own")
assert simulation.truth["iodine"].shape == simulation.regions["iodine"].shape == (32, 32)


def stop_at_three(state):
    assert (state.limit, list(state.materials)) == (50, ["water", "iodine"])
    assert min(state.objective, state.seconds) > 0
    if state.iteration == 3:
        raise StopIteration


stopped = ctrecon.reconstruct(simulation.scan, callback=stop_at_three, comm=None, iterations=50)
assert (stopped.iterations, stopped.converged, len(stopped.history["objective"])) == (3, False, 3)

ctrecon.reconstruct(ctrecon.load_scan("own/scan.toml"), solver="admm", uncertainty=True).save("own/result.h5")
result = ctrecon.load_result("own/result.h5")
assert (result.pixel_mm, result.solver, result.version) == (3, "admm", ctrecon.__version__)
assert result.backend in ("cuda", "cpu", "numpy")
assert result.converged
assert min(result.solve_seconds, result.relative_misfit, len(result.residuals)) > 0
assert {"options", "scan"} <= set(result.settings)
assert all(isinstance(warning, str) for warning in result.warnings)
assert result.replicates["iodine"].shape[1:] == result.uncertainty["iodine"].shape == result.materials["iodine"].shape

water = np.zeros((32, 32), bool)
water[17:21, 9:15] = True
region = result.region(water)["water"]
assert (region.pixels, round(region.volume_mm3), round(region.mean, 1)) == (24, 24 * 27, 1)
assert region.error > 0
assert abs(result.region(box_mm=(-20, -15, 0, 0))["water"].mean - 1) < 0.05
assert abs(result.monoenergetic(70)[water].mean() - 0.193) < 0.01
assert abs(result.monoenergetic(70, hu=True)[water].mean()) < 50
assert abs(result.virtual_non_contrast(kev=70, hu=True, without=None)[water].mean()) < 50
assert abs(result.electron_density()[water].mean() - 1) < 0.05
assert abs(result.effective_atomic_number()[water].mean() - 7.4) < 1
measures = {"rmse", "psnr_db", "ssim", "relative_error", "relative_tv", "relative_misfit"}
assert measures <= set(result.compare(simulation.truth)["water"])

ctrecon.export_images(result, "own/images", "tiff", kev=[70], derived=["effective-z"], hu=True)
ctrecon.write_report(result, "own/report.html")
try:
    ctrecon.write_report(result, "own/report.html", overwrite=False)
except ctrecon.InputError:
    pass
else:
    raise AssertionError("the report was replaced")

assert list(ctrecon.sweep(simulation.scan, [0.5, 2], iterations=3)) == [0.5, 2]

calibration = ctrecon.calibrate(ctrecon.load_scan("scan.toml"), slabs="slabs.toml", per_pixel=False)
assert calibration.notes
assert len(calibration.misfits) == 3
calibration.save("own/fitted.toml")
fitted = ctrecon.reconstruct(ctrecon.load_scan("own/fitted.toml"))

for each in (result, fitted):
    print(f"{1000 * each.region(circle_mm=(18, 12, 7))['iodine'].mean:.2f} mg/cm³")
