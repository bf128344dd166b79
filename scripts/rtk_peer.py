"""Runs RTK on a job that benchmark.py wrote. It needs itk-rtk and not ctrecon, so it can have its own environment.

    python rtk_peer.py JOB.npz RUNS_AS_JSON OUT.npz

RTK turns about its y axis: its (x, y, z) are ctrecon's (x, z, −y). It works in mm.
"""

import json
import resource
import sys
import time

import itk
import numpy as np
from itk import RTK as rtk


def image(array: np.ndarray, spacing: list[float], vector: bool = False) -> object:
    kind = itk.Image[itk.Vector[itk.F, array.shape[-1]] if vector else itk.F, 3]
    made = itk.image_view_from_array(np.ascontiguousarray(array, np.float32), ttype=kind)
    made.SetSpacing(spacing)
    made.SetOrigin([-(n - 1) / 2 * step for n, step in zip(array.shape[2::-1], spacing, strict=True)])
    return made


def geometry(job: dict) -> object:
    made = rtk.ThreeDCircularProjectionGeometry.New()
    to_axis, to_detector = job["distances_mm"].tolist()
    for angle in job["angles_deg"].tolist():
        made.AddProjection(to_axis or 1000.0, to_detector, angle)
    return made


def project(job: dict) -> tuple[np.ndarray, float]:
    """Line integrals [view, row, column] of job["volume"], in mm, and the seconds to project forward and back."""
    pitch, pixel = float(job["pitch_mm"]), float(job["pixel_mm"])
    kind = itk.Image[itk.F, 3]
    projector = rtk.JosephForwardProjectionImageFilter[kind, kind].New()
    empty, volume = image(np.zeros(job["shape"]), [pitch, pitch, 1]), image(job["volume"].swapaxes(0, 1), [pixel] * 3)
    projector.SetInput(0, empty)
    projector.SetInput(1, volume)
    projector.SetGeometry(geometry(job))
    began = time.perf_counter()
    projector.Update()
    seconds, lines = time.perf_counter() - began, itk.array_from_image(projector.GetOutput())
    back = rtk.JosephBackProjectionImageFilter[kind, kind].New()
    empty, views = image(np.zeros_like(job["volume"]).swapaxes(0, 1), [pixel] * 3), image(lines, [pitch, pitch, 1])
    back.SetInput(0, empty)
    back.SetInput(1, views)
    back.SetGeometry(geometry(job))
    began = time.perf_counter()
    back.Update()
    return lines, seconds + time.perf_counter() - began


def reconstruct(job: dict, iterations: int, subsets: int, weights: list[float], start: str) -> tuple[np.ndarray, float]:
    """Maps [material, slice, row, column] in g/cm³, from job[start] or else zeros.

    RTK's unknowns are those over job["densities"].
    """
    pitch, pixel, densities = float(job["pitch_mm"]), float(job["pixel_mm"]), job["densities"]
    slices, rows, columns = job["shape"].tolist()
    lit = job["spectra"].any(1)  # RTK is spared the energies that hold no photons
    spectra, mu = job["spectra"][lit], job["mu"][lit]
    # With one slice RTK gives zeros, so an image is two slices about one detector row.
    first = np.zeros((rows, max(slices, 2), columns, len(densities)))
    if start in job:
        first += job[start].transpose(2, 1, 3, 0) / densities
    maps = image(first, [pixel] * 3, vector=True)
    counts = image(np.moveaxis(job["counts"], 0, -1), [pitch, pitch, 1], vector=True)
    incident = itk.image_from_array(np.ones((*job["counts"].shape[2:], len(spectra)), np.float32))
    solver = rtk.MechlemOneStepSpectralReconstructionFilter[type(maps), type(counts), type(incident)].New()
    solver.SetInputMaterialVolumes(maps)
    solver.SetInputMeasuredProjections(counts)
    solver.SetInputIncidentSpectrum(incident)
    solver.SetBinnedDetectorResponse(itk.vnl_matrix_from_array(np.ascontiguousarray(spectra.T, np.float32)))
    solver.SetMaterialAttenuations(itk.vnl_matrix_from_array((mu * densities / 10).astype(np.float32)))
    solver.SetGeometry(geometry(job))
    solver.SetBackProjectionFilter(solver.BackProjectionType_BP_JOSEPH)
    solver.SetNumberOfIterations(iterations)
    solver.SetNumberOfSubsets(subsets)
    solver.SetRegularizationRadius([1, int(slices > 1), 1])
    solver.SetRegularizationWeights(itk.Vector[itk.F, len(weights)](weights))
    began = time.perf_counter()
    solver.Update()
    seconds = time.perf_counter() - began
    found = (itk.array_from_image(solver.GetOutput()) * densities).transpose(3, 1, 0, 2)
    return found.mean(1, keepdims=True) if slices == 1 else found, seconds


def main() -> None:
    job = dict(np.load(sys.argv[1]))
    itk.MultiThreaderBase.SetGlobalMaximumNumberOfThreads(int(job["threads"]))
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(int(job["threads"]))
    runs = [reconstruct(job, **run) for run in json.loads(sys.argv[2])] or [project(job)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    np.savez(sys.argv[3], outputs=[run[0] for run in runs], seconds=[run[1] for run in runs], peak=peak)


if __name__ == "__main__":
    main()
