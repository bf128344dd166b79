import logging

import pytest
from conftest import simulated

import ctrecon
from ctrecon.io import progress


@pytest.fixture
def clock(monkeypatch, caplog):
    """A list whose one entry is the time."""
    seconds = [0.0]
    monkeypatch.setattr(progress, "now", lambda: seconds[0])
    caplog.set_level(logging.INFO, "ctrecon")
    return seconds


def test_a_long_phase_says_the_time_left_now_and_then(clock, caplog):
    for _ in progress.steps(range(5), "Reading"):
        clock[0] += 6
    assert caplog.messages == ["Reading: 20%, about 24 s left.", "Reading: 60%, about 12 s left."]


def test_a_quick_phase_says_nothing(clock, caplog):
    for _ in progress.steps(range(10), "Reading"):
        clock[0] += 0.1
    assert caplog.messages == []


def test_an_inner_phase_is_named_after_the_outer_one(clock, caplog):
    with progress.phase("Calibrating", 4) as outer:
        outer.advance()
        for _ in progress.steps(range(2), "Solving"):
            clock[0] += 100
    assert caplog.messages == ["Calibrating: 25%, about 5 min left; Solving: 50%, about 2 min left."]


class Recorder(progress.Display):
    def __init__(self):
        super().__init__()
        self.ended = []

    def end(self, phase):
        super().end(phase)
        self.ended.append(phase)


def test_an_error_ends_its_phases():
    def work():
        with progress.phase("Outer", 2):
            for _ in progress.steps(range(2), "Inner"):
                raise KeyError

    with progress.shown_on(display := Recorder()), pytest.raises(KeyError):
        work()
    assert [phase.name for phase in display.ended] == ["Inner", "Outer"]


def test_the_phases_of_a_reconstruction():
    with progress.shown_on(display := Recorder()):
        ctrecon.reconstruct(simulated().scan, iterations=3, uncertainty=True)
    names = {"Reading", "Cleaning", "Start image", "Solving", "Residuals", "Error bars"}
    assert names <= {phase.name for phase in display.ended}
    assert all(phase.done == phase.total > 0 for phase in display.ended)
