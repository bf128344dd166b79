"""Simulated scans of analytic phantoms."""

from ctrecon.simulation.simulator import Simulation, simulate

__all__ = ["Simulation", "simulate"]
