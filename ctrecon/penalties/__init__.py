"""Penalties φ(|w|), each with its value and its exact prox.

The nonconvex ones are from Pinilla, Yeung and Thiyagalingam, "Global convergence of alternating direction method of
multipliers for invex objective losses". Any subclass of `Penalty` with a `name` is a prior of that name.
"""

from ctrecon.penalties.barron import Barron
from ctrecon.penalties.base import Penalty
from ctrecon.penalties.cauchy import Cauchy
from ctrecon.penalties.geman_mcclure import GemanMcClure
from ctrecon.penalties.l1 import L1
from ctrecon.penalties.log import Log
from ctrecon.penalties.log_lp import LogLp
from ctrecon.penalties.log_rational import LogRational
from ctrecon.penalties.lp import Lp
from ctrecon.penalties.mcp import MCP

__all__ = ["L1", "MCP", "Barron", "Cauchy", "GemanMcClure", "Log", "LogLp", "LogRational", "Lp", "Penalty"]
