"""Devices that are small, or that fill up during a run."""

import logging
import re

import numpy as np
import pytest
from conftest import SMALL_VOLUME, apart, simulated

import ctrecon
from ctrecon.backend.conveyor import Conveyor
from ctrecon.backend.cuda import CudaBackend
from ctrecon.model import fit, memory
from ctrecon.reconstruction import keeping

OPTIONS = {"backend": "cuda", "projector": "joseph", "iterations": 3}


def volume():
    return simulated(SMALL_VOLUME, "cone", view_count=6).scan


def slice_of_many_views():
    return simulated(view_count=192).scan


@pytest.mark.parametrize(
    ("scan", "options"),
    [(volume, {}), (slice_of_many_views, {}), (volume, {"projector": "astra"})],
    ids=["image", "rays", "astra"],
)
@pytest.mark.slow(but_for=["image"])
def test_the_plan_is_near_the_peak(scan, options, plans, leave_free, counters, monkeypatch):
    def peak():
        before = leave_free(1e9)
        ctrecon.reconstruct(scan(), **OPTIONS | options | {"iterations": 2})
        return counters.totals["peak_device_bytes"] - before

    assert peak() == pytest.approx(plans[-1].peak, rel=0.15)
    # The pool is held to the plan, so that alone would not show a plan that is too large.
    monkeypatch.setattr(CudaBackend, "keep_within", lambda backend, budget: setattr(backend.pool, "budget", 0))
    assert peak() == pytest.approx(plans[-1].peak, rel=0.15)


def test_a_device_of_any_size_gives_the_maps_or_a_refusal(plans, leave_free):
    wanted, outcomes = ctrecon.reconstruct(slice_of_many_views(), backend="cpu", iterations=3), []
    for size in (3e6, 1.9e6, 0.9e6, 0.2e6):
        leave_free(size)
        plans.clear()
        try:
            assert apart(ctrecon.reconstruct(slice_of_many_views(), **OPTIONS), wanted) < 1e-3
            assert len(plans) == 1, "the first plan should hold"
            (plan,) = plans
            outcomes.append((plan.place, len(plan.parts(range(192), 64)) > 1))
        except ctrecon.InputError as error:
            outcomes.append(re.search(r"needs at least \d+ kB.*the GPU has free 1\d\d kB", str(error)) and "refused")
    assert outcomes == [("resident", False), ("resident", True), ("host", True), "refused"]


def test_a_run_gives_its_memory_back(leave_free):
    from cuda_emulator import memory as device

    before = leave_free(1e9)
    ctrecon.reconstruct(volume(), **OPTIONS)
    assert device.used - before < 20_000


def filling_up(leave_free, after, size):
    """A callback, in which another process takes all of the device but `size` bytes. It notes the iterations."""
    seen, before = [], leave_free(1e9)  # what earlier tests left on it

    def callback(state):
        seen.append(state.iteration)
        if seen == list(range(1, after + 1)):
            from cuda_emulator import memory as device

            CudaBackend().release_memory()
            leave_free(before + size - device.used)

    return callback, seen


@pytest.mark.parametrize(("every", "iterations"), [(None, [1, 2, 1, 2, 3]), (2, [1, 2, 3])])
@pytest.mark.slow(but_for=["2-"])
def test_a_run_on_a_device_that_fills_up_goes_on_in_smaller_parts(every, iterations, leave_free, tmp_path, caplog):
    options = OPTIONS | {"checkpoint": tmp_path / "c.h5", "checkpoint_every": every}
    callback, seen = filling_up(leave_free, 2, 1e6)
    with caplog.at_level(logging.INFO, "ctrecon"):
        result = ctrecon.reconstruct(slice_of_many_views(), callback=callback, **options)
    assert seen == iterations
    assert "goes on in smaller parts" in caplog.text
    assert "chunks from the host" in caplog.text
    assert apart(result, ctrecon.reconstruct(slice_of_many_views(), backend="cpu", iterations=3)) < 1e-3


