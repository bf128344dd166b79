"""Times mbirjax's cone-beam projector on a job that benchmark.py wrote. It needs mbirjax and not ctrecon.

    python mbirjax_peer.py JOB.npz OUT.npz

mbirjax's volumes are [row, column, slice]. It projects only the cylinder within the volume.
"""

import os
import sys
import time

import numpy as np


def main() -> None:
    job = dict(np.load(sys.argv[1]))
    if hasattr(os, "sched_setaffinity"):  # JAX takes every core that it may
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(job["threads"])])
    import mbirjax

    (to_axis, to_detector), pitch = job["distances_mm"].tolist(), float(job["pitch_mm"])
    volume = np.ascontiguousarray(job["volume"].transpose(1, 2, 0), np.float32)
    model = mbirjax.ConeBeamModel(tuple(job["shape"].tolist()), job["angles"], to_detector, to_axis)
    model.set_params(delta_det_channel=pitch, delta_det_row=pitch, verbose=0)
    model.set_params(recon_shape=volume.shape, delta_voxel=float(job["pixel_mm"]))
    for _ in range(2):  # the first compiles
        began = time.perf_counter()
        lines = model.forward_project(volume)
        np.asarray(model.back_project(lines))
        seconds = time.perf_counter() - began
    np.savez(sys.argv[2], lines=lines, seconds=seconds)


if __name__ == "__main__":
    main()
