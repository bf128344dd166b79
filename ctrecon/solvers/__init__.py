"""Solvers for f(x) + Σ g(Ax). They know operators, smooth terms and proxes, and nothing else."""

from ctrecon.solvers.admm import ADMM
from ctrecon.solvers.blocks import Split
from ctrecon.solvers.epd import EPD, Linearisation, NonlinearSplit
from ctrecon.solvers.invex import InvexADMM
from ctrecon.solvers.lbfgs import LBFGS
from ctrecon.solvers.loop import Diverged, History
from ctrecon.solvers.mocca import MOCCA, diagonal_steps
from ctrecon.solvers.steps import FixedStep, LineSearch
from ctrecon.solvers.terms import Term, least_squares, nonnegative, penalised

__all__ = [
    "ADMM",
    "EPD",
    "LBFGS",
    "MOCCA",
    "Diverged",
    "FixedStep",
    "History",
    "InvexADMM",
    "LineSearch",
    "Linearisation",
    "NonlinearSplit",
    "Split",
    "Term",
    "diagonal_steps",
    "least_squares",
    "nonnegative",
    "penalised",
]