def test_or_else_it_stops_with_its_checkpoint(leave_free, tmp_path, monkeypatch):
    monkeypatch.setattr(keeping, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(keeping, "_SHARE", np.inf)
    options = OPTIONS | {"checkpoint": tmp_path / "c.h5"}
    callback, seen = filling_up(leave_free, 2, 1e5)
    with pytest.raises(ctrecon.RunError, match=r"GPU ran out of memory.*needs at least.*c.h5; go on with --resume"):
        ctrecon.reconstruct(simulated().scan, callback=callback, **options)
    leave_free(1e9)
    resumed = ctrecon.reconstruct(simulated().scan, resume=True, callback=callback, **options)
    assert seen == [1, 2, 3]
    assert apart(resumed, ctrecon.reconstruct(simulated().scan, **OPTIONS)) == 0


def test_a_finished_solve_is_not_lost(tmp_path, monkeypatch):
    residuals, seen = fit.residuals, []

    def full(*given):
        monkeypatch.setattr(fit, "residuals", residuals)
        raise MemoryError("no room")

    monkeypatch.setattr(fit, "residuals", full)
    result = ctrecon.reconstruct(slice_of_many_views(), checkpoint=tmp_path / "c.h5", callback=seen.append, **OPTIONS)
    assert len(seen) == result.iterations == 3


def test_chunks_cross_without_the_host_waiting(leave_free, counters, plans):
    leave_free(0.9e6)
    seen = []
    ctrecon.reconstruct(slice_of_many_views(), callback=lambda _: seen.append(dict(counters.totals)), **OPTIONS)
    made = {key: seen[2][key] - seen[1][key] for key in seen[1]}
    assert plans[-1].place == "host"
    assert made["device_to_host_bytes"] > 192 * 64 * 4
    assert made["blocking_device_to_host_copies"] == made["synchronizations"] == 1


class LateStream:
    """It does nothing until something waits for it, which is the latest that a real one may."""

    def __init__(self):
        self.queue, self.done = [], 0

    def run(self, count):
        while self.done < count:
            self.done += 1
            self.queue[self.done - 1]()

    def record(self):
        return lambda count=len(self.queue): self.run(count)  # noqa: B008

    def wait_event(self, event):
        self.queue.append(event)

    def synchronize(self):
        self.run(len(self.queue))


class Kernels:
    def record(self):
        return lambda: None

    def wait_event(self, event):
        event()


@pytest.mark.parametrize("options", [{}, {"solver": "mocca", "inner": 2}], ids=str)
@pytest.mark.slow(but_for=["{}"])
def test_copies_that_come_as_late_as_they_may_give_the_same_maps(options, monkeypatch):
    import cupy

    begin, early = Conveyor.__init__, []

    def with_late_streams(conveyor, module):
        begin(conveyor, module)
        conveyor.kernels, conveyor.inward, conveyor.outward = Kernels(), LateStream(), LateStream()

    def copy(conveyor, target, source, stream):
        early.append(bool(conveyor.arriving))
        places = [array.ctypes.data if isinstance(array, np.ndarray) else array.data.ptr for array in (target, source)]
        size, runtime = source.nbytes, cupy.cuda.runtime
        stream.queue.append(lambda: runtime.memcpy(*places, size, runtime.memcpyDefault))

    wanted = ctrecon.reconstruct(simulated().scan, **OPTIONS | options)
    monkeypatch.setattr(Conveyor, "__init__", with_late_streams)
    monkeypatch.setattr(Conveyor, "copy", copy)
    monkeypatch.setattr(memory, "plan", lambda *_: memory.Plan(1000, "host", 1e9))
    assert apart(ctrecon.reconstruct(simulated().scan, **OPTIONS | options), wanted) < 1e-3
    assert np.mean(early) > 0.5  # most were made while another part's array was on its way
